"""From weights on what a memory term is made of to weights on the unknown and on the controls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.equations.equation import Equation
from l1dolfinx.forms.factors import compile_factor
from l1dolfinx.forms.inputs import involves, reads
from l1dolfinx.forms.memory.terms import Term
from l1dolfinx.inverse.adjoint.derivatives.partials import PointSum, Total, directional, partials
from l1dolfinx.inverse.adjoint.derivatives.slopes import Parameter
from l1dolfinx.kernels.parameters import present
from l1dolfinx.space.pointwise import Dofs


class Operand:
    """A term's operand and its initial velocity. All methods are collective."""

    def __init__(self, equation: Equation, term: Term, totals: list[Total]) -> None:
        model, space = equation.model, term.function.function_space
        self._equation, self._term, self._totals = equation, term, totals
        self._is_unknown, self._sum = term.is_nodal and term.operand is model.u, None
        if not term.is_nodal:
            dofs, self._unknown = Dofs(space), Total(model.u, equation.comm)
            self._table, self._sum = dofs.table, PointSum(term.operand, space.mesh, term.points)
            self._by_unknown, self._by_controls = (
                partials(self._sum.functional, by, model.compile_form)
                for by in ([self._unknown], totals)
            )

    def to_unknown(self, weights: np.ndarray) -> Any:
        """The weights on the unknown, at the values that u holds."""
        if self._sum is None:
            return weights if self._is_unknown else 0.0
        self._sum.weigh(weights[self._table])
        for partial in self._by_unknown:
            partial.add()
        return self._unknown.take()

    def to_controls(self, weights: np.ndarray) -> None:
        """Add those on the controls."""
        if self._sum is not None:
            self._sum.weigh(weights[self._table])
            for partial in self._by_controls:
                partial.add()
            return
        for total in self._totals:
            if total.control is self._term.operand:
                total.add(weights)

    def velocity_to_controls(self, weights: np.ndarray) -> None:
        """The same for weights on the velocity. See `require_differentiable` for what it may be."""
        velocity = self._term.source.velocity
        for total in (total for total in self._totals if involves(velocity, total.control)):
            if isinstance(control := total.control, fem.Function):
                total.add(weights)
                continue
            for k, unit in enumerate(np.eye(total.share.size)):
                direction = (
                    ufl.as_tensor(unit.reshape(control.ufl_shape).tolist())
                    if control.ufl_shape
                    else 1.0
                )
                slope = directional(expand_derivatives(velocity), control, direction)
                if not isinstance(slope, ufl.classes.Zero):
                    total.share[k] += weights @ self._equation.terms.velocity(self._term, slope)


class Laws:
    """The orders and kernels that hold a control. All methods are collective.

    Attributes:
        parameters: What `Slopes` must follow for them.
    """

    def __init__(self, equation: Equation, totals: list[Total]) -> None:
        self.parameters: list[Parameter] = []
        self._chains: list[_Number | _Field] = []
        for i, term in enumerate(equation.model.structure.terms):
            law, sign = term.law, -1.0 if term.law.kind == "rl_integral" else 1.0
            if law.kernel:
                places = [(p, k) for p in law.kernel.parameters for k in range(present(p).size)]
                for index, (given, entry) in enumerate(places):
                    held = [total for total in totals if involves(given, total.control)]
                    links = [(t, entry, lambda _: 1.0) for t in held if t.control is given]
                    if links := links or _links(given, held):
                        self.parameters.append(Parameter(i, index))
                        self._chains.append(_Number(links, sign))
            elif held := [total for total in totals if involves(law.order, total.control)]:
                self.parameters.append(Parameter(i, 0))
                if (points := equation.orders.points(term)) is None:
                    self._chains.append(_Number(_links(law.order, held), sign))
                else:
                    self._chains.append(_Field(equation, term, points, held, sign))

    def add(self, weights: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> None:
        """Add a step, at its data, given the `weights` on what each term's kernel gives."""
        for parameter, chain, slope in zip(self.parameters, self._chains, slopes, strict=True):
            chain.add(weights[parameter.term] * slope)

    def finish(self) -> None:
        """Add what is still waiting."""
        for chain in self._chains:
            if isinstance(chain, _Field):
                chain.flush()


# A total, an entry of it, and the derivative of a parameter by that entry.
_Link = tuple[Total, int, Callable[[float], Any]]


def _links(order: Any, totals: list[Total]) -> list[_Link]:
    links = []
    for total in totals:
        for k, place in enumerate(np.ndindex(total.control.ufl_shape)):
            slope = directional(order, total.control[place] if place else total.control, 1.0)
            links.append((total, k, compile_factor(slope, None, arrays=True)))
    return links


class _Number:
    """A parameter that is the same at all points."""

    def __init__(self, links: Sequence[_Link], sign: float) -> None:
        self._links, self._sign = links, sign

    def add(self, weights: np.ndarray) -> None:
        weight = self._sign * weights.sum()
        for total, entry, slope in self._links:
            total.share[entry] += weight * slope(0.0)


class _Field:
    """An order that is read at the points of a term's dofs."""

    def __init__(
        self, equation: Equation, term: Term, points: np.ndarray, totals: list[Total], sign: float
    ) -> None:
        model, self._dofs, self._sign = equation.model, Dofs(term.function.function_space), sign
        self._sum = PointSum(term.law.order, self._dofs.V.mesh, points)
        self._partials = partials(self._sum.functional, totals, model.compile_form)
        self._is_steady = model.update is None and not reads(model.t, term.law.order)
        self._waiting: np.ndarray | None = None

    def add(self, weights: np.ndarray) -> None:
        self._waiting = weights if self._waiting is None else self._waiting + weights
        if not self._is_steady:
            self.flush()

    def flush(self) -> None:
        if self._waiting is not None:
            self._sum.weigh(self._sign * self._dofs.share_out(self._waiting))
            self._waiting = None
            for partial in self._partials:
                partial.add()
