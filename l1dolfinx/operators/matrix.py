"""What the fractional operators share: one protocol for solvers, and petsc4py's arithmetic."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.forms.inputs import inputs_of
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.runtime.stats import Tally

Action = Callable[[np.ndarray], np.ndarray]

_IN_THE_FORM = "write a local term, such as c * u * v * dx, in the form F instead"
_IN_A_SHELL = "pass a shell from PETSc.Mat().createPython whose mult adds the products instead"


class FractionalOperator(ABC):
    """The Python context of a matrix: a weighted sum of terms of one kind.

    All methods are collective, and arrays hold owned values.

    Attributes:
        name: The public function that builds it.
        keeps_factors: Whether `preconditioner` reuses and books factorizations by itself.
        form: The UFL form that it is made from, if there is one.
        terms: The weight of each term. Only these differ between a matrix and its copies.
        tolerance: The relative error that a product may add to a solution.
        tally: Where inner factorizations and solves are booked.
    """

    name: str
    keeps_factors = False
    form: Any = None

    def __init__(self, V: fem.FunctionSpace, terms: dict[Any, float]) -> None:
        self.V, self.terms, self.tolerance, self.tally = V, terms, 1e-10, Tally()

    @abstractmethod
    def apply(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The product with `x`."""

    @abstractmethod
    def preconditioner(
        self, sparse: Any, transpose: bool = False, symmetric: bool = False
    ) -> Action:
        """An approximate inverse of this matrix plus `sparse`, or of that sum's transpose.

        It acts on the free dofs, and returns zero at the others. With `symmetric`, the sum is so
        and the inverse must be too.
        """

    @abstractmethod
    def require_boundary(self, dofs: np.ndarray, values: np.ndarray) -> None:
        """Refuse Dirichlet conditions that are not the operator's."""

    @abstractmethod
    def state(self) -> object:
        """Something that compares equal for as long as the matrix stays the same."""

    @property
    @abstractmethod
    def method(self) -> str:
        """The preconditioner in words."""

    @property
    def inputs(self) -> list[Any]:
        """The constants and functions whose values the operator follows."""
        return inputs_of(self.form)

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is its own transpose."""
        return self.terms == self.transposed_terms()

    def transposed_terms(self) -> dict[Any, float]:
        """The terms of the transpose."""
        return dict(self.terms)

    def is_like(self, other: Any) -> bool:
        """Whether the terms of `other` may join these."""
        return type(other) is type(self) and other.V == self.V

    def serving(self, tolerance: float, tally: Tally) -> FractionalOperator:
        """The same operator, later changes included, with the tolerance and tally of a problem."""
        view = copy.copy(self)
        view.tolerance, view.tally = tolerance, tally
        return view

    def as_matrix(self) -> Any:
        """A new `PETSc.Mat` around this context."""
        sizes = (owned_size(self.V), self.V.dofmap.index_map.size_global * self.V.dofmap.bs)
        matrix = FractionalMatrix().createPython((sizes, sizes), self, self.V.mesh.comm)
        matrix.setUp()
        matrix.assemble()
        return matrix

    def assign(self, terms: dict[Any, float]) -> None:
        """Replace the terms in place, so that every problem sees it."""
        if not all(map(math.isfinite, terms.values())):
            raise ValueError(f"the factor of a matrix from {self.name} must stay finite")
        self.terms.clear()
        self.terms.update(terms)

    # PETSc calls the rest.

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        """y = A x."""
        y.array_w[:] = self.apply(x.array_r)

    def multTranspose(self, matrix: Any, x: Any, y: Any) -> None:
        """y = A^T x."""
        y.array_w[:] = self.apply(x.array_r, transpose=True)

    def scale(self, matrix: Any, factor: float) -> None:
        """A = factor A."""
        self.assign({term: factor * weight for term, weight in self.terms.items()})

    def zeroEntries(self, matrix: Any) -> None:
        """A = 0."""
        self.scale(matrix, 0.0)

    def duplicate(self, matrix: Any, option: int) -> Any:
        """An independent matrix, which is zero unless it is to copy the values."""
        twin, kept = copy.copy(self), option == PETSc.Mat.DuplicateOption.COPY_VALUES
        twin.terms = {term: weight * kept for term, weight in self.terms.items()}
        return twin.as_matrix()


def context_of(matrix: Any) -> FractionalOperator | None:
    """The object behind one of our matrices, or None for anything else."""
    is_python = isinstance(matrix, PETSc.Mat) and matrix.handle and matrix.getType() == "python"
    context = matrix.getPythonContext() if is_python else None
    return context if isinstance(context, FractionalOperator) else None


class FractionalMatrix(PETSc.Mat):  # type: ignore[misc]
    """Adds what PETSc does not pass on to a Python context. Its operators call these methods."""

    def axpy(self, alpha: float, X: Any, structure: Any = None) -> None:
        """self += alpha X."""
        own, other = self._pair(X)
        added = {
            term: own.terms.get(term, 0.0) + float(alpha) * weight
            for term, weight in other.terms.items()
        }
        own.assign(own.terms | added)

    def aypx(self, alpha: float, X: Any, structure: Any = None) -> None:
        """self = alpha self + X."""
        own, other = self._pair(X)
        scaled = {term: float(alpha) * weight for term, weight in own.terms.items()}
        added = {term: scaled.get(term, 0.0) + weight for term, weight in other.terms.items()}
        own.assign(scaled | added)

    def copy(self, result: Any = None, structure: Any = None) -> Any:
        """An independent copy, in `result` if that is given."""
        if result is None or not result.handle:
            return super().copy(result)
        own, other = self._pair(result)
        other.assign(dict(own.terms))
        return result

    def transpose(self, out: Any = None) -> Any:
        """Transpose in place, or into `out`."""
        result = self if out is None else self.copy(out)
        context = result.getPythonContext()
        context.assign(context.transposed_terms())
        return result

    def isSymmetric(self, tol: float = 0) -> bool:
        """Whether the matrix is its own transpose."""
        return bool(self._context().symmetric)

    def shift(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refused, as is every other change of single entries."""
        raise TypeError(
            f"a matrix from {self._context().name} stores no entries to change; {_IN_THE_FORM}, "
            "and pass Dirichlet conditions in bcs"
        )

    setDiagonal = diagonalScale = zeroRows = zeroRowsLocal = shift
    zeroRowsColumns = zeroRowsColumnsLocal = shift

    # Python asks a subclass first, so these catch a stored matrix on the left.
    def __radd__(self, other: Any) -> Any:
        # `sum` starts from 0.
        return self.copy() if isinstance(other, int) and other == 0 else self + other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def _context(self) -> FractionalOperator:
        if (context := context_of(self)) is None:
            raise ValueError("this matrix has been destroyed or converted; build a new one")
        return context

    def _pair(self, matrix: Any) -> tuple[FractionalOperator, FractionalOperator]:
        own, other = self._context(), context_of(matrix)
        if other is None or not own.is_like(other):
            raise TypeError(
                f"a matrix from {own.name} combines only with another from {own.name} on the same "
                "space, and a Laplacian only with one of the same s, bcs and form; "
                f"{_IN_THE_FORM}, or {_IN_A_SHELL}"
            )
        return own, other
