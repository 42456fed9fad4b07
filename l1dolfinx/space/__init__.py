"""Projections and the space-fractional operator."""
