"""A stiffness and a mass matrix, and what is known of the spectrum of L = M^-1 K."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy.linalg import eigvalsh_tridiagonal

from l1dolfinx.errors import SolverError
from l1dolfinx.operators.entries import is_symmetric, multiply, row_sizes, set_diagonal
from l1dolfinx.operators.matrix import Action
from l1dolfinx.operators.null_space import NullSpace
from l1dolfinx.operators.rational import Fractions
from l1dolfinx.operators.resolvents import Resolvents
from l1dolfinx.runtime.collective import any_rank, require_finite
from l1dolfinx.runtime.petsc import diagonal_of
from l1dolfinx.runtime.stats import Tally

_LARGEST_PLANE = 500_000  # beyond it, some twenty factors no longer fit on a node


class Pencil:
    """The matrices for the present values of the form. Building it takes one factorization.

    Attributes:
        mass: M. Its fixed rows and columns hold only their diagonal entry.
        stiffness: K. Its fixed rows and columns are zero.
        fixed: The owned Dirichlet dofs.
        null_space: The constants that K annihilates.
        bounds: Below and above all other eigenvalues on the free dofs.
        smooth: A function made of the lowest of those modes.
        rough: One made of all modes alike.
        multigrid: Whether solves iterate.
    """

    def __init__(
        self, mass: fem.Form, stiffness: fem.Form, fixed: np.ndarray, tally: Tally
    ) -> None:
        mesh = mass.mesh
        self.mass, self.stiffness = assemble_matrix(mass), assemble_matrix(stiffness)
        self.fixed, self.comm = fixed, self.mass.getComm().tompi4py()
        for matrix in (self.mass, self.stiffness):
            matrix.assemble()
        tally.matrix_assemblies += 2
        dimension, unknowns = mesh.topology.dim, self.mass.getSize()[0]
        self.multigrid = dimension == 3 or (dimension == 2 and unknowns > _LARGEST_PLANE)
        self.banded = dimension == 1
        self._shifts: tuple[float, Fractions, Resolvents] | None = None
        self._solvers: dict[float, Resolvents] = {}

        self._diagonal = diagonal_of(self.mass)
        self._noise = np.random.default_rng(self.comm.rank).standard_normal(self._diagonal.size)
        require_finite(self.comm, "form", multiply(self.stiffness, self._noise))
        rows = (fixed + self.mass.getOwnershipRange()[0]).astype(PETSc.IntType)
        self.null_space = NullSpace(self.mass, self.stiffness, fixed)
        for matrix in (self.mass, self.stiffness):
            matrix.zeroRowsColumns(rows, 0.0)
        set_diagonal(self.mass, self._diagonal)
        if not is_symmetric(self.stiffness):
            raise ValueError(
                "form is not symmetric, so it has no spectral power; write advection in the "
                "problem's form F instead"
            )
        self.rough = self.null_space.without_mean(self.free(self._noise / np.sqrt(self._diagonal)))
        self.smooth, self.bounds = self.rough, (1.0, 2.0)
        if self.comm.allreduce(self._noise.size - fixed.size) > 0:
            self.bounds = self._lowest(tally), self._highest()

    def free(self, x: np.ndarray) -> np.ndarray:
        """A copy of `x` that is zero on the fixed dofs."""
        x = x.copy()
        x[self.fixed] = 0
        return x

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        """The sum of the products over all ranks."""
        return float(self.comm.allreduce(x @ y))

    def shifts(self, s: float, tolerance: float, tally: Tally) -> tuple[Fractions, Resolvents]:
        """The fractions of the power `s`, and solvers for K + shift M. Made when first needed."""
        if self._shifts is None or self._shifts[0] > tolerance:
            self._shifts = None  # so that two sets are never held at once
            # Ranks could round differently, and must agree on the number of shifts.
            fractions = Fractions(s, self.bounds, tolerance) if self.comm.rank == 0 else None
            shared: Fractions = self.comm.bcast(fractions)
            self._shifts = tolerance, shared, self._shifted(shared.shifts, tally)
        return self._shifts[1:]

    def solvers(self, shifts: list[float], tally: Tally) -> list[Resolvents]:
        """One for K + shift M for each of a few `shifts`. Made when first needed."""
        for shift in shifts:
            if shift not in self._solvers:
                self._solvers[shift] = self._shifted([shift], tally)
        return [self._solvers[shift] for shift in shifts]

    def _shifted(self, shifts: Any, tally: Tally) -> Resolvents:
        parts, factors = [self.stiffness, self.mass], [(1.0, shift) for shift in shifts]
        return Resolvents(parts, factors, tally, multigrid=self.multigrid, banded=self.banded)

    def _highest(self) -> float:
        """Gershgorin's bound for the lumped mass, over how far the true mass falls below that."""
        roots = np.sqrt(self._diagonal)
        sums = row_sizes(self.stiffness) / self._diagonal
        least = self._ritz_values(
            lambda x: multiply(self.mass, x / roots) / roots, lambda x: x, self._noise, 40
        )[0]
        return float(1.2 * self.comm.allreduce(sums.max(initial=0), op=MPI.MAX) / least)

    def _lowest(self, tally: Tally) -> float:
        """From the inverse of K, which also shows whether the form has a power at all."""
        diagonal = diagonal_of(self.stiffness)
        # A spring at one dof of a floating piece picks one of the solutions, and stays slack.
        springs = diagonal.copy()
        springs[self.null_space.anchors] *= 2
        springs[self.fixed] = self.comm.allreduce(diagonal.max(initial=0), op=MPI.MAX)
        refusal = ValueError(
            "form is not positive semidefinite, or is zero for more functions than the constants; "
            "its coefficients must be positive everywhere, and a negative reaction belongs in the "
            "problem's form F"
        )
        if any_rank(self.comm, [bool(np.any(springs <= 0))])[0]:
            raise refusal
        held = self.stiffness.copy()
        set_diagonal(held, springs)
        solver = Resolvents([held], [[1.0]], tally, multigrid=self.multigrid, banded=self.banded)
        held.destroy()
        if not solver.are_definite():
            raise refusal

        def inverse(x: np.ndarray) -> np.ndarray:
            load = self.null_space.split(multiply(self.mass, x))[1]
            return self.null_space.without_mean(self.free(solver.solve(load, [1.0], 1e-9, tally)))

        try:
            # Conjugate gradients cannot converge on a random load without meeting a negative mode.
            for _ in range(3):
                smooth = inverse(self.smooth)
                self.smooth = smooth / np.sqrt(self.dot(smooth, multiply(self.mass, smooth)))
            values = self._ritz_values(inverse, lambda x: multiply(self.mass, x), self.smooth, 8)
        except SolverError as error:
            raise refusal from error
        if not 0 < values[-1] * self.dot(self.smooth, diagonal * self.smooth) < 1e14:
            raise refusal
        return float(0.7 / values[-1])

    def _ritz_values(self, action: Action, metric: Action, x: np.ndarray, steps: int) -> np.ndarray:
        """Lanczos's method for an action that is symmetric in the inner product of `metric`."""
        x, previous = x / np.sqrt(self.dot(x, metric(x))), np.zeros_like(x)
        main, beside = [], [0.0]
        for _ in range(steps):
            y = action(x) - beside[-1] * previous
            main.append(self.dot(y, metric(x)))
            y -= main[-1] * x
            beside.append(np.sqrt(self.dot(y, metric(y))))
            if not beside[-1] > 1e-6 * abs(main[0]):
                break
            x, previous = y / beside[-1], x
        if len(main) == 1:
            return np.array(main)
        return np.asarray(eigvalsh_tridiagonal(main, beside[1:-1]))
