"""Toeplitz matrices: products and solves in O(M log M).

One of size n with a single superdiagonal is given by more than n `diagonals`: the superdiagonal,
the main diagonal, and then each subdiagonal in turn. A full one is given by a `band` with as many
superdiagonals before its middle entry as subdiagonals after it.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import fft
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, gmres

from l1dolfinx.temporal import series

_HARMLESS = 1e3  # a ratio of sizes up to which one average of all rows costs no accuracy
_LIKE = 30.0  # beyond that, the greatest ratio among rows that are averaged


class Convolution:
    """Multiplication by a fixed power series, keeping `count` coefficients from `first` on."""

    def __init__(self, coefficients: np.ndarray, first: int, count: int) -> None:
        # What wraps around may fall on the coefficients before the first.
        length = max(coefficients.size + count - first, first + count, coefficients.size)
        self._size = fft.next_fast_len(length, real=True)
        self._transform = fft.rfft(coefficients, self._size)
        self._kept = slice(first, first + count)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        product = fft.irfft(self._transform * fft.rfft(x, self._size), self._size)
        return np.asarray(product[self._kept])


class HessenbergInverse:
    """The inverse of such a matrix whose symbol has a positive real part on the unit circle.

    The polynomial of `diagonals` then has one root r in the unit disc. Dividing it out writes the
    matrix as (I - r shift) times a lower triangular Toeplitz matrix, plus a correction of the last
    row, which the Sherman-Morrison formula takes care of.
    """

    def __init__(self, diagonals: np.ndarray, n: int) -> None:
        powers = np.arange(diagonals.size)

        def polynomial(x: float) -> float:
            return float(diagonals @ x**powers)

        root = brentq(polynomial, -1, 1, xtol=1e-17, rtol=1e-15)
        upper = np.outer([-root, 1], np.ones(diagonals.size))
        quotient = solve_banded((0, 1), upper, np.append(diagonals[1:], 0))
        self._upper = upper[:, :n]
        self._lower_inverse = Convolution(series.invert(quotient[:n]), 0, n)
        self._row = -root * quotient[n:0:-1]
        last = np.zeros(n)
        last[-1] = 1
        self._column = self._factored(last)
        self._column /= 1 + self._row @ self._column

    def __call__(self, b: np.ndarray) -> np.ndarray:
        x = self._factored(b)
        return np.asarray(x - (self._row @ x) * self._column)

    def _factored(self, b: np.ndarray) -> np.ndarray:
        return self._lower_inverse(solve_banded((0, 1), self._upper, b, check_finite=False))


class WienerHopfInverse:
    """Nearly the inverse of a full matrix of size n, whose symbol has a positive real part.

    The logarithm of the symbol splits into a causal and an anticausal half, and so the symbol into
    a lower and an upper triangular factor. That is exact for a matrix without a last row. The far
    end leaves a handful of eigenvalues away from 1, however large n is.
    """

    def __init__(self, band: np.ndarray, n: int) -> None:
        size = fft.next_fast_len(2 * band.size, real=True)
        symbol = fft.rfft(np.roll(np.pad(band, (0, size - band.size)), -(band.size // 2)))
        # A negative reaction term could leave the symbol without a logarithm.
        if (least := symbol.real.min()) <= 0:
            symbol += 1e-14 * np.abs(symbol).max() - 2 * least
        self._scale = np.abs(symbol).max()
        logarithm = fft.irfft(-np.log(symbol / self._scale), size)
        logarithm[0] /= 2
        self._lower, self._upper = (
            Convolution(fft.irfft(np.exp(fft.rfft(half[: size // 2], size)), size)[:n], 0, n)
            for half in (logarithm, np.roll(logarithm[::-1], 1))
        )

    def __call__(self, b: np.ndarray) -> np.ndarray:
        return np.asarray(self._lower(self._upper(b[::-1])[::-1]) / self._scale)


def approximate_inverse(band: np.ndarray, n: int) -> Callable[[np.ndarray], np.ndarray]:
    """The best of the two inverses that suits `band`."""
    middle = band.size // 2
    if band[: middle - 1].any():
        if band[middle + 2 :].any():
            return WienerHopfInverse(band, n)
        mirrored = approximate_inverse(band[::-1], n)
        return lambda b: mirrored(b[::-1])[::-1]
    diagonals = band[middle - 1 :].copy()
    # A negative reaction term could leave the symbol without the root that the inverse needs.
    deficit = -min(diagonals.sum(), diagonals[1::2].sum() - diagonals[::2].sum())
    if deficit >= 0:
        diagonals[1] += 2 * deficit + 1e-14 * abs(diagonals[1])
    return HessenbergInverse(diagonals, n)


def inverse_with_rows(
    band: np.ndarray, rows: np.ndarray, symmetric: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Roughly the inverse of `band` plus a tridiagonal matrix, given by its `rows`.

    Rows of like size are averaged, and each such group has an inverse for its part of a load. One
    average of all would spread a penalty over every row, and hide the error in the light ones. To
    be `symmetric`, each inverse also keeps to its own rows, which takes more iterations.
    """
    n, middle, parts = len(rows), band.size // 2, []
    groups, present = _groups(rows, abs(band[middle]) / n**2), np.ones((n, 3))
    present[0, 2] = present[-1, 0] = 0
    for group in np.unique(groups):
        members, total = groups == group, band.copy()
        means = members @ rows / np.maximum(members @ present, 1)
        total[middle - 1 : middle + 2] += (means + means[::-1]) / 2 if symmetric else means
        parts.append((members if symmetric else 1, approximate_inverse(total, n), members))
    return lambda b: reduce(np.add, (to * inverse(of * b) for to, inverse, of in parts))


def _groups(rows: np.ndarray, negligible: float) -> np.ndarray:
    """A number for each row, by how it acts on the roughest mode and on the smoothest."""
    sizes = np.abs([rows[:, 1], rows.sum(axis=1)]) + negligible + 1e-300
    sizes[1] += 1e-13 * sizes[0]  # the rounding of a row that sums to zero
    sizes[1, [0, -1]] = np.pad(sizes[1], 1, "reflect")[[0, -1]]  # the end rows lack an entry
    levels = np.log(sizes) - np.log(sizes.min(axis=1, keepdims=True))
    if levels.max() < np.log(_HARMLESS):
        return np.zeros(len(rows))
    rough, smooth = levels // np.log(_LIKE)
    return np.asarray(rough * (smooth.max() + 1) + smooth)


def solve(band: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution, to rounding."""
    product, inverse = Convolution(band, band.size // 2, b.size), approximate_inverse(band, b.size)
    x = inverse(b)
    system = LinearOperator((b.size, b.size), lambda z: inverse(product(z)), dtype=float)
    # SciPy's default gains five digits a round. Rounding would keep it from gaining all at once.
    for _ in range(3):
        x = x + gmres(system, inverse(b - product(x)), atol=0, restart=40, maxiter=2)[0]
    return x
