"""The matrix that an iterative method works on, where the system's own will not do."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.runtime.petsc import VectorPair
from l1dolfinx.space.balance import Balance


class StandIn:
    """A system's matrix: as it is, transposed, with its fields balanced, or both.

    A factorization needs neither. But a smoother such as SOR has no transposed form.

    Attributes:
        operators: For `KSP.setOperators`.
        transposed: Whether they are those of the transposed system.
    """

    def __init__(
        self, system: System, vectors: VectorPair, *, transposed: bool, balanced: bool
    ) -> None:
        self._system, self._vectors, self.transposed = system, vectors, transposed
        whole = self._sparse = sparse = system.sparse
        if transposed:
            whole = self._sparse = sparse = system.sparse.transpose(PETSc.Mat())
        if system.is_shell:
            whole = PETSc.Mat().createTranspose(system.matrix) if transposed else system.matrix
        self._copies = [whole, sparse] if transposed else []
        self._balance = Balance.of(sparse, system.fields, vectors) if balanced else None
        if self._balance:
            whole = sparse = self._balance.matrix
            self._copies.append(sparse)
        self.operators: tuple[Any, Any] = whole, sparse

    def follow(self) -> None:
        """Take over the system's new entries."""
        if self.transposed:
            self._system.sparse.transpose(self._sparse)
        if self._balance:
            self._balance.follow(self._sparse, self._vectors)

    def solve(self, solve: Callable[..., None], b: np.ndarray, x: np.ndarray) -> None:
        """Solve from the guess `x`, by `solve(b, x)` for the `operators`."""
        self._balance.solve(solve, b, x) if self._balance else solve(b, x)

    def destroy(self) -> None:
        """Free the copies, collectively."""
        for matrix in self._copies:
            matrix.destroy()
