"""The derivatives of a step's residual, and of its memory terms, by the controls."""
