"""A Riemann-Liouville derivative whose order drifts in time, in terms that a chain can follow.

The derivative is the rate of change of a fractional integral at a fixed order, the present one. A
chain differentiates the drift of the order too, and that part is taken off again: the order's rate
of change times the integral's derivative by the order.
"""

from __future__ import annotations

from dataclasses import replace

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.factors import Kinds
from l1dolfinx.forms.memory.caputo import Law, Placeholder
from l1dolfinx.forms.memory.orders import is_continuous

_SHIFT = 2e-4  # of a central difference, which then loses about 1e-10 either way


def without_drift(
    term: Placeholder, t: fem.Constant | None, under_gradient: bool
) -> classes.Expr | None:
    """The term as an expression of new ones, if it is such a derivative and has no jump."""
    order, kinds = term.law.order, Kinds(t)
    if term.law.kind != "rl_derivative" or not isinstance(order, classes.Expr):
        return None
    if not kinds.timed(order) or any(map(kinds.timed, extract_type(order, classes.Condition))):
        return None
    time = ufl.variable(t)
    rate = expand_derivatives(ufl.diff(ufl.replace(order, {t: time}), time))
    if under_gradient and not (is_continuous(order) and is_continuous(rate)):
        return None  # UFL's gradient would miss the jumps of the rate
    whole = Placeholder(term.operand, replace(term.law, drifts=True), None)
    shift = _SHIFT * order * (1 - order)
    above, below = (
        Placeholder(term.operand, Law("rl_integral", 1 - order - step), None)
        for step in (shift, -shift)
    )
    return whole - rate / (2 * shift) * (above - below)
