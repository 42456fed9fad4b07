"""A fractional Laplacian in a small basis: the power of its projected stiffness and mass.

If every matrix of the problem is a combination of the operator's M and K, the solution is a
function of M^-1 K applied to the data. Solves with K + shift M then give the basis, and the
operator itself is never applied.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import linalg

from l1dolfinx.equations.equation import Equation
from l1dolfinx.errors import SolverError
from l1dolfinx.operators.entries import multiply
from l1dolfinx.operators.laplacian import SpectralLaplacian
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import diagonal_of

_MOST_CONSTANTS = 20
_DECADES_PER_SHIFT = 1.3


class Power:
    """The operator as it is now. All methods but `projected` are collective.

    Attributes:
        mass: The product with M.
        stiffness: The product with K.
        constants: The null space of K, with which the basis must begin.
        shifts: Those of K + shift M, spread over the spectrum and a little beyond.
    """

    def __init__(self, operator: SpectralLaplacian) -> None:
        self._pencil = pencil = operator.pencil
        self._factor, self._power, self._tally = operator.factor, operator.power, operator.tally
        self.mass = partial(multiply, pencil.mass)
        self.stiffness = partial(multiply, pencil.stiffness)
        self.constants = pencil.null_space.constants()
        # A power has its singularities at zero and infinity, so shifts beyond the spectrum pay.
        low, high = pencil.bounds[0] / 2, 10 * pencil.bounds[1]
        count = min(math.ceil(math.log10(high / low) / _DECADES_PER_SHIFT), 6)
        self.shifts = pencil.comm.bcast(np.geomspace(low, high, 2 * count + 1)[1::2].tolist())

    @classmethod
    def of(cls, equation: Equation) -> Power | None:
        """That of an equation which this way serves."""
        operator = equation.model.operator and equation.model.operator.fractional
        # The modes of the small pencil would mix the rounding of a large field into a small one.
        if not isinstance(operator, SpectralLaplacian) or equation.fields.count > 1:
            return None
        if equation.linear_solver.was_set_by_hand:
            return None
        if operator.pencil.null_space.size > _MOST_CONSTANTS or _rounds_badly(operator):
            return None
        power, affine = cls(operator), equation.affine
        matrices = [matrix for matrix in (affine.stiffness, *affine.masses) if matrix]
        return power if all(power._spans(equation, matrix) for matrix in matrices) else None

    def solves(self) -> list[Any]:
        """A solve for each shift."""
        pencil, tally = self._pencil, self._tally

        def solve(solver: Any, load: np.ndarray) -> np.ndarray:
            return pencil.free(solver.solve(pencil.free(load), [1.0], 1e-13, tally))

        return [partial(solve, solver) for solver in pencil.solvers(self.shifts, tally)]

    def projected(self, mass: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The operator in a basis, from M and K in it."""
        count, result = len(self.constants), np.zeros_like(mass)
        if len(mass) <= count:
            return result
        # A rounded zero to the power 0.1 is 0.03, so the constants are taken out exactly.
        means = np.linalg.solve(mass[:count, :count], mass[:count, count:])
        mass = mass[count:, count:] - mass[count:, :count] @ means
        stiffness = stiffness[count:, count:]
        # About the middle of the spectrum, both of its ends keep most of their digits.
        middle = math.sqrt(math.prod(self._pencil.bounds))
        try:
            modes = linalg.eigh(mass, stiffness + middle * mass)[1]
        except (np.linalg.LinAlgError, ValueError):
            raise SolverError("the projected fractional Laplacian has no modes") from None
        loads = mass @ modes
        masses, energies = (np.sum(modes * part, axis=0) for part in (loads, stiffness @ modes))
        weights = self._factor * (energies / masses) ** self._power / masses
        result[count:, count:] = loads * weights @ loads.T
        return result

    def _spans(self, equation: Equation, matrix: Any) -> bool:
        """Whether a matrix is a M + b K on the free dofs, row by row."""
        pencil = self._pencil

        def products(x: np.ndarray) -> np.ndarray:
            equation.affine.add_product(matrix, x, product := np.zeros(x.size))
            return np.array([pencil.free(y) for y in (self.mass(x), self.stiffness(x), product)])

        noise = pencil.free(equation.fields.noise)
        rough, smooth = products(noise), products(pencil.smooth)
        table = pencil.comm.allreduce(np.array([rough @ noise, smooth @ pencil.smooth]))
        if not (np.isfinite(table).all() and table[:, :2].all()):
            return False
        table /= table[:, :1]
        units = table[:, :2].max(axis=0)
        factors = np.linalg.lstsq(table[:, :2] / units, table[:, 2], rcond=None)[0] / units
        sizes = np.abs(factors) @ [diagonal_of(pencil.mass), diagonal_of(pencil.stiffness)]
        differs = np.abs(factors @ rough[:2] - rough[2]) > 1e-13 * sizes
        return not any_rank(pencil.comm, [differs.any()])[0]


def _rounds_badly(operator: SpectralLaplacian) -> bool:
    """Whether a basis would mix the rounding of a few stiff rows into the slow modes. Collective.

    A penalty term makes such rows. If all are about as stiff, any other way rounds as much.
    """
    pencil = operator.pencil
    rates = np.delete(diagonal_of(pencil.stiffness) / diagonal_of(pencil.mass), pencil.fixed)
    least = pencil.comm.allreduce(rates.min(initial=np.inf), op=MPI.MIN)
    low, high = pencil.bounds
    return bool(high > 1e4 * least and high > 1e19 * operator.tolerance * low)
