"""The small system that a basis leaves, and its run in time."""
