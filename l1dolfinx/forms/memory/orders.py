"""How an order varies: not at all, between a few values, smoothly, or in any other way."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type

from l1dolfinx.forms.factors import Kinds, compile_factor

# Each level has a history and a matrix. With more, the quadrature points are cheaper.
_MOST_LEVELS = 6

# Given the term for one order, the term for all of them.
Pieces = Callable[[Callable[[Any], classes.Expr]], classes.Expr]


class TooManyLevels(ValueError):
    """A function on cells has gained more distinct values than a form was split for."""


class Levels:
    """Constants that follow the distinct values of a function on cells. Its methods are collective.

    Attributes:
        values: One constant for each value. Spare ones repeat the first.
        matches: The same, but a spare one equals no value.
    """

    def __init__(self, function: fem.Function, count: int) -> None:
        self.function, mesh = function, function.function_space.mesh
        self.values, self.matches = ([fem.Constant(mesh, 0.0) for _ in range(count)] for _ in "ab")
        self.refresh()

    def refresh(self) -> None:
        """Take in the function's present values."""
        distinct = _distinct(self.function)
        if distinct.size > len(self.values):
            raise TooManyLevels(
                f"the order {self.function} had {len(self.values)} distinct values when the run "
                "began, and now has more; set them in `update`, or reset() first"
            )
        for k, (value, match) in enumerate(zip(self.values, self.matches, strict=True)):
            spare = k >= distinct.size
            value.value, match.value = distinct[0 if spare else k], 1e300 if spare else distinct[k]


def is_field(order: Any, t: fem.Constant | None) -> bool:
    """Whether an order is to be taken point by point, as it depends on x or t."""
    if not isinstance(order, classes.Expr):
        return callable(order)
    kinds = Kinds(t)
    return not kinds.plain(order) or kinds.timed(order)


def number(order: Any) -> float:
    """The present value of an order that is no field."""
    if isinstance(order, float):
        return order
    with np.errstate(all="ignore"):
        return float(compile_factor(order, None, arrays=True)(0.0))


def switches_in_space(order: Any) -> bool:
    """Whether an order holds a condition that may be true in some places only."""
    conditions = extract_type(order, classes.Condition) if isinstance(order, classes.Expr) else ()
    return not all(map(Kinds(None).plain, conditions))


def is_continuous(order: Any) -> bool:
    """Whether an order visibly has no jumps in space."""
    if not isinstance(order, classes.Expr):
        return False
    spaces = [f.ufl_element().sobolev_space for f in extract_coefficients(order)]
    geometry = extract_type(order, classes.GeometricQuantity)
    return (
        all(space.name == "H1" for space in spaces)
        and not switches_in_space(order)
        and all(isinstance(quantity, classes.SpatialCoordinate) for quantity in geometry)
        and not extract_type(order, classes.Derivative)
    )


def pieces(
    order: Any, t: fem.Constant | None, levels: dict[fem.Function, Levels], mesh: Any
) -> Pieces | None:
    """How to put a term together from ones of a single order each, if there are few. Collective.

    Every one of those remembers the whole domain, so a point may change from one to another.
    """
    if not isinstance(order, classes.Expr) or not is_field(order, t):
        return None
    if (branches := _branches(order, t)) is not None and branches[0] <= _MOST_LEVELS:
        return branches[1]
    functions = extract_coefficients(order)
    if len(functions) != 1 or not _is_cellwise(function := functions[0], mesh):
        return None
    if is_field(ufl.replace(order, {function: fem.Constant(mesh, 0.5)}), t):
        return None
    if function not in levels:
        count, cells = (
            _distinct(function).size,
            function.function_space.dofmap.index_map.size_global,
        )
        if not 1 < count <= min(_MOST_LEVELS, cells / 2):
            return None
        levels[function] = Levels(function, count)

    def join(term: Callable[[Any], classes.Expr]) -> classes.Expr:
        pairs = zip(levels[function].matches, levels[function].values, strict=True)
        parts = [
            ufl.conditional(ufl.eq(function, match), 1.0, 0.0)
            * term(ufl.replace(order, {function: value}))
            for match, value in pairs
        ]
        return sum(parts[1:], parts[0])

    return join


def _branches(order: classes.Expr, t: fem.Constant | None) -> tuple[int, Pieces] | None:
    """The number of branches of a conditional whose ends are single orders, and their joining."""
    if not is_field(order, t):
        number = isinstance(order, classes.RealValue | classes.Zero)
        return 1, lambda term: term(float(order) if number else order)
    conditionals = [node for node in extract_type(order, classes.Conditional) if is_field(node, t)]
    if len(conditionals) > _MOST_LEVELS or not conditionals:
        return None
    # A set has no order that all ranks share. The longest is one that no other holds.
    node = max(conditionals, key=lambda node: (len(str(node)), str(node)))
    condition, *ends = node.ufl_operands
    first, second = (_branches(ufl.replace(order, {node: end}), t) for end in ends)
    if first is None or second is None:
        return None
    return first[0] + second[0], lambda term: ufl.conditional(
        condition, first[1](term), second[1](term)
    )


def _is_cellwise(function: fem.Function, mesh: Any) -> bool:
    space = function.function_space
    whole = not space.component() and space.mesh.ufl_domain() == mesh.ufl_domain()
    return whole and not function.ufl_shape and function.ufl_element().embedded_superdegree == 0


def _distinct(function: fem.Function) -> np.ndarray:
    """The lowest distinct values on all ranks, enough to tell if they are too many."""
    space = function.function_space
    mine = np.unique(function.x.array[: space.dofmap.index_map.size_local])[: _MOST_LEVELS + 1]
    return np.unique(np.concatenate(space.mesh.comm.allgather(mine)))
