"""Reading the present orders and kernels of a form's memory terms."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl

from l1dolfinx.equations.memory.support import unused_cells
from l1dolfinx.equations.model import Model
from l1dolfinx.forms.inputs import Watch, data_of, reads
from l1dolfinx.forms.memory.orders import is_field, number, switches_in_space
from l1dolfinx.forms.memory.terms import Term
from l1dolfinx.kernels.parameters import is_adjustable
from l1dolfinx.kernels.power_law import PowerLaw
from l1dolfinx.runtime.collective import any_rank, require_agreement, together
from l1dolfinx.space.pointwise import Dofs, Sampler, nudged
from l1dolfinx.temporal.operation import Operation, rounded_up

_ANY = 0.5  # stands in for an order that is out of range where no integral holds its term


class Orders:
    """Turns each term's `Law` into an `Operation`, anew whenever its data changes.

    Attributes:
        data: Views of the values that they are made of, the time included.
    """

    def __init__(self, model: Model) -> None:
        self._structure, self._t, self._mesh = model.structure, model.t, model.V.mesh
        self._terms, self._model = model.structure.terms, model
        self._fields = {
            term: _Field(model, term) for term in self._terms if is_field(term.law.order, model.t)
        }
        laws = [term.law for term in self._terms]
        kernels = [
            p for law in laws if law.kernel for p in law.kernel.parameters if is_adjustable(p)
        ]
        self.inputs = [*(law.order for law in laws), *kernels]
        self.inputs += [levels.function for levels in model.structure.levels]
        self.inputs += [law.whole for law in laws if not reads(model.t, law.whole)]
        internal = [value for levels in model.structure.levels for value in levels.values]
        self.data = data_of(*self.inputs, skip=internal)
        self._watch = Watch(self.data + [self._mesh.geometry.x] * bool(self._fields))
        self._may_change = bool(self.data or self._fields)
        self._operations: tuple[Operation, ...] = ()

    def present(self) -> tuple[Operation, ...]:
        """The operations, as the same tuple while nothing has changed. Collective."""
        changed = self._may_change and any_rank(self._mesh.comm, [self._watch.changed()])[0]
        if changed or not self._operations:
            self._operations = ()
            for levels in self._structure.levels:
                levels.refresh()
            self._operations = tuple(map(self._operation, self._terms))
        return self._operations

    def points(self, term: Term) -> np.ndarray | None:
        """Where in each cell a term's order is read for its dofs, or None if it is one number."""
        return self._fields[term].inside if term in self._fields else None

    def _operation(self, term: Term) -> Operation:
        law, comm = term.law, self._mesh.comm
        if law.kernel:
            with together(comm):
                kernel = law.kernel.at(law.kernel.values())
            require_agreement(comm, kernel=kernel.values().tobytes())
            return Operation("caputo", kernel, None, any(map(is_adjustable, law.kernel.parameters)))
        if term in self._fields:
            orders = self._fields[term].values()
            orders = 1 - orders if law.kind == "rl_integral" else orders
            highest = rounded_up(comm.allreduce(orders.max(initial=0), op=MPI.MAX))
            return Operation(law.kind, PowerLaw(highest), None, True, orders, law.drifts)
        adjustable = not isinstance(law.order, float)
        require_agreement(comm, alpha=repr(order := number(law.order)))
        wrong, rule = law.check(order)
        if wrong and law.whole is not None:
            whole = _Field(self._model, term)
            whole.values()
            if whole.is_excused and not reads(self._t, law.whole):
                order, wrong = _ANY, np.array(False)
        if wrong:
            raise ValueError(f"alpha must satisfy {rule}, but is {order} in {term.source.name}")
        if law.kind == "caputo":
            return Operation.caputo(order, adjustable)
        power = 1 - order if law.kind == "rl_integral" else order
        return Operation(law.kind, PowerLaw(power), None, adjustable)


class _Field:
    """A term's order at its dofs. For a part of a split order, the whole at cells' midpoints.

    Attributes:
        inside: The reference points at which it is read.
        is_excused: Whether it was out of range outside the term's measures.
    """

    def __init__(self, model: Model, term: Term) -> None:
        self._model, self._term, self._mesh, law = model, term, model.V.mesh, term.law
        self._dofs = Dofs(term.function.function_space) if law.whole is None else None
        order = law.order if self._dofs else law.whole
        middle = basix.geometry(self._mesh.basix_cell()).mean(axis=0)
        self._points = self._dofs.points if self._dofs else middle[None]
        self.inside = self._points
        if switches_in_space(order) and not term.function.ufl_element().has_custom_quadrature:
            self.inside = nudged(self._points, self._mesh)
        self._sampler, self.is_excused = Sampler(order, self._mesh, self.inside), False

    def values(self) -> np.ndarray:
        """The checked orders at the owned dofs."""
        comm, dofs = self._mesh.comm, self._dofs
        with together(comm):
            orders = self._sampler()[:, :, 0]
        orders[np.abs(orders - 1) < 1e-14] = 1
        orders[np.abs(orders) < 1e-15] = 0
        wrong, rule = self._term.law.check(orders, varies=True)
        if not any_rank(comm, [wrong.any()])[0]:
            return np.minimum(dofs.average(orders), 1.0) if dofs else orders
        self._refuse(
            orders, wrong if self._unused is None else wrong & ~self._unused[:, None], rule
        )
        self.is_excused = True
        if dofs is None:
            return orders
        total, share = dofs.average(np.where(wrong, 0.0, orders)), dofs.average(1.0 - wrong)
        return np.minimum(np.divide(total, share, np.full_like(total, _ANY), where=share > 0), 1.0)

    @cached_property
    def _unused(self) -> np.ndarray | None:
        return unused_cells(self._model, self._term)

    def _refuse(self, orders: np.ndarray, wrong: np.ndarray, rule: str) -> None:
        if not any_rank(self._mesh.comm, [wrong.any()])[0]:
            return
        x = Sampler(ufl.SpatialCoordinate(self._mesh), self._mesh, self._points)()[wrong]
        with together(self._mesh.comm):
            if x.size:
                worst = np.argmax(np.nan_to_num(np.abs(orders[wrong] - 0.5), nan=np.inf))
                place = ", ".join(f"{coordinate:.10g}" for coordinate in x[worst])
                time = "" if (t := self._model.t) is None else f" and t = {float(t.value):g}"
                raise ValueError(
                    f"an order alpha that varies must satisfy {rule}, but is "
                    f"{orders[wrong][worst]:g} at x = ({place}){time}"
                )
