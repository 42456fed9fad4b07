"""Weighted sums of sparse matrices, each at the cost of one pass over the entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from l1dolfinx.runtime.collective import any_rank

_PATTERN = PETSc.Mat.Structure


@dataclass
class _Term:
    matrix: Any
    state: int
    entries: float
    padded: Any  # a copy with the pattern of the sum, unless `matrix` has that itself


class MatrixSum:
    """A sum whose pattern holds the diagonal and the pattern of every term so far.

    PETSc adds quickly only if two patterns are the same, so a sparser term is kept as a padded
    copy for as long as it does not change.

    Attributes:
        matrix: The sum. It is a new object whenever its pattern has grown.
    """

    def __init__(self, comm: Any) -> None:
        self.matrix: Any = None
        self._comm = comm
        self._terms: dict[int, _Term] = {}

    def set(self, terms: Sequence[tuple[float, Any]], foreign: Any = None) -> bool:
        """Sum the factors times the matrices. Returns whether any matrix is new or has changed.

        A matrix that keeps its number of entries keeps its pattern, unless it is the `foreign` one.
        """
        matrices = {id(matrix): matrix for _, matrix in terms}
        if dropped := [key for key in self._terms if key not in matrices]:
            self._forget(dropped)
        if self.matrix is None:
            self._start(max(matrices.values(), key=lambda m: (_is_sparse(m), _entries(m))))
        changed = False
        while outdated := self._outdated(matrices):
            changed = True
            for matrix in outdated:
                self._learn(matrix, matrix is not foreign)
            if len(self._terms) == len(matrices):
                break
        self.matrix.zeroEntries()
        for factor, matrix in terms:
            padded = self._terms[id(matrix)].padded
            self.matrix.axpy(factor, matrix if padded is None else padded, _PATTERN.SAME)
        return changed

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        self._forget(list(self._terms))
        if self.matrix is not None:
            self.matrix.destroy()

    def _outdated(self, matrices: dict[int, Any]) -> list[Any]:
        known = self._terms
        flags = [
            key not in known or known[key].state != m.stateGet() for key, m in matrices.items()
        ]
        pairs = zip(matrices.values(), any_rank(self._comm, flags), strict=True)
        return [matrix for matrix, flag in pairs if flag]

    def _start(self, model: Any) -> None:
        self.matrix = model.duplicate() if _is_sparse(model) else model.convert("aij", PETSc.Mat())
        # Rows that no integral reaches still need a diagonal entry.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        self.matrix.shift(1.0)

    def _learn(self, matrix: Any, steady: bool) -> None:
        term, entries = self._terms.get(id(matrix)), _entries(matrix)
        if term and steady and term.entries == entries and term.padded is None:
            term.state = matrix.stateGet()
            return
        self._forget([id(matrix)] if term else [])
        stored = matrix if _is_sparse(matrix) else matrix.convert("aij", PETSc.Mat())
        padded = self.matrix.duplicate()
        padded.axpy(1.0, stored, _PATTERN.UNKNOWN)
        if stored is not matrix:
            stored.destroy()
        if _entries(padded) > _entries(self.matrix):
            # A factorization can tell a new matrix, but not always a new pattern in the old one.
            self.destroy()
            self.matrix = padded.duplicate()
        if stored is matrix and _entries(padded) == entries:
            padded.destroy()
            padded = None
        self._terms[id(matrix)] = _Term(matrix, matrix.stateGet(), entries, padded)

    def _forget(self, keys: list[int]) -> None:
        for key in keys:
            if (padded := self._terms.pop(key).padded) is not None:
                padded.destroy()


def _is_sparse(matrix: Any) -> bool:
    return matrix.getType() in ("seqaij", "mpiaij")


def _entries(matrix: Any) -> float:
    return float(matrix.getInfo()["nz_used"])
