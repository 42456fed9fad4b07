"""Dirichlet conditions and bounds on the unknown."""
