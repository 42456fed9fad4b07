"""The matrix of a step: a weighted sum of matrices, with the Dirichlet unknowns taken out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.algebra.matrices.operator import Operator
from l1dolfinx.algebra.matrices.summation import MatrixSum
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import VectorPair, explain
from l1dolfinx.space.balance import take_out
from l1dolfinx.space.fields import Fields


class System:
    """A sum of matrices whose fixed rows and columns hold only a diagonal entry.

    Attributes:
        sparse: The sum of all parts that have stored entries.
        matrix: The whole sum: `sparse`, or a shell that adds a matrix-free operator to it. Both
            are new objects after a term has brought entries where the sum had none.
        fields: Of the space.
        fixed: The owned dofs that are taken out.
        diagonal: That of `sparse`.
        version: Grows with each change.
        symmetric: Whether `matrix` is known to be symmetric with a positive diagonal.
        positive: Whether the diagonal of `sparse` is positive.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, operator: Operator | None) -> None:
        self.comm, self.operator, self.fields = V.mesh.comm, operator, Fields(V)
        self.fixed = self._dirichlet = fixed
        self.is_shell = operator is not None and operator.is_shell
        self.sparse: Any = None
        self.matrix: Any = None
        self.diagonal = np.empty(0)
        self.version = 0
        self.symmetric = self.positive = False
        self._sum, self._vectors = MatrixSum(self.comm), VectorPair(V)
        self._tested: dict[int, float] = {}  # the factors at which `_skew` was found
        self._skew = False

    def combine(
        self,
        terms: Sequence[tuple[float, Any]],
        *,
        held: np.ndarray | None = None,
    ) -> None:
        """Set the matrix to the operator plus the sum of `terms`. Collective.

        Args:
            terms: Pairs of a factor and a matrix.
            held: Further owned dofs to take out, for this matrix only.
        """
        stored = self.operator.matrix if self.operator and not self.is_shell else None
        changed = self._sum.set(terms if stored is None else [*terms, (1.0, stored)], stored)
        if self.sparse is not self._sum.matrix:
            self._wrap(self._sum.matrix)
        before, self.fixed = self.fixed, self._dirichlet
        if held is not None:
            self.fixed = np.union1d(self.fixed, np.asarray(held, dtype=np.int32))
        if changed or self.fixed is not before:
            self._tested = {}
        self.diagonal = take_out(self.sparse, self.fixed, self.fields, self._vectors)
        self.version += 1
        if self.is_shell:
            self.matrix.getPythonContext().fixed = self.fixed
            self.matrix.assemble()
        self._classify({id(matrix): factor for factor, matrix in terms})

    def profile(self) -> np.ndarray:
        """The diagonal and the row sums: how `sparse` acts on the roughest and smoothest modes."""
        profile = np.empty((2, self.diagonal.size))
        profile[0] = 1
        self._vectors.multiply(self.sparse, profile[0], profile[1])
        profile[0] = self.diagonal
        np.abs(profile, out=profile)
        profile[1] += 1e-13 * profile[0]  # the rounding of a row that sums to zero
        profile[:, self.fixed] = 0
        return profile

    def require_transpose(self) -> None:
        """Refuse an operator that cannot multiply by its transpose. Collective."""
        if self.operator and self.is_shell:
            try:
                self._vectors.multiply(self.operator.matrix, self.fields.noise, transpose=True)
            except PETSc.Error as error:
                raise SolverError(
                    "an adjoint needs the transpose of operator; give the context of that matrix "
                    f"a multTranspose method ({explain(error)})"
                ) from None

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        for item in (self.matrix, self._sum, self._vectors):
            if item is not None:
                item.destroy()

    def _wrap(self, sparse: Any) -> None:
        if self.matrix is not None:
            self.matrix.destroy()
        self.matrix = self.sparse = sparse
        if self.operator and self.is_shell:
            context = _ShellSum(sparse, self.operator.matrix, self.fixed)
            self.matrix = PETSc.Mat().createPython(sparse.getSizes(), context, self.comm)
            self.matrix.setUp()

    def _classify(self, factors: dict[int, float]) -> None:
        # The same matrices are as symmetric as before, unless a term that was hidden has grown.
        moved = factors.keys() != self._tested.keys() or not all(
            abs(factors[key] - then) <= abs(then) / 2 for key, then in self._tested.items()
        )
        moved, indefinite = any_rank(self.comm, [moved, not self.diagonal.min(initial=1) > 0])
        if moved:
            self._skew, self._tested = self._is_skew(), factors
        self.positive = not indefinite
        fractional = self.operator and self.operator.fractional
        known = not self.is_shell or bool(fractional and fractional.symmetric)
        self.symmetric = self.positive and not self._skew and known

    def _is_skew(self) -> bool:
        """Block by block and row by row, so that no weakly scaled part can hide its asymmetry."""
        fields, multiply, skew = self.fields, self._vectors.multiply, False
        scale = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1))
        for field in range(fields.count):
            with np.errstate(all="ignore"):
                x = fields.noise / scale * (fields.labels == field)
                forward = multiply(self.sparse, x) / scale
                backward = multiply(self.sparse, x, transpose=True) / scale
                sizes, gaps = fields.maxima(forward, forward - backward)
            if not np.isfinite(sizes).all():
                raise SolverError("the matrix is not finite; a coefficient holds NaN or infinity")
            skew |= bool((gaps > 1e-13 * np.minimum(sizes, 1)).any())
        return skew


class _ShellSum:
    def __init__(self, sparse: Any, shell: Any, fixed: np.ndarray) -> None:
        self._sparse, self._shell, self.fixed = sparse, shell, fixed

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._on_free(self._shell.mult, x, y)
        self._sparse.multAdd(x, y, y)

    def multTranspose(self, matrix: Any, x: Any, y: Any) -> None:
        self._on_free(self._shell.multTranspose, x, y)
        self._sparse.multTransposeAdd(x, y, y)

    def _on_free(self, product: Callable[[Any, Any], None], x: Any, y: Any) -> None:
        free = x.copy()
        free.array_w[self.fixed] = 0
        product(free, y)
        free.destroy()
        y.array_w[self.fixed] = 0


class FractionalPreconditioner:
    """The PETSc context that inverts a system around a fractional operator."""

    def __init__(self, system: System, build: Callable[..., Callable[..., np.ndarray]]) -> None:
        self._system, self._build = system, build

    def setUp(self, pc: Any) -> None:
        """Build the inverse from the sparse part."""
        self._inverse, self._transposed = self._build(self._system.sparse), None

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """y = inverse x."""
        self._on_free(self._inverse, x, y)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """y = inverse^T x."""
        inverse: Any = self._transposed or self._build(self._system.sparse, transpose=True)
        self._transposed = inverse
        self._on_free(inverse, x, y)

    def _on_free(self, inverse: Callable[[np.ndarray], np.ndarray], x: Any, y: Any) -> None:
        fixed, free = self._system.fixed, x.array_r.copy()
        free[fixed] = 0
        y.array_w[:] = inverse(free)
        y.array_w[fixed] = x.array_r[fixed] / self._system.diagonal[fixed]
