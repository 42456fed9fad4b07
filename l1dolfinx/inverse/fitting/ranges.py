"""The values that a control may take: what the problem admits, within the user's bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.factors import compile_factor
from l1dolfinx.forms.inputs import inputs_of, reads, restored
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.forms.memory.orders import is_field
from l1dolfinx.inverse.controls import Control, placeholders_of
from l1dolfinx.runtime.collective import require_agreement, together

Range = tuple[np.ndarray, np.ndarray]

_MARGIN = 1e-3  # to an end that an order may not reach


def ranges_of(scene: Scene, controls: Sequence[Control], bounds: Any) -> list[Range]:
    """The lowest and highest value for each entry of each control. Collective."""
    with together(scene.comm):
        pairs = _pairs(bounds, len(controls))
        ranges = [_given(control, pair) for control, pair in zip(controls, pairs, strict=True)]
    for control, (lower, upper) in zip(controls, ranges, strict=True):
        if not control.is_field:
            require_agreement(scene.comm, bounds=(lower.tobytes(), upper.tobytes()))
        widened = bool(((upper > 1) & np.isfinite(upper)).any())
        others = [other.item for other in controls if other is not control]
        for term in placeholders_of(scene.model):
            limits = [
                *_of_kernel(term, control),
                *_of_order(scene, term, control, others, widened),
            ]
            for entry, low, high in limits:
                lower[entry] = np.maximum(lower[entry], low)
                upper[entry] = np.minimum(upper[entry], high)
        # A start within the margin is as valid as any.
        start = control.values()
        np.minimum(lower, start, out=lower)
        np.maximum(upper, start, out=upper)
        if not control.is_field and (lower == upper).any():
            raise ValueError(
                f"bounds and its own range leave {control.name} no value but "
                f"{lower[lower == upper][0]:g}; widen the bounds, or leave it out of controls"
            )
    return ranges


def _pairs(bounds: Any, count: int) -> list[Any]:
    if bounds is None:
        return [None] * count
    if not isinstance(bounds, list | tuple | np.ndarray):
        raise TypeError(f"bounds must be a list of pairs (lower, upper), not {bounds!r}")
    if count == 1 and len(bounds) == 2 and not isinstance(bounds[0], list | tuple):
        return [bounds]
    if len(bounds) != count:
        raise ValueError(
            f"bounds must have one pair (lower, upper) for each of the {count} controls, but has "
            f"{len(bounds)} entries; write None where there is no bound"
        )
    return list(bounds)


def _given(control: Control, pair: Any) -> Range:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise ValueError(
            f"the bounds of {control.name} must be a pair (lower, upper), not {pair!r}"
        )
    start = control.values()
    lower, upper = _side(control, pair[0], -np.inf), _side(control, pair[1], np.inf)
    # Equal bounds hold a part of a field fixed.
    if (wrong := ~(lower <= upper if control.is_field else lower < upper)).any():
        raise ValueError(
            f"the bounds of {control.name} must satisfy lower < upper, but are "
            f"{lower[wrong][0]:g} and {upper[wrong][0]:g}"
        )
    if (wrong := (start < lower) | (start > upper)).any():
        raise ValueError(
            f"{control.name} starts at {start[wrong][0]:g}, outside its bounds "
            f"({lower[wrong][0]:g}, {upper[wrong][0]:g}); give it a first guess between them"
        )
    return lower, upper


def _side(control: Control, bound: Any, default: float) -> np.ndarray:
    item, size = control.item, control.values().size
    try:
        if isinstance(bound, fem.Function) and bound.function_space == item.function_space:
            return np.array(bound.x.array[:size])
        bound = bound.value if isinstance(bound, fem.Constant) else bound
        if control.is_field:
            return np.full(size, default if bound is None else float(np.asarray(bound).item()))
        values = np.asarray(default if bound is None else bound, dtype=float)
        return np.broadcast_to(values, item.value.shape).flatten()
    except (AttributeError, TypeError, ValueError):
        whole = "a function on its space" if control.is_field else "an array of its shape"
        raise TypeError(
            f"each of the bounds of {control.name} must be None, a number or {whole}, not {bound!r}"
        ) from None


def _of_kernel(term: Placeholder, control: Control) -> Iterator[tuple[Any, float, float]]:
    if kernel := term.law.kernel:
        for parameter, allowed in zip(kernel.parameters, kernel.admissible, strict=True):
            is_order = allowed.above_low and np.isfinite(allowed.high)
            ends, item = (allowed.low + _MARGIN * is_order, allowed.high), control.item
            if parameter is item:
                yield ..., *ends
            elif not item.ufl_shape and [*map(id, inputs_of(parameter))] == [id(item)]:
                value = compile_factor(parameter, None, arrays=True)
                yield (
                    ...,
                    _edge(item.value, (), value, ends, -1),
                    _edge(item.value, (), value, ends, 1),
                )


def _of_order(
    scene: Scene, term: Placeholder, control: Control, others: list, widened: bool
) -> Iterator[tuple[Any, float, float]]:
    """Limits from an order that depends on one number alone. Trials find out about the rest."""
    order, t = term.law.order, scene.model.t
    for branch in _branches(order):
        if not reads(control.item, branch) or any(reads(other, branch) for other in others):
            continue
        constant = control.item
        if control.is_field:
            if control.item.ufl_shape:
                continue
            total, count = scene.comm.allreduce(
                np.array([control.values().sum(), control.values().size])
            )
            constant = fem.Constant(control.item.function_space.mesh, total / count)
            branch = ufl.replace(branch, {control.item: constant})
        if is_field(branch, t):
            continue
        value = compile_factor(branch, None, arrays=True)
        entries = {
            tuple(map(int, node.ufl_operands[1]))
            for node in ufl.algorithms.analysis.extract_type(branch, classes.Indexed)
            if node.ufl_operands[0] is constant
        } or {()}
        if len(entries) == 1:
            entry, varies = entries.pop(), is_field(order, t)
            widened = widened and not varies
            allowed = _orders(scene, term, float(value(0.0)), widened)
            place = np.ravel_multi_index(entry, constant.value.shape) if entry else ...
            low, high = (_edge(constant.value, entry, value, allowed, way) for way in (-1, 1))
            yield place, low, high


def _branches(order: Any) -> list[Any]:
    if isinstance(order, classes.Conditional):
        return [branch for end in order.ufl_operands[1:] for branch in _branches(end)]
    return [order]


def _orders(scene: Scene, term: Placeholder, start: float, widened: bool) -> tuple[float, float]:
    if term.law.kind != "caputo":
        low, high = _MARGIN, 1 - _MARGIN
    elif start > 1:
        # An initial velocity makes the solution jump at order 1.
        low, high = _MARGIN + (term.velocity is not None), 2
    else:
        request = scene.request
        waves = request.rtol is not None or (request.scheme == "l1" and request.grid.is_uniform)
        low, high = _MARGIN, 2 if widened and waves else 1
    return min(low, start), max(high, start)


def _edge(
    array: np.ndarray, entry: tuple, order: Callable, allowed: tuple[float, float], way: int
) -> float:
    """How far an entry can go one `way` before the `order` leaves what is `allowed`."""

    def admits(value: float) -> bool:
        array[entry] = value
        return bool(allowed[0] <= order(0.0) <= allowed[1])

    inside = start = float(array[entry])
    with restored(array), np.errstate(all="ignore"):
        for distance in (abs(start) or 1.0) * 2.0 ** np.arange(-40, 60):
            if not admits(outside := start + way * distance):
                while (middle := (inside + outside) / 2) not in (inside, outside):
                    inside, outside = (middle, outside) if admits(middle) else (inside, middle)
                return inside
            inside = outside
    return way * np.inf
