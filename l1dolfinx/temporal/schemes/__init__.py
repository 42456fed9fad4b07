"""How a step of a fixed grid is weighed: one file for each scheme."""
