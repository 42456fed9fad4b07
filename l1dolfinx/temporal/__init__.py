"""Grids, weights and histories, on NumPy and SciPy alone."""
