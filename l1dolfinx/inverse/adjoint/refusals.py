"""Refusing what has no derivative, or one that UFL would silently take for zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.equations.model import Model
from l1dolfinx.forms.factors import OPERATORS, TRANSPARENT
from l1dolfinx.forms.inputs import inputs_of, involves, is_part
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.inverse.adjoint.derivatives.slopes import Parameter
from l1dolfinx.inverse.controls import Control
from l1dolfinx.output.sensors import Sensor
from l1dolfinx.temporal.discretization import Discretization

_COMPARISONS = classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE
_TRIALS = 24
_SIZES = np.geomspace(1e-15, 1e15, 181) * 1.0123
_LINE = np.concatenate([-_SIZES[::-1], _SIZES])


def require_differentiable(model: Model, controls: Sequence[Control]) -> None:
    """Refuse a control in an operator, or a function that reaches a velocity by a projection."""
    fractional = model.operator and model.operator.fractional
    for control in controls:
        if fractional and any(is_part(item, control.item) for item in fractional.inputs):
            raise ValueError(
                f"{control.name} stands in operator, whose derivative is not known, so there is no "
                "gradient by it; fit needs none if all its controls are constants"
            )
        for term in model.structure.terms if control.is_field else ():
            velocity, space = term.source.velocity, term.function.function_space
            is_copied = velocity is control.item and velocity.function_space == space
            is_copied &= term.source.operand is term.operand and velocity is not model.u
            if involves(velocity, control.item) and not is_copied:
                raise ValueError(
                    f"{control.name} stands in the velocity of {term.source.name}, which has a "
                    "gradient only by constants, or by a function of its own in the space of u "
                    "that is the whole velocity of caputo(u, alpha)"
                )


def require_smooth_scheme(recipe: Discretization | None, parameters: Sequence[Parameter]) -> None:
    """Refuse an order at which a fixed grid changes from one scheme to another."""
    for parameter in parameters if recipe and recipe.is_wave else ():
        assert recipe is not None
        if (order := recipe.operations[parameter.term].order) in (1, 2):
            raise ValueError(
                f"a control sets the order alpha={order:g} in an equation with a wave, where a "
                "fixed grid has a scheme for this order alone, and so no gradient by it; move the "
                "order off that value, or use rtol"
            )


class Switches:
    """The conditions that a control can flip, by itself or through the solution.

    UFL differentiates each branch on its own, which is right only if the branches meet.
    """

    def __init__(
        self, model: Model, controls: Sequence[Control], sensors: Sequence[Sensor]
    ) -> None:
        structure, self._model, self._controls = model.structure, model, controls
        self._solved = [model.u, *(term.function for term in structure.terms)]
        places = [("the form", structure.residual), *(("a probe", s.form) for s in sensors)]
        places += [("a Dirichlet value", value) for value in model.boundary.expressions]
        for term in structure.terms:
            parts = term.operand, term.law.order, term.source.velocity
            places += [(term.source.name, part) for part in parts]
        self._found = [
            (place, expand_indices(entry))
            for place, part in places
            if isinstance(part, ufl.Form | classes.Expr) and self._comparisons(part)
            for entry in _scalars(expand_derivatives(part))
        ]

    def require_continuous(self, horizon: float) -> None:
        """Try each condition with arbitrary values, and the present ones of the constants."""
        for place, expression in self._found:
            trial = _Trial(self, self._model, horizon)
            for comparison in self._comparisons(expression):
                if trial.jumps(expression, comparison):
                    named = [c.name for c in self._controls if involves(comparison, c.item)]
                    solved = any(map(self._is_solved, inputs_of(comparison)))
                    cause = "the solution" if solved else named[0]
                    raise ValueError(
                        f"{place} jumps where the condition {comparison} flips, which depends on "
                        f"{cause}, so there is no gradient; smooth the switch, for one with "
                        "ufl.tanh, or write a kink with ufl.max_value"
                    )

    def moves(self, node: Any) -> bool:
        """Whether a node depends on a control or on the solution."""
        return any(
            self._is_solved(item) or any(is_part(item, c.item) for c in self._controls)
            for item in inputs_of(node)
        )

    def _is_solved(self, item: Any) -> bool:
        return isinstance(item, Placeholder) or any(is_part(item, own) for own in self._solved)

    def _comparisons(self, part: Any) -> list[classes.Expr]:
        nodes = [node for node in extract_type(part, classes.Condition) if self.moves(node)]
        return sorted((node for node in nodes if isinstance(node, _COMPARISONS)), key=str)


def _scalars(part: Any) -> Iterator[classes.Expr]:
    if isinstance(part, ufl.Form):
        yield from (integral.integrand() for integral in part.integrals())
    else:
        yield from (part[index] if index else part for index in np.ndindex(part.ufl_shape))


class _Trial:
    """Evaluates scalar expressions at a few arbitrary states. What it cannot evaluate is a leaf."""

    def __init__(self, switches: Switches, model: Model, horizon: float) -> None:
        self._switches, self._model, self._horizon = switches, model, horizon
        self._random = np.random.default_rng(0)
        self._leaves: dict[Any, np.ndarray] = {}

    def jumps(self, expression: classes.Expr, comparison: classes.Expr) -> bool:
        """Whether the expression jumps as some leaf moves across the comparison."""
        if isinstance(comparison, classes.EQ | classes.NE):
            return not any(map(self._switches._is_solved, inputs_of(comparison)))
        with np.errstate(all="ignore"):
            for side in (
                (None, "+", "-") if extract_type(expression, classes.Restricted) else (None,)
            ):
                seen: dict[Any, Any] = {}
                self._value(comparison, side, seen)
                leaves = [
                    key for key in seen if key in self._leaves and self._switches.moves(key[0])
                ]
                if any(self._jumps_along(expression, comparison, side, leaf) for leaf in leaves):
                    return True
        return False

    def _jumps_along(self, expression: Any, comparison: Any, side: Any, leaf: Any) -> bool:
        def at(node: Any, values: np.ndarray, side: Any = None) -> np.ndarray:
            return np.broadcast_to(self._value(node, side, {leaf: values}), (len(values), _TRIALS))

        # For each state, the first and the last place at which the condition flips.
        holds = at(comparison, _LINE[:, None], side)
        flips = holds[1:] != holds[:-1]
        places = np.array([flips.argmax(axis=0), len(flips) - 1 - flips[::-1].argmax(axis=0)])
        low, high = _LINE[places], _LINE[places + 1]
        below = at(comparison, low, side)
        for _ in range(55):
            middle = (low + high) / 2
            same = at(comparison, middle, side) == below
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        size = np.where(np.abs(low) > 1e-20, np.abs(low), 1e-6)
        far, near, nearest = (
            np.abs(at(expression, high + share * size) - at(expression, low - share * size))
            for share in (0.1, 1e-9, 1e-13)
        )
        rounding = 1e-14 * np.abs(at(expression, low)) + 1e-12 * np.nan_to_num(far)
        return bool((flips.any(axis=0) & (nearest > near / 2 + rounding)).any())

    def _value(self, node: Any, side: Any, known: dict[Any, Any]) -> Any:
        constant = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
        key = node, None if isinstance(constant, fem.Constant) else side
        if key not in known:
            if isinstance(node, classes.ScalarValue | classes.Zero):
                known[key] = np.float64(float(node))
            elif isinstance(node, TRANSPARENT):
                side = node.side() if isinstance(node, classes.Restricted) else side
                known[key] = self._value(node.ufl_operands[0], side, known)
            elif type(node) in OPERATORS and (
                not isinstance(node, _COMPARISONS) or self._switches.moves(node)
            ):
                parts = [self._value(part, side, known) for part in node.ufl_operands]
                known[key] = OPERATORS[type(node)][1](*parts)
            else:
                if key not in self._leaves:
                    self._leaves[key] = self._leaf(node, constant)
                known[key] = self._leaves[key]
        return known[key]

    def _leaf(self, node: Any, constant: Any) -> np.ndarray:
        values = self._random.uniform(size=_TRIALS)
        if isinstance(node, classes.Condition):
            return values < 0.5
        if node is self._model.t:
            return values * self._horizon
        if isinstance(constant, fem.Constant):
            value = constant.value[
                tuple(map(int, node.ufl_operands[1])) if node.ufl_operands else ()
            ]
            if value or self._model.update is None:
                return np.full(_TRIALS, value)
        # Half of the states are positive throughout, for logarithms and roots.
        values[::2] *= self._random.choice([-1, 1], values[::2].size)
        return values
