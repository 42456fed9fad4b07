"""The user's `operator=` matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.forms.inputs import reads, restored
from l1dolfinx.operators.matrix import context_of
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.runtime.petsc import VectorPair
from l1dolfinx.runtime.stats import Tally

_STORED = ("aij", "dense")  # the endings of the matrix types whose entries PETSc stores


class Operator:
    """A matrix that adds `A u` to the residual. Its owner may change it between steps.

    Attributes:
        fractional: If the matrix is one of ours, its context. That works to `tolerance`, and books
            its inner solves in `tally`, whichever other problems share the matrix.
    """

    def __init__(
        self,
        matrix: Any,
        V: fem.FunctionSpace,
        tolerance: float = 1e-10,
        tally: Tally | None = None,
    ) -> None:
        if not isinstance(matrix, PETSc.Mat) or not matrix.handle:
            raise TypeError(f"operator must be a live PETSc.Mat, not {type(matrix).__name__}")
        wanted = (owned_size(V), V.dofmap.index_map.size_global * V.dofmap.index_map_bs)
        if matrix.getSizes() != (wanted, wanted):
            raise ValueError(
                f"operator has the (local, global) sizes {matrix.getSizes()}, but the space of u "
                f"needs {wanted} for both rows and columns"
            )
        self._given, self._comm = matrix, V.mesh.comm
        self.is_shell = not matrix.getType().endswith(_STORED)
        if not self.is_shell and not matrix.assembled:
            raise ValueError("operator is not assembled; call its assemble() first")
        context = context_of(matrix)
        if context and context.V.dofmap.index_map is not V.dofmap.index_map:
            raise ValueError(f"operator was built by {context.name} on another space than u's")
        self.fractional = context.serving(tolerance, tally or Tally()) if context else None
        self._probe = np.random.default_rng(0).uniform(1, 2, wanted[0] if self.is_shell else 0)
        self._signature: Any = None

    @cached_property
    def matrix(self) -> Any:
        """The matrix to multiply by. The first use is collective."""
        return self.fractional.as_matrix() if self.fractional else self._given

    @property
    def expressions(self) -> list[Any]:
        """The integrands of the form that the matrix follows, if it has one."""
        form = self.fractional.form if self.fractional else None
        return [] if form is None else [integral.integrand() for integral in form.integrals()]

    @property
    def runs_user_code(self) -> bool:
        """Whether the matrix is a shell that reads data of its own, perhaps the time."""
        return self.is_shell and (self.fractional is None or bool(self.fractional.inputs))

    def require_boundary(self, dofs: np.ndarray, values: np.ndarray) -> None:
        """Refuse Dirichlet conditions that the operator does not allow. Collective."""
        if self.fractional:
            self.fractional.require_boundary(dofs, values)

    def follows(self, t: fem.Constant | None, times: np.ndarray, vectors: VectorPair) -> bool:
        """Whether a shell's product changes as `t` runs through `times`. Collective."""
        if t is None or not self.runs_user_code:
            return False
        if self.fractional:
            return reads(t, self.fractional.form)
        product = vectors.multiply(self.matrix, self._probe)
        with restored(t.value):
            # Every time is tried, because a pulse can be as brief as one step.
            for time in times:
                t.value = time
                same = np.array_equal(product, vectors.multiply(self.matrix, self._probe))
                if any_rank(self._comm, [not same])[0]:
                    return True
        return False

    def changed(self, vectors: VectorPair) -> bool:
        """Whether this rank sees a change since the last call. Collective."""
        before = self._signature
        if self.fractional:
            self._signature = self.fractional.state()
            return bool(before != self._signature)
        if self.is_shell:
            # PETSc cannot see into the context of a shell, but a product can.
            self._signature = vectors.multiply(self.matrix, self._probe)
        else:
            self._signature = self.matrix.stateGet()
        return not np.array_equal(before, self._signature)
