"""Linear steps, Newton steps, the Krylov propagator and the choice of KSP."""
