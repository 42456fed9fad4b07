"""Steps that need iterations: Newton's method or a SNES, bounds, and when to stop."""
