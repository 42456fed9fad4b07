"""The times at which the data jumps or peaks, which adaptive steps must not pass over."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import has_type

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.factors import OPERATORS, TRANSPARENT, Kinds
from l1dolfinx.forms.switches.monotone import Pieces, TooFast, relation_of, turning_points

# An oscillation with more turns than this is not searched for narrow peaks.
_MOST_TURNS = 20_000
_NONLINEAR = (
    classes.MathFunction,
    classes.Power,
    classes.Division,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


@dataclass(frozen=True)
class Events:
    """Increasing times, found with the present values of the constants.

    Attributes:
        jumps: The last double before each switch of a condition, a sign or a kink. Two may be
            neighbours, as for `t < 5` and `t > 5`.
        marks: The tops of smooth pulses that are narrow beside their interval of the grid.
    """

    jumps: np.ndarray
    marks: np.ndarray


def time_events(
    expressions: Iterable[classes.Expr], t: ufl.Constant | None, times: np.ndarray
) -> Events:
    """The events in integrands and boundary values, between the first and last of `times`."""
    times, kinds = np.asarray(times, dtype=float), Kinds(t)
    nodes = list(_functions_of_time([e for e in expressions if kinds.timed(e)], kinds))
    switches = [np.empty(0)]
    peaks: list[tuple[float, float]] = []
    pieces, smooth = Pieces(t, times[-1], kinds), Pieces(t, times[-1], kinds, _MOST_TURNS)
    with np.errstate(all="ignore"):
        for node, exact in nodes:
            if exact and (relation := relation_of(node)):
                found = pieces.switches(*relation)
                # A switch at time 0 is seen a little later if a power of t underflows.
                found = found[found > 1e-15 * times[1]] if _starts_at_zero(node, pieces) else found
                switches.append(found[found > 0])
            if _may_peak(node, kinds):
                with contextlib.suppress(TooFast):
                    peaks += _narrow_peaks(smooth, node, times)
    jumps = np.unique(np.concatenate(switches))
    return Events(jumps, _distinct(peaks, np.union1d(times, jumps)))


def _starts_at_zero(node: classes.Expr, pieces: Pieces) -> bool:
    """Whether both sides of the node's comparison are 0 at time 0."""
    return not any(pieces.function(side)(np.float64(0)) for side in node.ufl_operands)


def _functions_of_time(
    stack: list[classes.Expr], kinds: Kinds
) -> Iterator[tuple[classes.Expr, bool]]:
    """The nodes that depend on t alone, and, as not exact, the parts in t of those that mix."""
    seen: set[classes.Expr] = set()
    parts: dict[classes.Expr, classes.Expr | None] = {}
    while stack:
        node = stack.pop()
        if node in seen or not kinds.timed(node):
            continue
        seen.add(node)
        if kinds.plain(node):
            yield node, True
            if isinstance(node, classes.Condition) and relation_of(node):
                continue  # what happens inside a comparison shows only through its truth
        elif isinstance(node, (*_NONLINEAR, classes.Condition)):
            if (scalar := without_tensors(node)) is not node:
                stack.append(scalar)
                if kinds.plain(scalar):
                    continue
            elif isinstance(node, _NONLINEAR) and (part := _time_part(node, kinds, parts)):
                yield part, False
        stack.extend(node.ufl_operands)


def without_tensors(node: classes.Expr) -> classes.Expr:
    """A scalar with its dot products and the like written out, so that t and x come apart."""
    tensors = (classes.IndexSum, classes.ListTensor, classes.CompoundTensorOperator)
    if node.ufl_shape or node.ufl_free_indices or has_type(node, classes.Argument):
        return node
    if not any(has_type(node, kind) for kind in tensors):
        return node
    return expand_indices(expand_derivatives(node))


