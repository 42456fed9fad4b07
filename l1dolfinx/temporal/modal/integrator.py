"""Substeps from one grid time to the next, to a requested error.

Beside the solution runs a shadow: its distance from the solution that higher degrees would give.
That estimates the global error. If it ends up too large, the run is repeated more strictly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.temporal.modal.attempt import TIGHTEST, Attempt, Dynamics, retaken
from l1dolfinx.temporal.modal.control import Controller, degrees_to_compare
from l1dolfinx.temporal.modal.errors import LocalErrors, amplitude
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.modal.stops import Audit, Stop, Stops, shortest_substep
from l1dolfinx.temporal.operation import Accuracy

_JUMP = 30.0  # times the allowed error, from which on a step may have met a jump
_LOOSEST = 2e-3  # rtol, beyond which steps are too long for one more degree to show their error


class _Stuck(SolverError):
    """No substep gets past `time`."""

    def __init__(self, time: float, cause: str) -> None:
        super().__init__(
            f"no substep gets past t = {time:.8g}, where the solution blows up or the data is not "
            f"finite ({cause.partition(';')[0] or 'the error stays too large'})"
        )
        self.time = time


class Integrator:
    """Chooses and takes substeps.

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
        self._dynamics, self.stops, self._rtol, self._record = dynamics, stops, rtol, record
        floors = atol * np.sqrt(dynamics.counts)
        self._local = LocalErrors(dynamics.terms, dynamics.norms, floors, stops.singular)
        # Steps that only let a jump pass, and are too short to have an error.
        self._settling = 2 + self._local.has_waves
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
            if self._tolerance(reached) > TIGHTEST:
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
            except _Stuck as stuck:
                if end - stuck.time > doubt * min(self._rtol, _LOOSEST) * end or not doubt:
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

    def _tolerance(self, position: Position) -> float:
        """The local one. The errors of the steps add up, and their number grows as it falls."""
        return max(position.strictness * 0.35 * min(self._rtol, _LOOSEST) ** (7 / 6), TIGHTEST)

    def _cross(self, position: Position) -> Position:
        index = position.index + 1
        for stop in self.stops.between(position.time, index):
            position = self._reach(position, stop)
            if stop.jumps:
                position = position.restarted()
        errors = position.shadows[0].latest
        error = self._local.overall(position.chains[0], errors, self._rtol, position.noise)
        position = replace(position, index=index, error=error if error == error else math.inf)
        if self._summarizes:
            self.summaries[index] = position.summary()
        return position

    def _reach(self, position: Position, stop: Stop) -> Position:
        """Take substeps up to `stop`."""
        start = restart = position
        first = self._local.sizes(position.chains)[0]
        floor: Any = None  # the size of fields that are only just emerging
        suspect = -math.inf  # a jump seems to lie before this time
        data_time, audit = stop.data_time, Audit(start.time, stop.time)
        while (distance := stop.time - position.time) > 0:
            audit.note(position.time)
            controller, shortest = (
                position.controller,
                shortest_substep(position.time, self.stops.times[1]),
            )
            if controller.age == 0:
                restart = position
                controller = replace(
                    controller, step=controller.step or self._first(position, stop)
                )
            step = max(controller.fitted(distance), shortest)
            if self._dynamics.may_jump:
                step = min(step, max(self.stops.times[-1] / 50, shortest))
            lands = step > distance - shortest
            time = stop.time if lands else position.time + step
            fresh = controller.age < self._settling
            substep = Substep(time, data_time if lands else time, controller.degree, fresh)
            step, cornered = time - position.time, controller.step <= shortest

            self.tried += 1
            attempt = Attempt(self._dynamics, position, substep)
            try:
                sizes, judge = self._try(attempt, stop, wary := position.time < suspect)
            except SolverError as error:
                if error.__cause__:  # a callback of the user's has raised
                    raise
                if cornered:
                    position = self._break_through(position, first, str(error))
                else:
                    shorter = Controller(step / 1000) if fresh else controller.rejected(step, {})
                    position = replace(restart if fresh else position, controller=shorter)
                continue
            if floor is None and (sizes[0] > 10 * first)[self._local.remembered].any():
                floor = self._scout(start, stop, first)
                continue  # the equation has left this step behind
            errors = judge(0.0 if floor is None else floor)

            # The shortest step must meet only the usual tolerance, and right after a jump none.
            limit = 1 if not cornered else math.inf if controller.age < 40 else _JUMP if wary else 1
            if errors.get(attempt.stencil.degree, 0) <= limit:
                path = (attempt.substep, position.path) if self._record else None
                position = attempt.position(True, controller.accepted(step, errors), path)
                floor = None if floor is None else floor * (sizes[0] < floor)
                self.widest = max(self.widest, position.vectors)
            elif cornered:
                position = self._break_through(position, first, "")
            elif controller.age == self._settling and position is not start:
                # The unchecked steps before this one were as long, and as wrong.
                factor = min(0.1 / errors[1], 0.1) if errors[1] < 100 else 1e-3
                position = replace(restart, controller=Controller(step * factor))
            else:
                position = replace(position, controller=controller.rejected(step, errors))
                if errors[attempt.stencil.degree] > _JUMP:
                    suspect = time
                if self._dynamics.may_jump:
                    # The data may jump at the stop itself, which must not count before it.
                    data_time = min(data_time, stop.time - 4 * math.ulp(stop.time))
        return position

    def _first(self, position: Position, stop: Stop) -> float:
        """A step too short to matter. A wave's velocity would drown in the rounding of that."""
        tolerance = self._tolerance(position)
        share = 0.01 * (math.sqrt(tolerance) if self._local.has_waves else tolerance)
        return share * _time_left(position, stop)

    def _try(self, attempt: Attempt, stop: Stop, suspect: bool) -> tuple[np.ndarray, Any]:
        """Solve a substep. Returns its sizes, and a function from a floor on them to its errors.

        Where a jump is `suspect`ed, no estimate can tell what the step leaves behind, so it must
        be far more exact than others, and in itself.
        """
        position, local, step = attempt.start, self._local, attempt.stencil.step
        tolerance = max(self._tolerance(position) / (_JUMP if suspect else 1), TIGHTEST)
        left = max(_time_left(position, stop), step)
        rules = attempt.kernel_rules()
        reaches = local.reaches(rules, step if suspect else left)
        relative = local.accuracy(tolerance, reaches, step / left)
        absolute = relative * local.atol / self._rtol
        if self._record:
            attempt.substep = replace(attempt.substep, slack=relative)
        if position.controller.rejections > 1:
            # The error may be rounding, which shows only in a solve that goes as far as it can.
            relative, absolute = np.where(local.remembered[: local.fields], 0.0, relative), 0.0
        attempt.solve(Accuracy(relative, absolute, attempt.substep.fresh))
        sizes = local.sizes(attempt.chains, differences=True)
        if not np.isfinite(sizes).all():
            raise SolverError("the solution is not finite")

        def judge(floor: Any) -> dict[int, float]:
            degrees = degrees_to_compare(attempt.stencil.degree, len(attempt.stencil.spans))
            if not degrees:
                return {}
            scale = np.maximum(amplitude(sizes), floor)
            allowed = local.allowed(tolerance, tolerance / self._rtol, scale, attempt.noise)
            with np.errstate(over="ignore"):
                shares = local.shares(
                    attempt.chains, attempt.instant, rules, reaches, left, sizes, allowed
                )
            if self._dynamics.may_jump and not suspect:
                # A change that nothing foretold may be a jump, however little it seems to matter.
                change, surprises = sizes[1], sizes[1 + attempt.stencil.degree :][:2]
                sudden = (np.abs(surprises - change) < 0.2 * change).all(axis=0)
                sudden &= surprises[0] > 10 * allowed
                shares += 2 * _JUMP * (sudden & local.remembered).any()
            return {degree: min(float(shares[degree - 1]), 1e30) for degree in degrees}

        return sizes, judge

    def _scout(self, start: Position, stop: Stop, first: np.ndarray) -> Any:
        """A part of the coming size of what grows from almost nothing, from a few long steps.

        Relative to its own size, such a field would need short steps all the way up.
        """
        position, ahead = start, np.zeros_like(first)
        inner = [start.time + share * (stop.time - start.time) for share in (0.38, 0.71)]
        for time, data_time in [*zip(inner, inner, strict=True), (stop.time, stop.data_time)]:
            if position.time < time:
                self.tried += 1
                attempt = Attempt(self._dynamics, position, Substep(time, data_time, 1, True))
                try:
                    attempt.solve(Accuracy(1e-2))
                except SolverError:
                    break
                position = attempt.position(estimate=False)
                ahead = np.maximum(ahead, self._local.sizes(position.chains)[0])
        return np.where(ahead > 1e3 * first, 0.03 * ahead, 0.0)

    def _break_through(self, position: Position, first: np.ndarray, failure: str) -> Position:
        """Even the shortest step fails: take that for a jump, unless the solution is blowing up."""
        sizes = self._local.sizes(position.chains, differences=position.time > 0)
        racing = position.time > 0 and (sizes[1] > 1e-4 * sizes[0]) & (sizes[0] > 1.2 * first)
        if np.any(racing & self._local.remembered) or position.controller.age < self._settling:
            raise _Stuck(position.time, failure)
        return position.restarted()


def _time_left(position: Position, stop: Stop) -> float:
    """The time over which errors can fade. What a pulse leaves behind fades just as they do."""
    return min(stop.time - position.time, position.time - position.jumps[0])
