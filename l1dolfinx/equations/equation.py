"""A residual in space, and the matrix of one step of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from l1dolfinx.algebra.ksp import LinearSolver
from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.equations.affine import AffinePart, Summands
from l1dolfinx.equations.memory.orders import Orders
from l1dolfinx.equations.memory.terms import Terms
from l1dolfinx.equations.model import Model
from l1dolfinx.equations.remainder import Remainder
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.interrupts import uninterrupted
from l1dolfinx.runtime.petsc import VectorPair


class Equation:
    """The sum of an affine part and a remainder. All methods are collective.

    Attributes:
        fixed: The Dirichlet dofs.
        remainder: None if stored matrices do the whole form.
        system: The matrix that `set_matrix` made.
        has_timed_boundary: Whether the Dirichlet data reads the constant t.
    """

    def __init__(self, model: Model, solves: int, ksp: Any = None) -> None:
        """Prepare for about `solves` linear solves, with a SNES's `ksp` or with a new one."""
        self.model, self.tally, self.comm = model, model.tally, model.settings.comm
        self.terms, self.orders, self.vectors = Terms(model), Orders(model), VectorPair(model.V)
        affine, rest = model.structure.parts
        self.affine = AffinePart(affine, model, self.vectors)
        self.remainder = None if rest is None else Remainder(rest, model)
        self._require_memory()
        self.system = System(model.V, model.boundary.dofs, model.operator)
        self.fields, self.fixed = self.system.fields, model.boundary.dofs.astype(np.intp)
        self.linear_solver = LinearSolver(model.settings, solves, ksp)
        self.has_timed_boundary = any_rank(self.comm, [model.boundary.follows(model.t)])[0]
        self._made_of: list[Any] = []  # what `system` holds
        self._copies: dict[int, tuple[np.ndarray, bytes]] = {}  # factors never change in place
        self._scaled: dict[int, Any] = {}

    def refresh(self, disturbed: bool = True) -> bool:
        """Assemble what is out of date; unless `disturbed`, only the time can have changed.

        Returns whether the data of a matrix or of the source had changed.
        """
        if not (disturbed or self.affine.follows_time):
            return False
        with uninterrupted():
            return self.affine.refresh()

    def boundary_values(self) -> np.ndarray:
        """The present Dirichlet values, checked."""
        boundary, operator = self.model.boundary, self.model.operator
        values = boundary.values()
        if any_rank(self.comm, [not np.isfinite(values).all()])[0]:
            raise SolverError("the boundary data is not finite: it holds NaN or infinity")
        if operator:
            operator.require_boundary(boundary.dofs, values)
        return values

    def residual(self, u: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """The residual for the data of the latest `refresh`, as a new array."""
        residual = self.affine.apply(u, terms)
        if self.affine.source:
            residual += self.affine.source.vector()
        if self.remainder:
            residual += self.remainder.assemble(u, terms)
        return residual

    def linearize(
        self, u: np.ndarray, terms: Sequence[np.ndarray], leading: Sequence[Any], renew: bool = True
    ) -> None:
        """Assemble the remainder's Jacobian here. Unless told to `renew`, old factors may serve."""
        if self.remainder:
            shares = [factor / self._largest(factor) for factor in leading]
            self.remainder.linearize(u, terms, shares)
            if renew:
                self.linear_solver.renew()

    def set_matrix(self, leading: Sequence[Any], held: np.ndarray | None = None) -> None:
        """Make `system` the Jacobian of a step with these factors, less the `held` dofs."""
        affine, remainder = self.affine, self.remainder
        made_of: list[Any] = [affine.version, remainder and remainder.version]
        if affine.is_timed:
            made_of += [weight for part in self.parts() for weight, _ in part]
        local = False  # whether ranks may see different things
        for k, part in enumerate((*leading, held)):
            if isinstance(part, np.ndarray):
                if part is held or self._copies.get(k, (None,))[0] is not part:
                    self._copies[k] = part, part.tobytes()
                local, part = True, self._copies[k][1]
            made_of.append(part)
        changed = made_of != self._made_of
        if any_rank(self.comm, [changed])[0] if local else changed:
            self._made_of = []
            with self.tally.timing("assembly"):
                self.system.combine(self.summands(leading), held=held)
            self._made_of = made_of

    def summands(self, leading: Sequence[Any]) -> Summands:
        """The matrices that add up to that Jacobian, the operator aside."""
        stiffness, *masses = self.parts()
        triples = zip(masses, leading, self.terms.on_unknown, strict=True)
        return stiffness + [summand for triple in triples for summand in self._times(*triple)]

    def solve(self, b: np.ndarray, x: np.ndarray, guess: Any = None, **options: Any) -> None:
        """Solve with `system` into `x`, as `LinearSolver.solve` does."""
        try:
            self.linear_solver.solve(self.system, self.vectors, b, x, guess, **options)
        except BaseException:
            self._made_of = []  # so that PETSc sees a new matrix and drops a failed factor
            raise

    def destroy(self) -> None:
        """Free all PETSc objects."""
        for item in (self.affine, self.remainder, self.linear_solver, self.system, self.vectors):
            if item:
                item.destroy()
        for matrix in self._scaled.values():
            matrix.destroy()

    def parts(self) -> list[Summands]:
        """The derivatives by the unknown, and by each term."""
        affine, remainder = self.affine, self.remainder
        parts = [part.summands() if part else [] for part in (affine.stiffness, *affine.masses)]
        if remainder:
            for part, more in zip(parts, (remainder.stiffness, *remainder.masses), strict=True):
                part += [(1.0, more.matrix)] if more else []
        return parts

    def _times(self, summands: Summands, factor: Any, nodal: bool) -> Summands:
        """A term's matrices times its leading factor, which may differ from dof to dof."""
        if not (np.ndim(factor) and nodal):
            largest = self._largest(factor)
            return [(weight * largest, matrix) for weight, matrix in summands]
        scaled = []
        for weight, matrix in summands:
            if (copy := self._scaled.get(id(matrix))) is None:
                copy = self._scaled[id(matrix)] = matrix.copy()
            else:
                matrix.copy(copy, True)
            self.vectors.call(
                lambda right, _, copy=copy: copy.diagonalScale(None, right), factor, factor.copy()
            )  # type: ignore[misc]
            scaled.append((weight, copy))
        return scaled

    def _largest(self, factor: Any) -> float:
        if not np.ndim(factor):
            return float(factor)
        return float(self.comm.allreduce(factor.max(initial=0), op=MPI.MAX))

    def _require_memory(self) -> None:
        terms, masses = self.model.structure.terms, self.affine.masses
        if self.remainder is None:
            for term, mass in zip(terms, masses, strict=True):
                if mass is None:
                    raise ValueError(f"{term.source} drops out of the form; remove that term")
        elif not any([*masses, *self.remainder.masses]):
            raise ValueError("the Jacobian has no time derivative; use caputo in a smooth way")
