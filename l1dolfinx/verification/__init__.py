"""Exact solutions, error norms and convergence studies, for checking a computed solution."""

from l1dolfinx.verification.convergence import ConvergenceStudy, convergence_study
from l1dolfinx.verification.norms import h1_error, l2_error
from l1dolfinx.verification.series import SeriesSolution
from l1dolfinx.verification.special import mittag_leffler

__all__ = [
    "ConvergenceStudy",
    "SeriesSolution",
    "convergence_study",
    "h1_error",
    "l2_error",
    "mittag_leffler",
]
