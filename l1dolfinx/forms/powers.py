"""Fractional powers of the unknown at a front, where it is 0 and finite elements undershoot.

At 0 a root has no slope, and below 0 no value. In an operand it is continued as an odd function,
so that storage stays monotone. Elsewhere only 0 itself is mended: continuing a reaction would give
it roots that the model does not have. Wherever the power and its slope are finite, nothing changes.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from l1dolfinx.forms.dependence import at_zero, degrees
from l1dolfinx.runtime.owned import load
from l1dolfinx.space.fields import Fields

# Of a field's largest value. Next to a jump, P1 undershoots by 0.27. More than this is no
# undershoot, and is left to fail.
_UNDERSHOOT = 0.5


class Powers:
    """Rewrites powers, and follows the size of the unknown for them. Its methods are collective.

    Attributes:
        slack: How far below 0 each field may go, once a power needs that.
        found: Whether there is a power of the unknown that may be a root.
    """

    def __init__(self, u: fem.Function) -> None:
        self._u = u
        self.slack: fem.Function | None = None
        self.found = False

    def continued(self, part: Any, odd: bool = False) -> Any:
        """A form or an expression, with its derivatives expanded, that is safe at a front."""
        return map_integrands(partial(map_expr_dag, partial(self._rewritten, odd)), part)

    def follow(self, values: np.ndarray) -> None:
        """Take in the owned values of the unknown."""
        if self.slack is not None:
            sizes = _UNDERSHOOT * self._fields.maxima(values)[0]
            load(self.slack, self._fields.spread(sizes))

    def _rewritten(self, odd: bool, node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        node, u = node._ufl_expr_reconstruct_(*operands) if operands else node, self._u
        if not isinstance(node, classes.Power | classes.Sqrt):
            return node
        base, power = (*node.ufl_operands, ufl.as_ufl(0.5))[:2]
        degree, conditions = degrees(node, [u]), []
        if not degree[base] or degree.get(power):
            return node
        if not isinstance(power, classes.RealValue):
            sign = (-1.0) ** power  # NaN, unless the power is whole
            conditions = [ufl.gt(power, 0), ufl.ne(sign, sign)]
        elif float(power) < 0 or float(power).is_integer():
            return node
        self.found |= not isinstance(power, classes.RealValue) or float(power) < 1
        graded = ufl.algorithms.analysis.has_type(base, classes.Grad)
        linear = odd and degree[base] <= 1 and not graded
        if not (linear and isinstance(at_zero(base, [u]), classes.Zero)):
            return ufl.conditional(reduce(ufl.And, conditions, ufl.eq(base, 0)), 0.0, node)
        if self.slack is None:
            self.slack, self._fields = fem.Function(u.function_space), Fields(u.function_space)
        size = abs(ufl.replace(base, {u: self.slack}))
        # At 0 itself, Newton's method starts with a secant.
        secant = ufl.conditional(ufl.gt(size, 0), size, 1.0) ** (power - 1)
        below = ufl.conditional(ufl.lt(base, 0), -((-base) ** power), secant * base)
        near = reduce(ufl.And, [*conditions, ufl.ge(base, -size)], ufl.le(base, 0))
        return ufl.conditional(near, below, node)
