"""Points between which a function of the time is monotone, found from the inside out.

Sampling a function can miss a brief pulse. But a pulse is made by an outer function where an inner
one has a root or an extremum, so each expression inherits the points of its operands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from l1dolfinx.forms.factors import TRANSPARENT, Kinds, compile_factor

_MOST_LEVELS = 500_000
_ROUNDING = 64 * np.finfo(float).eps
# Where to sample an interval: evenly, and ever closer to its ends.
_NEAR = 2.0 ** -np.arange(4, 35, 5)
_FRACTIONS = np.sort(np.concatenate([np.arange(8) / 8, _NEAR, 1 - _NEAR]))

Function = Callable[[Any], Any]


class TooFast(ValueError):
    """A function of the time oscillates too often to be followed."""


class Pieces:
    """Analyses expressions of `t` and constants on [0, T]. The caller silences NumPy's warnings."""

    def __init__(self, t: ufl.Constant, T: float, kinds: Kinds, most: int = _MOST_LEVELS) -> None:
        self._t, self._ends, self._kinds, self._most = t, np.array([0.0, T]), kinds, most
        self._points: dict[classes.Expr, np.ndarray] = {}

    def function(self, node: classes.Expr) -> Function:
        """The node as a function of an array of times."""
        return compile_factor(node, self._t, arrays=True)

    def points(self, node: classes.Expr) -> np.ndarray:
        """Increasing times from 0 to T, with the node monotone between neighbours."""
        if node is self._t or not self._kinds.timed(node):
            return self._ends
        if node not in self._points:
            points = np.unique(np.concatenate([self._ends, *self._find(node)]))
            self._points[node] = points[(points >= 0) & (points <= self._ends[1])]
        return self._points[node]

    def switches(self, relation: Any, left: classes.Expr, right: classes.Expr) -> np.ndarray:
        """The last double before each change in the truth of `relation(left, right)`."""
        first, second = self.function(left), self.function(right)
        points = np.union1d(self.points(left), self.points(right))
        if self._kinds.timed(left) and self._kinds.timed(right):
            points = _with_extrema(lambda s: first(s) - second(s), (first, second), points)
        if relation in (np.equal, np.not_equal):
            # Equality may hold at a single double, where an inequality changes.
            for side in (np.less, np.greater):
                points = np.union1d(points, _around(self.switches(side, left, right)))
            points = points[(points >= 0) & (points <= self._ends[1])]
        truth = relation(first(points), second(points))
        changes = np.flatnonzero(truth[1:] != truth[:-1])
        return _bisect(lambda s: relation(first(s), second(s)), points, changes)

    def _find(self, node: classes.Expr) -> list[np.ndarray]:
        operands = node.ufl_operands
        if isinstance(node, TRANSPARENT):
            return [self.points(operands[0])]
        found = [self.points(operand) for operand in operands]
        timed = [operand for operand in operands if self._kinds.timed(operand)]
        if (relation := relation_of(node)) is not None:
            return [*found, _around(self.switches(*relation))]
        if isinstance(node, classes.Condition | classes.Conditional):
            return found
        if isinstance(node, classes.Sin | classes.Cos):
            return [*found, self._crests(node)]
        if isinstance(node, classes.Tan):
            return [*found, _around(self.switches(np.less, ufl.cos(operands[0]), classes.Zero()))]
        scales = isinstance(node, classes.Sum | classes.Product) or (
            isinstance(node, classes.Division) and timed[0] is operands[0]
        )
        if not scales or len(timed) > 1:
            # A root is where a power turns, a quotient has its pole or a tanh makes its step.
            found += [_around(self.switches(np.less, part, classes.Zero())) for part in timed]
        if isinstance(node, classes.Asin | classes.Acos):
            for edge in map(ufl.as_ufl, (-1.0, 1.0)):
                found.append(_around(self.switches(np.less, operands[0], edge)))
        if len(timed) > 1:
            points = np.unique(np.clip(np.concatenate(found), *self._ends))
            terms = operands if isinstance(node, classes.Sum) else (node,)
            return [_with_extrema(self.function(node), [*map(self.function, terms)], points)]
        return found

    def _crests(self, node: classes.Expr) -> np.ndarray:
        """Where a sine or cosine turns."""
        angle, points = self.function(node.ufl_operands[0]), self.points(node.ufl_operands[0])
        offset = 0.0 if isinstance(node, classes.Cos) else 0.5
        turns = np.floor(angle(points) / np.pi - offset)
        counts = np.nan_to_num(np.abs(np.diff(turns)), nan=0, posinf=np.inf)
        if counts.sum() > self._most:
            raise TooFast(
                f"{node} turns more than {self._most} times before t={self._ends[1]:g}, too often "
                "to find where the data switches; use a grid without rtol"
            )
        pieces = np.repeat(np.arange(counts.size), counts.astype(int))
        within = np.arange(pieces.size) - np.searchsorted(pieces, pieces)
        levels = (np.minimum(turns[pieces], turns[pieces + 1]) + within + 1 + offset) * np.pi
        return _bisect(lambda s: angle(s) < levels[:, None], points, pieces)


