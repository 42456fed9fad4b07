"""Steps of a linear form on a fixed grid: a product with each mass matrix, and one solve."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.runtime.collective import any_rank


class LinearSteps:
    """Solves residual + extra = 0, where term i is leading[i] * u - sums[i]."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._fixed = equation, equation.model.boundary.dofs
        self._b, self._x = np.zeros((2, equation.vectors.size))
        self._lift: np.ndarray | None = None  # the matrix times the boundary values, unless zero
        self._linearized: tuple[int, Sequence[Any]] = -1, ()  # the remainder's version, and factors
        self._lifted: tuple[int, np.ndarray] = -1, np.empty(0)  # its version, and those values

    def solve(
        self,
        leading: Sequence[Any],
        sums: Sequence[np.ndarray],
        extra: np.ndarray | None,
        boundary_values: np.ndarray,
        estimate: Callable[[np.ndarray], object],
    ) -> np.ndarray:
        """The solution, in a buffer that the next call overwrites. `estimate` fills in a guess."""
        equation, affine, b, fixed = self._equation, self._equation.affine, self._b, self._fixed
        if remainder := equation.remainder:
            self._linearize(leading, sums)
        equation.set_matrix(leading)
        with equation.tally.timing("history"), np.errstate(invalid="ignore", over="ignore"):
            self._update_lift(leading, boundary_values)
            b.fill(0)
            for mass, known in zip(affine.masses, sums, strict=True):
                affine.add_product(mass, known, b)
            if remainder:
                b += remainder.assemble(self._x, sums)
            for part in (affine.source.vector() if affine.source else None, extra, self._lift):
                if part is not None:
                    b -= part
        b[fixed] = 0

        def guess(x: np.ndarray) -> None:
            estimate(x)
            x[fixed] = 0

        equation.solve(b, self._x, guess)
        self._x[fixed] = boundary_values
        return self._x

    def _linearize(self, leading: Sequence[Any], sums: Sequence[np.ndarray]) -> None:
        """Keep the matrices of the terms at points exact. One factor for all needs no assembly."""
        equation, remainder, (version, before) = (
            self._equation,
            self._equation.remainder,
            self._linearized,
        )
        assert remainder is not None
        stale = remainder.watch.changed() or version != remainder.version
        for new, old in zip(leading, before, strict=False):
            stale |= new is not old and np.ndim(new) > 0 and not np.array_equal(new, old)
        if any_rank(equation.comm, [stale])[0]:
            self._linearized = -1, ()
            equation.linearize(self._x, sums, leading, renew=False)
        self._linearized = remainder.version, leading

    def _update_lift(self, leading: Sequence[Any], values: np.ndarray) -> None:
        equation, (version, lifted) = self._equation, self._lifted
        same_matrix = version == equation.system.version
        if values is lifted and (same_matrix or self._lift is None):
            return
        flags = [not (same_matrix and np.array_equal(values, lifted)), bool(values.any())]
        new, nonzero = any_rank(equation.comm, flags)
        if new:
            self._lift, self._lifted = None, (-1, np.empty(0))
            if nonzero:
                extended = np.zeros(equation.vectors.size)
                extended[self._fixed] = values
                operands = equation.terms.operands(extended)
                terms = [f * operand for f, operand in zip(leading, operands, strict=True)]
                self._lift = equation.affine.apply(extended, terms)
                if equation.remainder:
                    self._lift += equation.remainder.assemble(extended, terms)
        self._lifted = equation.system.version, values
