"""Orthonormal polynomials on the cell [0, 1], and the matrices that act on their coefficients."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

SIZE = 20
"""The number of coefficients on a cell."""

REACH = 6
"""How many cells away a Gaussian no wider than one cell is still felt."""


def basis(x: np.ndarray, size: int = SIZE) -> np.ndarray:
    """The values of the polynomials at `x`, along a new last axis."""
    return np.asarray(legendre.legvander(2 * x - 1, size - 1) * np.sqrt(2 * np.arange(size) + 1))


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def halves() -> np.ndarray:
    """The two matrices that re-expand a polynomial on the left and the right half of its cell."""
    x, weights = gauss(SIZE)
    return np.stack([(basis(x).T * weights) @ basis((x + side) / 2) for side in (0, 1)])


@cache
def derivative() -> np.ndarray:
    """The matrix that differentiates."""
    k = np.arange(SIZE)
    gap = k - k[:, None]
    return 2 * np.sqrt(np.outer(2 * k + 1, 2 * k + 1)) * ((gap > 0) & (gap % 2 == 1))


def gaussian_blocks(widths: np.ndarray) -> np.ndarray:
    """Convolution with the unit-mass Gaussians `exp(-(x / width)^2)`, for widths up to 1.

    Returns:
        For each width, the matrix from the stacked coefficients of cells `-REACH` to `REACH` to
        those of cell 0.
    """
    z, weights = gauss(3 * SIZE)
    width = widths[:, None, None]
    # Moments over the unit intervals from 0 outwards. A narrow Gaussian fills only the start of
    # the first, so the points are drawn in to where it lives.
    tails = np.exp(-(((z + np.arange(1, REACH + 1)[:, None]) / width) ** 2))
    far = (tails * weights) @ basis(z, 2 * SIZE)
    span = np.minimum(1.0, (REACH + 0.5) * width)
    peak = np.exp(-((span * z / width) ** 2))
    near = (peak * span * weights) @ basis(span[:, 0] * z, 2 * SIZE)
    right = np.concatenate([near, far], axis=1) / (np.sqrt(np.pi) * width)
    left = right[:, REACH - 1 :: -1] * (-1.0) ** np.arange(2 * SIZE)
    moments = np.concatenate([left, right], axis=1).reshape(-1, 2 * SIZE)
    half = (moments @ _correlations()).reshape(len(widths), -1, SIZE, SIZE)
    blocks = half[:, ::-1].transpose(0, 2, 1, 3) + half.transpose(0, 3, 1, 2)
    return np.asarray(blocks.reshape(len(widths), SIZE, -1))


@cache
def _correlations() -> np.ndarray:
    """The integrals of `p_a(x) p_b(x - z)` over z < x < 1, expanded as polynomials in z."""
    z, outer = gauss(2 * SIZE)
    points, inner = gauss(SIZE)
    length = 1 - z[:, None]
    x = length * points
    values = np.einsum("zq,zqa,zqb->zab", length * inner, basis(x + z[:, None]), basis(x))
    return np.asarray((basis(z, 2 * SIZE).T * outer) @ values.reshape(len(z), -1))
