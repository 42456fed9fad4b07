"""Substeps from one grid time to the next, to a requested error.

Beside the solution runs a shadow: its distance from the solution that higher degrees would give.
That estimates the global error. If it ends up too large, the run is repeated more strictly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.temporal.modal.attempt import TIGHTEST, Dynamics, retaken
from l1dolfinx.temporal.modal.errors import LocalErrors
from l1dolfinx.temporal.modal.leg import LOOSEST, Leg, Stuck, Task
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.modal.stops import Stops


class Integrator:
    """Goes from stop to stop, and judges the error at each grid time.

    Attributes:
        tried: The number of substeps so far, the rejected and the repeated ones included.
        widest: The most vectors that a position has held.
        summaries: The position at each grid index without its past, if it `summarizes`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        stops: Stops,
        rtol: float,
        atol: float,
        record: bool = False,
        summarizes: bool = False,
    ) -> None:
        self._dynamics, self.stops, self._rtol = dynamics, stops, rtol
        floors = atol * np.sqrt(dynamics.counts)
        self._local = LocalErrors(dynamics.terms, dynamics.norms, floors, stops.singular)
        self._task = Task(dynamics, self._local, rtol, record, stops.times[1], stops.times[-1])
        self._hopeless = 0.0  # an error that a repeated run could not lower
        self.tried = self.widest = 0
        self.summaries: dict[int, Position] = {}
        self._summarizes = summarizes

    def advance(self, position: Position, anchors: Sequence[Position]) -> Position:
        """Go to the next grid time. If need be, start again from the first of the `anchors`.

        The others are later positions, before which the data may have been different. If the
        repeated run misses one of them, it goes on from there.
        """
        reached, anchor = self._first_crossing(position, anchors), anchors[0]
        # With the long steps of a loose request, the estimate can be a third of the error.
        enough = (0.9 if self._rtol <= 1e-5 else 0.6) * self._rtol
        while reached.error > max(enough, 3 * self._hopeless):
            # An error that has built up over part of the run will go on growing.
            times = self.stops.times
            done = max((reached.index - anchor.index) / (times.size - 1 - anchor.index), 0.1)
            factor = max((0.3 * done**0.5 * self._rtol / reached.error) ** 1.2, 1e-4)
            again = replace(anchor, strictness=reached.strictness * factor)
            summaries = dict(self.summaries)
            if self._task.tolerance(reached) > TIGHTEST:
                with suppress(SolverError):
                    again = self._repeat(again, reached.index, anchors[1:])
            if again.index < reached.index or not again.error < 0.7 * reached.error:
                self._hopeless, self.summaries = reached.error, summaries
                break
            reached = again
        return reached

    def follow(
        self, position: Position, schedule: Sequence[Substep], estimate: bool = False
    ) -> Iterator[Position]:
        """Take given substeps, and yield at each grid time. The shadows rest unless asked for."""
        for substep in schedule:
            index = position.index
            position = retaken(self._dynamics, position, substep, self.stops.times, estimate)
            if position.index > index:
                yield position

    def _first_crossing(self, position: Position, anchors: Sequence[Position]) -> Position:
        """A blow-up just before the grid time may be early only by the error, so try again."""
        start, index, end = position, position.index + 1, self.stops.times[position.index + 1]
        for doubt in (10, 0.2, 0):
            try:
                return self._repeat(start, index, anchors[1:])
            except Stuck as stuck:
                if end - stuck.time > doubt * min(self._rtol, LOOSEST) * end or not doubt:
                    raise SolverError(str(stuck)) from None
            start = replace(anchors[0], strictness=start.strictness / 100)
        raise AssertionError

    def _repeat(self, position: Position, index: int, anchors: Sequence[Position]) -> Position:
        while position.index < index:
            position = self._met(self._cross(position), anchors)
        return position

    def _met(self, position: Position, anchors: Sequence[Position]) -> Position:
        for anchor in anchors:
            if anchor.index == position.index:
                gap = position.values - anchor.values
                error = self._local.overall(position.chains[0], gap, self._rtol, position.noise)
                if not error <= 3 * max(anchor.error, 0.3 * self._rtol):
                    return replace(anchor, strictness=position.strictness)
        return position

    def _cross(self, position: Position) -> Position:
        index = position.index + 1
        for stop in self.stops.between(position.time, index):
            leg = Leg(self._task, position, stop)
            try:
                position = leg.finish()
            finally:
                self.tried, self.widest = self.tried + leg.tried, max(self.widest, leg.widest)
            if stop.jumps:
                position = position.restarted()
        errors = position.shadows[0].latest
        error = self._local.overall(position.chains[0], errors, self._rtol, position.noise)
        position = replace(position, index=index, error=error if error == error else math.inf)
        if self._summarizes:
            self.summaries[index] = position.summary()
        return position
