"""The Caputo placeholder, and what the structure of a form allows."""
