"""What the user sees of a run, and may change: the solution, the time and the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from l1dolfinx.equations.nonlinear.roots import Roots
from l1dolfinx.evolution.method import Request
from l1dolfinx.forms.inputs import Watch, data_of, inputs_of, restored
from l1dolfinx.forms.switches.events import time_events
from l1dolfinx.forms.switches.onsets import Onsets
from l1dolfinx.kernels.parameters import is_constant
from l1dolfinx.runtime.collective import any_rank, together
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.grid import shortest_step
from l1dolfinx.temporal.modal.rule import Mixture
from l1dolfinx.temporal.modal.stops import Stops
from l1dolfinx.temporal.operation import Operation


class Scene:
    """Shared by all methods of a problem. Its own methods are collective.

    Attributes:
        values: A view of the owned values of the unknown.
        index: The grid index that they belong to.
    """

    def __init__(self, roots: Roots, request: Request) -> None:
        self.roots, self.request, self.equation = roots, request, roots.equation
        self.model, self.grid, self.comm = roots.equation.model, request.grid, roots.equation.comm
        self.values, self.index = self.model.u.x.array[: self.equation.vectors.size], 0
        self._vector, t = self.model.u.x, self.model.t
        self._time = np.zeros(()) if t is None else t.value
        self._frozen_data, self._frozen = data_of(*self.model.structure.frozen), [b""]
        self._recipe: tuple[Any, Any] = None, None  # some operations, and what they were made into
        self._stops: Stops | None = None

    @property
    def time(self) -> float:
        """The present grid time."""
        return float(self.grid.times[self.index])

    @contextmanager
    def requesting(self, **changes: Any) -> Iterator[None]:
        """Change the request for the runs that begin and end inside the block."""
        before, self.request = self.request, replace(self.request, **changes)
        try:
            yield
        finally:
            self.request = before

    def show(self, index: int, values: np.ndarray) -> None:
        """Put `values` in u, and their time in t."""
        self.index, self.values[:] = index, values
        self._vector.scatter_forward()
        self._time[...] = self.grid.times[index]

    def set_time(self, time: float) -> None:
        """Bring the data to `time`."""
        self._time[...] = time
        if self.model.update is not None:
            with together(self.comm):
                self.model.update(time)

    def freeze(self) -> None:
        """Note the coefficients inside linear operands, which the past is about to depend on."""
        self._frozen = [array.tobytes() for array in self._frozen_data]

    def require_frozen(self) -> None:
        """Refuse a change of those coefficients."""
        if self._frozen_data:
            same = self._frozen == [array.tobytes() for array in self._frozen_data]
            if any_rank(self.comm, [not same])[0]:
                raise ValueError(
                    "a coefficient inside the operand of a memory term, or in the order of "
                    "rl_derivative, has changed during the run, which was set up for a fixed one; "
                    "let it depend on t, or set that of an operand in `update`, for orders up to 1"
                )

    def has_changed(self) -> bool:
        """Whether any data but u and t differs since the last call. Assembles what that needs."""
        changed = self.equation.refresh()
        return any_rank(self.comm, [self._watch.changed()])[0] or changed

    def differs(self, values: np.ndarray) -> bool:
        """Whether u holds anything else than `values`."""
        return any_rank(self.comm, [not np.array_equal(self.values, values)])[0]

    def first_operations(self) -> tuple[Operation, ...]:
        """The operations at the first grid time, as far as that takes no `update`."""
        with restored(self._time):
            self._time[...] = self.grid.times[1]
            return self.equation.orders.present()

    def describe_terms(self, time: float) -> list[Any]:
        """What identifies each term in a checkpoint at `time`. What `update` may set does not."""
        if self.model.update and self.equation.orders.data:
            laws = [term.law for term in self.model.structure.terms]
            return [law.order if isinstance(law.order, float) else law.kind for law in laws]
        return [operation.describe(time) for operation in self.first_operations()]

    def discretization(self, operations: tuple[Operation, ...]) -> Discretization:
        """The recipe for the fixed grid."""
        if operations is not self._recipe[0]:
            self._recipe = operations, self.discretize(operations)
        recipe: Discretization = self._recipe[1]
        return recipe

    def discretize(self, operations: Sequence[Operation], **changes: Any) -> Discretization:
        """The same, for a request with some `changes`."""
        request = replace(self.request, **changes)
        with together(self.comm):
            recipe = Discretization.choose(
                request.scheme, self.grid, operations, request.memory, request.tolerance
            )
            self._require_waves(operations, averaged=True)
        return recipe

    def mixtures(self, operations: tuple[Operation, ...]) -> list[Mixture]:
        """The modes of each term for chosen steps."""
        if operations is not self._recipe[0]:
            with together(self.comm):
                self._require_waves(operations, averaged=False)
                made = [item.mixture(*self.fit_for(item)) for item in operations]
            self._recipe = operations, made
        return list(self._recipe[1])

    def fit_for(self, operation: Operation) -> tuple[float, float, float]:
        """The shortest step, the horizon and the tolerance that a chain's modes are fitted for."""
        grid, tolerance = self.grid, self.request.tolerance
        if self.request.rtol is None:
            return shortest_step(grid), grid.T, tolerance / 2
        # Steps can be shorter still, but then the error of a kernel has no reach.
        depth = 1e-25 if operation.is_power_law else 1e-14
        return depth * grid.times[1], grid.T, min(tolerance / 100, 1e-6)

    def stops(self) -> Stops:
        """The grid times, and where the data visibly switches or peaks."""
        onsets, watch = self._onsets
        if any_rank(self.comm, [watch.changed()])[0] or self._stops is None:
            self._stops, times = None, self.grid.times
            with together(self.comm):
                events = time_events(self._expressions, self.model.t, times)
            # A constant may differ between ranks.
            found = [*self.comm.allgather((events.jumps, events.marks)), onsets.find(times)]
            jumps, marks = (np.unique(np.concatenate(parts)) for parts in zip(*found, strict=True))
            self._stops = Stops(times, jumps, marks, self._may_be_singular())
        return self._stops

    def _may_be_singular(self) -> bool:
        """Whether a source beside a Riemann-Liouville derivative grows without bound toward 0."""
        source, sizes = self.equation.affine.source, []
        if all(term.law.kind != "rl_derivative" for term in self.model.structure.terms):
            return False
        if self.model.update or source is None:
            return self.model.update is not None
        with restored(self._time):
            for share in (1e-30, 1e-15):
                self._time[...] = share * self.grid.times[1]
                sizes.append(self.equation.fields.maxima(source.vector()))
        return bool((sizes[0] > 1.01 * sizes[1]).any())

    def _require_waves(self, operations: Sequence[Operation], averaged: bool) -> None:
        structure = self.model.structure
        pairs = zip(structure.terms, operations, strict=True)
        waves = [(term, item.order or 0.0) for term, item in pairs if item.kind == "wave"]
        structure.require_waves(waves, averaged)

    @cached_property
    def _expressions(self) -> list[Any]:
        structure = self.model.structure
        expressions = [integral.integrand() for integral in structure.residual.integrals()]
        expressions += [part for term in structure.terms for part in (term.operand, term.law.order)]
        kernels = [term.law.kernel for term in structure.terms if term.law.kernel]
        expressions += [parameter for kernel in kernels for parameter in kernel.parameters]
        expressions += self.model.operator.expressions if self.model.operator else []
        return [
            e for e in (*expressions, *self.model.boundary.expressions) if hasattr(e, "ufl_shape")
        ]

    @cached_property
    def _onsets(self) -> tuple[Onsets, Watch]:
        """Those, and a watch on all that the stops depend on."""
        t, onsets = self.model.t, Onsets(self._expressions, self.model.t, self.model.u)
        constants = [item for item in inputs_of(*self._expressions) if is_constant(item)]
        data = data_of(*constants, *onsets.parts, skip=[t])
        return onsets, Watch(data + [self.model.V.mesh.geometry.x] * bool(onsets.parts))

    @cached_property
    def _watch(self) -> Watch:
        model = self.model
        own = [model.u, model.t, *(term.function for term in model.structure.terms)]
        data = data_of(*self._expressions, *self.equation.orders.inputs, skip=own)
        data += [model.V.mesh.geometry.x, *model.boundary.data(skip=model.t)]
        return Watch(data + (model.bounds.data if model.bounds else []))
