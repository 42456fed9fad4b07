"""Putting the fields of a matrix in comparable units.

A factorization does not care about units. But if a concentration of 1e-6 feeds a pressure of 1e7,
the matrix has a block of 1e13, and a Krylov method or multigrid sees nothing else.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import VectorPair, diagonal_of
from l1dolfinx.space.fields import Fields


def take_out(matrix: Any, dofs: np.ndarray, fields: Fields, vectors: VectorPair) -> np.ndarray:
    """Leave in the rows and columns of `dofs` only a diagonal entry of their field's scale.

    Returns:
        The new diagonal.
    """
    diagonal = diagonal_of(matrix)
    diagonal[dofs] = 0
    scales = fields.maxima(diagonal)[0]
    if not scales.all():
        scales[scales == 0] = min(scales[scales > 0], default=1.0)
    diagonal[dofs] = scales[fields.labels[dofs]]
    matrix.zeroRowsColumns(dofs.astype(PETSc.IntType) + matrix.getOwnershipRange()[0], scales[0])
    if fields.count > 1:
        vectors.call(lambda vector, _: matrix.setDiagonal(vector), diagonal, diagonal)
    return diagonal


class Balance:
    """A copy of a matrix whose diagonal blocks have one size, which the others do not dwarf.

    Attributes:
        matrix: The copy, with a factor for each field's rows and one for its columns.
    """

    def __init__(self, matrix: Any, rows: np.ndarray, columns: np.ndarray) -> None:
        self.matrix, self._rows, self._columns = matrix.duplicate(), rows, columns

    @classmethod
    def of(cls, matrix: Any, fields: Fields, vectors: VectorPair) -> "Balance | None":
        """The balanced `matrix`, if it needs that and has a full diagonal. Collective."""
        comm = matrix.getComm().tompi4py()
        if fields.count == 1 or any_rank(comm, [not diagonal_of(matrix).all()])[0]:
            return None
        probes = (fields.noise * (fields.labels == field) for field in range(fields.count))
        blocks = fields.maxima(*(vectors.multiply(matrix, probe) for probe in probes)).T
        if not (np.isfinite(blocks).all() and blocks.diagonal().all()):
            return None
        even, sizes = blocks.diagonal() ** -0.5, np.ones(fields.count)
        blocks *= np.outer(even, even) * (1 - np.eye(fields.count))
        # A field is taken to be larger than what feeds it, as far as cycles of couplings allow: no
        # scaling shrinks those. The margin leaves a symmetric matrix symmetric.
        blocks /= max(1e-2, *np.abs(np.linalg.eigvals(blocks)), np.sqrt(blocks * blocks.T).max())
        if (blocks > 10).any():
            for _ in range(fields.count):
                sizes = np.maximum(sizes, (blocks * sizes).max(axis=1))
        rows, columns = (np.exp2(np.round(np.log2(s))) for s in (even / sizes, even * sizes))
        if rows.max() < 100 * rows.min() and columns.max() < 100 * columns.min():
            return None
        # No residual shrinks, so that an absolute tolerance does not loosen.
        balance = cls(matrix, *(fields.spread(s / s.min()) for s in (rows, columns)))
        balance.follow(matrix, vectors)
        return balance

    def follow(self, matrix: Any, vectors: VectorPair) -> None:
        """Take over the new entries of `matrix`, with the same factors."""
        matrix.copy(self.matrix, PETSc.Mat.Structure.SAME)
        vectors.call(self.matrix.diagonalScale, self._rows, self._columns)

    def solve(self, solve: Callable[..., object], b: np.ndarray, x: np.ndarray) -> None:
        """Solve the original system from the guess `x`, by `solve(b, x)` for the balanced one."""
        x /= self._columns
        solve(b * self._rows, x)
        x *= self._columns
