"""Preconditioners for S + c M L^s, where S is the sparse part of a step's matrix.

If S is close to sigma M + d K, the inverse is a function of L, and the product's own shifts give
it for any sigma and d. Otherwise, with strong advection or coefficients that vary widely, the
power is replaced by a few of its tangents, each of which makes the whole matrix sparse.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import nnls

from l1dolfinx.errors import SolverError
from l1dolfinx.operators.entries import is_symmetric, multiply
from l1dolfinx.operators.matrix import Action
from l1dolfinx.operators.pencil import Pencil
from l1dolfinx.operators.resolvents import Resolvents
from l1dolfinx.runtime.stats import Tally

if TYPE_CHECKING:
    from l1dolfinx.operators.laplacian import SpectralLaplacian

_TANGENTS = 3
_LARGEST_SOLID = 10_000  # up to here factors are cheap in 3D
_LARGEST_FALLBACK = 300_000  # and up to here they fit on a node


class Preconditioners:
    """Chooses between the two, and keeps the latest tangents for as long as they serve."""

    def __init__(self) -> None:
        self._kept: _Tangents | None = None

    def choose(self, operator: SpectralLaplacian, sparse: Any, transpose: bool) -> Action:
        """The approximate inverse of `operator` plus `sparse`."""
        pencil, matrix = operator.pencil, sparse.copy()
        if transpose:
            matrix.transpose()
        inverse = _spectral(operator, pencil, matrix)
        if inverse is None:
            if not (self._kept and self._kept.serves(operator, matrix)):
                self._kept = None
                self._kept = _Tangents(operator, pencil, matrix.copy())
            inverse = partial(self._kept.solve, operator.tally)
        matrix.destroy()
        return lambda residual: pencil.free(inverse(pencil.free(residual)))


def _spectral(operator: SpectralLaplacian, pencil: Pencil, sparse: Any) -> Action | None:
    """1 / (sigma + d L + c L^s), unless `sparse` is too far from sigma M + d K."""
    c, s, null_space = abs(operator.factor), operator.power, pencil.null_space
    # Match the Rayleigh quotients at both ends of the spectrum, each relative to the whole matrix.
    matrices, functions = (pencil.mass, pencil.stiffness, sparse), (pencil.smooth, pencil.rough)
    table = np.array([[pencil.dot(x, multiply(A, x)) for A in matrices] for x in functions])
    sizes = np.abs(table[:, 2]) + c * table[:, 0] ** (1 - s) * np.abs(table[:, 1]) ** s
    if not (np.all(sizes > 0) and np.isfinite(table).all()):
        return None
    table /= sizes[:, None]
    units = table[:, :2].max(axis=0)
    sigma, d = pencil.comm.bcast(nnls(table[:, :2] / units, table[:, 2])[0] / units)
    if sigma == 0 and (null_space.size or c + d == 0):
        return None

    def symbol(x: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (sigma + d * x + c * x**s))

    fitted: dict[int, np.ndarray] = {}

    def inverse(load: np.ndarray) -> np.ndarray:
        # Another problem with a smaller tolerance may have replaced the shifts.
        fractions = operator.fractions(pencil)
        if (count := fractions.shifts.size) not in fitted:
            fitted[count] = fractions.fit(symbol)
        x = operator.resolve(pencil, fitted[count], load)
        return x + null_space.split(load)[0] / sigma if null_space.size else x

    def rest(x: np.ndarray) -> np.ndarray:
        mass, stiffness, whole = (multiply(A, x) for A in matrices)
        return np.asarray(whole - sigma * mass - d * stiffness)

    # Most often the rest is nothing, and that takes no solve to see.
    x = pencil.rough
    left, whole = rest(x), multiply(sparse, x)
    floor = sigma + (0 if null_space.size else c * pencil.bounds[0] ** s)
    scale = floor * multiply(pencil.mass, x)
    negligible = 1e-12 * pencil.dot(scale, scale) + 1e-28 * pencil.dot(whole, whole)
    exact = pencil.dot(left, left) <= negligible
    return inverse if exact or _contracts(pencil, lambda x: inverse(rest(x)), 0.5) else None


class _Tangents:
    """The sum of the inverses of S + c (a M + b K), where a + b x is a tangent of x^s.

    Each is nearly the inverse for the modes around its point of contact, and smaller for others.
    """

    def __init__(self, operator: SpectralLaplacian, pencil: Pencil, sparse: Any) -> None:
        self._pencil, self._sparse, self._factor = pencil, sparse, operator.factor
        c, s, (low, high) = abs(operator.factor), operator.power, pencil.bounds
        count = max(_TANGENTS, math.ceil(s * (1 - s) * math.log(high / low)))
        points = low * (high / low) ** ((np.arange(count) + 0.5) / count)
        factors = [(1.0, c * (1 - s) * x**s, c * s * x ** (s - 1)) for x in points]
        self._weights = np.full(count, 1 / count)
        self._build = partial(
            Resolvents, [sparse, pencil.mass, pencil.stiffness], factors, banded=pencil.banded
        )
        self._iterates = pencil.multigrid and sparse.getSize()[0] > _LARGEST_SOLID
        symmetric = not self._iterates and is_symmetric(sparse)
        self._solvers = self._build(operator.tally, multigrid=self._iterates, symmetric=symmetric)

    def solve(self, tally: Tally, load: np.ndarray) -> np.ndarray:
        """Apply the sum."""
        if self._iterates:
            with suppress(SolverError):
                return self._solvers.solve(load, self._weights, 1e-11, tally)
            # Under strong advection multigrid diverges, and only factors will do.
            if self._sparse.getSize()[0] > _LARGEST_FALLBACK:
                raise SolverError(
                    "multigrid diverges on the form's terms beside fractional_laplacian; take "
                    "shorter steps, or stabilize the advection"
                )
            self._solvers = self._build(tally, multigrid=False, symmetric=False)
            self._iterates = False
        return self._solvers.solve(load, self._weights, 1e-11, tally)

    def serves(self, operator: SpectralLaplacian, sparse: Any) -> bool:
        """Whether the matrix has moved little since these were factorized."""

        def change(x: np.ndarray) -> np.ndarray:
            return self.solve(operator.tally, multiply(sparse, x) - multiply(self._sparse, x))

        return operator.factor == self._factor and _contracts(self._pencil, change, 0.3)


def _contracts(pencil: Pencil, action: Action, limit: float) -> bool:
    """Whether a few steps of the power method find no growth above `limit`."""

    def norm(x: np.ndarray) -> float:
        return math.sqrt(pencil.dot(x, multiply(pencil.mass, x)))

    parts = pencil.smooth, pencil.rough, pencil.free(np.ones_like(pencil.rough))
    x = np.sum([part / (norm(part) or 1.0) for part in parts], axis=0)
    for _ in range(3):
        if (size := norm(x)) < 1e-3:
            return True
        x = pencil.free(action(x / size))
        if not norm(x) <= limit:
            return False
    return True