_RELATIONS: dict[type, Any] = {
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.MinValue: np.less,
    classes.MaxValue: np.less,
}


def relation_of(node: classes.Expr) -> tuple[Any, classes.Expr, classes.Expr] | None:
    """The comparison that a condition or a kink makes, with its two sides."""
    if isinstance(node, classes.Abs):
        return np.less, node.ufl_operands[0], classes.Zero()
    relation = _RELATIONS.get(type(node))
    return relation and (relation, *node.ufl_operands)


def turning_points(values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each extremum's first and last index, and 1 for a maximum or -1 for a minimum.

    Changes within the rounding of `sizes` count as none, so an extremum may be a plateau.
    """
    changes = np.diff(values)
    moves = np.flatnonzero(np.abs(changes) > _ROUNDING * np.fmin(sizes[1:], sizes[:-1]))
    signs = np.sign(changes[moves])
    turns = np.flatnonzero(signs[1:] != signs[:-1])
    return moves[turns] + 1, moves[turns + 1], signs[turns]


def _with_extrema(function: Function, terms: Any, points: np.ndarray) -> np.ndarray:
    """Add the extrema of a combination of functions that are monotone between the points."""
    samples = (points[:-1, None] + np.diff(points)[:, None] * _FRACTIONS).ravel()
    decades = points[-1] * np.geomspace(1e-30, 1, 241)
    samples = np.unique(np.concatenate([samples, points, decades]))
    sizes = sum(np.abs(term(samples)) for term in terms) + np.zeros(samples.size)
    first, last, signs = turning_points(function(samples), sizes)
    low, high, best = samples[first - 1], samples[last + 1], samples[(first + last) // 2]
    rows, fractions = np.arange(first.size), np.linspace(0, 1, 5 if first.size > 100 else 33)[:-1]
    while (high - low > 4 * np.spacing(high) + 1e-30 * points[-1]).any():
        # The best time so far is tried again, so that a narrow peak cannot be lost.
        below = low[:, None] + (best - low)[:, None] * fractions
        above = best[:, None] + (high - best)[:, None] * fractions
        trials = np.hstack([below, above, high[:, None]])
        heights = np.nan_to_num(signs[:, None] * function(trials[:, 1:-1]), nan=-np.inf)
        place = heights.argmax(axis=1)
        place[heights[rows, place] == heights[:, fractions.size - 1]] = fractions.size - 1
        low, best, high = (trials[rows, place + k] for k in range(3))
    return np.union1d(points, best)


def _bisect(truth: Function, points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """In each of the pieces, the last double with the truth value of the piece's start."""
    # Doubles that are not negative have the order of their bits, whatever their magnitude.
    low, high = (np.abs(points[pieces + k]).view(np.int64)[:, None] for k in (0, 1))
    if not pieces.size:
        return np.empty(0)
    # With few pieces, cutting each into many parts at once saves calls.
    start, parts = truth(low.view(float)), int(np.clip(1024 // pieces.size, 2, 256))
    cuts = np.arange(1, parts)
    while ((width := high - low) > 1).any():
        step = -(-width // parts)
        same = truth((low + np.minimum(step * cuts, width)).view(float)) == start
        kept = np.logical_and.accumulate(same, axis=1).sum(axis=1, keepdims=True)
        low = np.minimum(low + step * kept, np.maximum(low, high - 1))
        high = low + np.minimum(step, high - low)
    return np.asarray(low.view(float).ravel())


def _around(times: np.ndarray) -> np.ndarray:
    """Two doubles on either side of each switch: a pole's own value may belong to either side."""
    bits = times.view(np.int64)[:, None] + np.arange(-1, 3)
    return np.asarray(np.maximum(bits, 0).view(float).ravel())
