"""Mittag-Leffler decay as a sum of exponentials, which turns subdiffusion into heat flows."""

from functools import lru_cache

import numpy as np
from scipy import linalg

from l1dolfinx.verification.special import mittag_leffler


@lru_cache(maxsize=64)
def exponential_sum(alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates and weights with `E_alpha(-z) = sum(weights * exp(-rates * z))` for all z >= 0.

    The error is held below `1e-9 / sqrt(1 + z)`. A gradient multiplies a mode by `sqrt(z)`, so
    this keeps gradients accurate too.
    """
    if alpha == 1:
        return np.ones(1), np.ones(1)
    candidates = np.exp(np.arange(4.0, -46.0, -0.125))
    z = np.concatenate([[0.0], np.exp(np.arange(-12.0, 52.0, 0.04))])
    emphasis = np.sqrt(1 + z)
    target = emphasis * mittag_leffler(-z, alpha)
    # A rate's weight is about as large as the rate. With the columns scaled to match, pivoting
    # keeps many rates near 1 and few of the tiny ones.
    sizes = np.minimum(candidates, 1.0)
    columns = emphasis[:, None] * np.exp(-np.outer(z, candidates)) * sizes

    # Every other point is left out of the fit, so that the check below is a real one.
    q, r, order = linalg.qr(columns[::2], mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > 1e-9))
    kept = order[:rank]
    solution = linalg.solve_triangular(r[:rank, :rank], q[:, :rank].T @ target[::2])
    error = np.abs(columns[:, kept] @ solution - target).max()
    if not error < 1e-9:
        raise ArithmeticError(
            f"the Mittag-Leffler function of order alpha={alpha} could be fitted only to "
            f"{error:.0e}, not 1e-09; check that pymittagleffler is up to date"
        )
    return candidates[kept], solution * sizes[kept]
