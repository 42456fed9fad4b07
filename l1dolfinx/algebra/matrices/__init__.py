"""The matrix of a step, and what it is made of."""
