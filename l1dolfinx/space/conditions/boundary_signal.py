"""The values of one `dirichletbc` over time, from stored rows while its other data stay put."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import classes

from l1dolfinx.compat import geometry_dofmap
from l1dolfinx.forms.cancellation import Guard
from l1dolfinx.forms.factors import compile_factors, factors_agree
from l1dolfinx.forms.inputs import reads, restored
from l1dolfinx.forms.separation import ONE, separate_expression
from l1dolfinx.runtime.owned import cell_entries
from l1dolfinx.space.conditions.dirichlet import Dirichlet


class Signal:
    """A condition whose time is `t`. Building it and `separate` are collective."""

    def __init__(self, condition: Dirichlet, t: fem.Constant | None, tolerance: float) -> None:
        self._condition, self._t, self._tolerance = condition, t, tolerance
        mesh, value, cells = condition.function_space.mesh, condition.value, condition.cells
        self._time = np.zeros(()) if t is None else t.value
        self._is_timed = reads(t, value)
        terms = separate_expression(value, t, expand=False)
        self._multiplied_out = terms is None
        terms = (terms or separate_expression(value, t) or {}) if self._is_timed else {}
        self._factors, self._weights = list(terms), compile_factors(terms, t)
        if terms:
            self._selector = fem.Constant(mesh, np.zeros(len(terms)))
            first, *others = (self._selector[k] * f for k, f in enumerate(terms.values()))
            self._compiled = condition.compile(sum(others, first))

        self._constants = [constant.value for constant in condition.constants if constant is not t]
        self._arrays = [
            (function.x.array, np.unique(cell_entries(function.function_space, cells)))
            for function in condition.functions
        ]
        self._arrays.append((mesh.geometry.x, np.unique(geometry_dofmap(mesh)[cells])))
        self._seen: list[bytes] | None = None
        self._guard: Guard | None = None
        self._rows = self._written = np.empty(0)

    def values(self) -> np.ndarray:
        """The present values at the condition's dofs, which the caller must not change."""
        data = [constant.tobytes() for constant in self._constants]
        data += [array.take(entries, axis=0).tobytes() for array, entries in self._arrays]
        # Rows are made only once the data has stayed the same between two calls.
        if data != self._seen or (self._is_timed and not self._factors):
            self._written = self._condition.evaluate()
            self._seen, self._guard = data, None
            return self._written
        if not self._is_timed:
            return self._written
        if self._guard is None:
            self._rows, self._guard = self._guarded_rows(MPI.COMM_SELF)
        weights = self._weights(self._time.item())
        if self._guard.allows(weights):
            return np.asarray(weights.dot(self._rows))
        written = self._condition.evaluate()
        self._guard.compare(weights, written)
        return written

    def separate(self, times: np.ndarray) -> dict[classes.Expr, np.ndarray] | None:
        """The rows by their factors, or None if no such sum is harmless over these times."""
        if not self._is_timed:
            return {ONE: self.values()}
        comm = self._condition.function_space.mesh.comm
        if not self._factors or not factors_agree(comm, self._factors, self._t):
            return None
        rows, guard = self._guarded_rows(comm)
        if not guard.allows_all(self._weights(times), lambda n: self._written_at(times[n])):
            return None
        return dict(zip(self._factors, rows, strict=True))

    def _guarded_rows(self, comm: MPI.Comm) -> tuple[np.ndarray, Guard]:
        rows = np.empty((len(self._factors), self._condition.dofs.size))
        for row, selection in zip(rows, np.eye(len(rows)), strict=True):
            self._selector.value = selection
            row[:] = self._condition.evaluate(self._compiled)
        fields = self._condition.fields
        return rows, Guard(comm, rows, fields, self._tolerance, self._multiplied_out)

    def _written_at(self, time: float) -> np.ndarray:
        with restored(self._time):
            self._time[...] = time
            return self._condition.evaluate()