def _time_part(
    node: classes.Expr, kinds: Kinds, parts: dict[classes.Expr, classes.Expr | None]
) -> classes.Expr | None:
    """The node with its terms and factors in space left out, or None if nothing remains."""
    if kinds.plain(node):
        return node
    if not kinds.timed(node) or not isinstance(
        node, (classes.Sum, classes.Product, *_NONLINEAR, *TRANSPARENT)
    ):
        return None
    if node not in parts:
        found = [_time_part(operand, kinds, parts) for operand in node.ufl_operands]
        if isinstance(node, TRANSPARENT):
            parts[node] = found[0]
        elif type(node) in OPERATORS and any(p is not None and kinds.timed(p) for p in found):
            neutral = ufl.as_ufl(0.0 if isinstance(node, classes.Sum) else 1.0)
            parts[node] = node._ufl_expr_reconstruct_(*(neutral if p is None else p for p in found))
        else:
            parts[node] = None
    return parts[node]


def _may_peak(node: classes.Expr, kinds: Kinds) -> bool:
    """Scaling or shifting makes no new peak, and neither does choosing between two branches."""
    if isinstance(node, classes.Sum | classes.Product):
        return all(map(kinds.timed, node.ufl_operands))
    if isinstance(node, classes.Sin | classes.Cos):
        return not _is_linear(node.ufl_operands[0], kinds)
    return isinstance(node, _NONLINEAR) and not _is_linear(node, kinds)


def _is_linear(node: classes.Expr, kinds: Kinds) -> bool:
    timed = [operand for operand in node.ufl_operands if kinds.timed(operand)]
    if isinstance(node, classes.Product):
        linear = len(timed) == 1
    elif isinstance(node, classes.Division):
        linear = not kinds.timed(node.ufl_operands[1])
    else:
        linear = isinstance(node, (classes.Terminal, classes.Sum, *TRANSPARENT))
    return linear and all(_is_linear(operand, kinds) for operand in timed)


def _narrow_peaks(
    pieces: Pieces, node: classes.Expr, times: np.ndarray
) -> list[tuple[float, float]]:
    """The half widths and times of the extrema that are narrow beside the grid and their spacing.

    An oscillation is as wide as its spacing, and steps that resolve one period meet the next.
    """
    function, points = pieces.function(node), pieces.points(node)
    values = function(points)
    first, last, signs = turning_points(values, np.abs(values))
    if not first.size:
        return []
    middle = (first + last) // 2
    tops, heights = points[middle], values[middle]
    intervals = np.diff(times)[np.searchsorted(times, tops).clip(1, times.size - 1) - 1]
    shrink, widths = 2.0 ** -np.arange(50), np.full((2, tops.size), np.inf)
    for width, feet in zip(widths, (np.r_[0, first[:-1]], np.r_[last[1:], -1]), strict=True):
        span, half = points[feet] - tops, (heights + values[feet]) / 2
        reach = np.sign(span) * np.minimum(np.abs(span) / 5, intervals / 8)
        narrow = np.flatnonzero(signs * (function(tops + reach) - half) < 0)
        offsets = reach[narrow, None] * shrink
        fallen = (function(tops[narrow, None] + offsets) - half[narrow, None]) * signs[narrow, None]
        width[narrow] = np.where(fallen < 0, np.abs(offsets), np.inf).min(axis=1)
    width = widths.min(axis=0)
    # What falls within a few doubles is a jump or a pole, on which no step should land.
    real = np.isfinite(width) & np.isfinite(heights) & (width > 64 * np.spacing(tops))
    real &= tops > 1e-15 * times[1]
    return list(zip(width[real].tolist(), tops[real].tolist(), strict=True))


def _distinct(peaks: list[tuple[float, float]], landings: np.ndarray) -> np.ndarray:
    """The peaks' times, without those on whose top a step lands already."""
    marks: list[float] = []
    for width, top in sorted(peaks, key=lambda peak: peak[1]):
        after = np.searchsorted(landings, top)
        nearest = [*landings[max(after - 1, 0) : after + 1], *marks[-1:]]
        if min(abs(top - other) for other in nearest) > width / 8:
            marks.append(top)
    return np.array(marks)
