"""Substeps from one stop to the next, each within its local tolerance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.temporal.modal.attempt import TIGHTEST, Attempt, Dynamics
from l1dolfinx.temporal.modal.control import Controller, degrees_to_compare
from l1dolfinx.temporal.modal.errors import LocalErrors, amplitude
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.modal.stops import Audit, Stop, shortest_substep
from l1dolfinx.temporal.operation import Accuracy

_JUMP = 30.0  # times the allowed error, from which on a step may have met a jump
LOOSEST = 2e-3  # rtol, beyond which steps are too long for one more degree to show their error


class Stuck(SolverError):
    """No substep gets past `time`."""

    def __init__(self, time: float, cause: str) -> None:
        super().__init__(
            f"no substep gets past t = {time:.8g}, where the solution blows up or the data is not "
            f"finite ({cause.partition(';')[0] or 'the error stays too large'})"
        )
        self.time = time


@dataclass(frozen=True)
class Task:
    """What all legs of a run share.

    Attributes:
        records: Whether positions keep the substeps that have led to them.
        first: The first grid time after 0.
        horizon: The last.
    """

    dynamics: Dynamics
    local: LocalErrors
    rtol: float
    records: bool
    first: float
    horizon: float

    def tolerance(self, position: Position) -> float:
        """The local one. The errors of the steps add up, and their number grows as it falls."""
        return max(position.strictness * 0.35 * min(self.rtol, LOOSEST) ** (7 / 6), TIGHTEST)


class Leg:
    """The way from a position to a stop.

    Attributes:
        tried: The number of substeps so far, the rejected ones included.
        widest: The most vectors that a position has held.
    """

    def __init__(self, task: Task, start: Position, stop: Stop) -> None:
        self._task, self._local, self._start, self._stop = task, task.local, start, stop
        self._restart, self._data_time = start, stop.data_time
        self._first_sizes = task.local.sizes(start.chains)[0]
        self._floor: Any = None  # the size of fields that are only just emerging
        self._suspect = -math.inf  # a jump seems to lie before this time
        # Steps that only let a jump pass, and are too short to have an error.
        self._settling = 2 + task.local.has_waves
        self.tried = self.widest = 0

    def finish(self) -> Position:
        """The position at the stop."""
        position, audit = self._start, Audit(self._start.time, self._stop.time)
        while position.time < self._stop.time:
            audit.note(position.time)
            position = self._try(position)
        return position

    def _try(self, position: Position) -> Position:
        """One substep. Returns where to go on from, which is no further if it was rejected."""
        controller, shortest = (
            position.controller,
            shortest_substep(position.time, self._task.first),
        )
        if controller.age == 0:
            self._restart = position
            controller = replace(controller, step=controller.step or self._first_step(position))
        substep = self._propose(position, controller, shortest)
        attempt, self.tried = Attempt(self._task.dynamics, position, substep), self.tried + 1
        step, cornered = substep.time - position.time, controller.step <= shortest
        try:
            sizes, judge = self._solve(attempt, wary := position.time < self._suspect)
        except SolverError as error:
            if error.__cause__:  # a callback of the user's has raised
                raise
            if cornered:
                return self._break_through(position, str(error))
            if substep.fresh:
                return replace(self._restart, controller=Controller(step / 1000))
            return replace(position, controller=controller.rejected(step, {}))
        if (
            self._floor is None
            and (sizes[0] > 10 * self._first_sizes)[self._local.remembered].any()
        ):
            self._floor = self._scout()
            return position  # the equation has left this step behind
        errors = judge(0.0 if self._floor is None else self._floor)
        # The shortest step must meet only the usual tolerance, and right after a jump none.
        limit = 1 if not cornered else math.inf if controller.age < 40 else _JUMP if wary else 1
        if errors.get(attempt.stencil.degree, 0) <= limit:
            return self._accept(attempt, controller.accepted(step, errors), sizes[0])
        if cornered:
            return self._break_through(position, "")
        return self._reject(attempt, controller, errors)

    def _propose(self, position: Position, controller: Controller, shortest: float) -> Substep:
        distance = self._stop.time - position.time
        step = max(controller.fitted(distance), shortest)
        if self._task.dynamics.may_jump:
            step = min(step, max(self._task.horizon / 50, shortest))
        times = (position.time + step,) * 2
        if step > distance - shortest:
            times = self._stop.time, self._data_time
        return Substep(*times, controller.degree, controller.age < self._settling)

    def _accept(self, attempt: Attempt, controller: Controller, sizes: np.ndarray) -> Position:
        path = (attempt.substep, attempt.start.path) if self._task.records else None
        position = attempt.position(True, controller, path)
        if self._floor is not None:
            self._floor = self._floor * (sizes < self._floor)
        self.widest = max(self.widest, position.vectors)
        return position

    def _reject(
        self, attempt: Attempt, controller: Controller, errors: dict[int, float]
    ) -> Position:
        position, step = attempt.start, attempt.stencil.step
        if controller.age == self._settling and position is not self._start:
            # The unchecked steps before this one were as long, and as wrong.
            factor = min(0.1 / errors[1], 0.1) if errors[1] < 100 else 1e-3
            return replace(self._restart, controller=Controller(step * factor))
        if errors[attempt.stencil.degree] > _JUMP:
            self._suspect = attempt.substep.time
        if self._task.dynamics.may_jump:
            # The data may jump at the stop itself, which must not count before it.
            self._data_time = min(self._data_time, self._stop.time - 4 * math.ulp(self._stop.time))
        return replace(position, controller=controller.rejected(step, errors))

    def _first_step(self, position: Position) -> float:
        """A step too short to matter. A wave's velocity would drown in the rounding of that."""
        tolerance = self._task.tolerance(position)
        share = 0.01 * (math.sqrt(tolerance) if self._local.has_waves else tolerance)
        return share * self._time_left(position)

    def _time_left(self, position: Position) -> float:
        """The time over which errors can fade. What a pulse leaves behind fades as they do."""
        return min(self._stop.time - position.time, position.time - position.jumps[0])

    def _solve(self, attempt: Attempt, suspect: bool) -> tuple[np.ndarray, Any]:
        """Solve a substep. Returns its sizes, and a function from a floor on them to its errors.

        Where a jump is `suspect`ed, no estimate can tell what the step leaves behind, so it must
        be far more exact than others, and in itself.
        """
        position, task, local, step = attempt.start, self._task, self._local, attempt.stencil.step
        tolerance = max(task.tolerance(position) / (_JUMP if suspect else 1), TIGHTEST)
        left = max(self._time_left(position), step)
        rules = attempt.kernel_rules()
        reaches = local.reaches(rules, step if suspect else left)
        relative = local.accuracy(tolerance, reaches, step / left)
        absolute = relative * local.atol / task.rtol
        if task.records:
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
            allowed = local.allowed(tolerance, tolerance / task.rtol, scale, attempt.noise)
            with np.errstate(over="ignore"):
                shares = local.shares(
                    attempt.chains, attempt.instant, rules, reaches, left, sizes, allowed
                )
            if task.dynamics.may_jump and not suspect:
                # A change that nothing foretold may be a jump, however little it seems to matter.
                change, surprises = sizes[1], sizes[1 + attempt.stencil.degree :][:2]
                sudden = (np.abs(surprises - change) < 0.2 * change).all(axis=0)
                sudden &= surprises[0] > 10 * allowed
                shares += 2 * _JUMP * (sudden & local.remembered).any()
            return {degree: min(float(shares[degree - 1]), 1e30) for degree in degrees}

        return sizes, judge

    def _scout(self) -> np.ndarray:
        """A part of the coming size of what grows from almost nothing, from a few long steps.

        Relative to its own size, such a field would need short steps all the way up.
        """
        position, stop, ahead = self._start, self._stop, np.zeros_like(self._first_sizes)
        inner = [position.time + share * (stop.time - position.time) for share in (0.38, 0.71)]
        for time, data_time in [*zip(inner, inner, strict=True), (stop.time, stop.data_time)]:
            if position.time < time:
                self.tried += 1
                attempt = Attempt(self._task.dynamics, position, Substep(time, data_time, 1, True))
                try:
                    attempt.solve(Accuracy(1e-2))
                except SolverError:
                    break
                position = attempt.position(estimate=False)
                ahead = np.maximum(ahead, self._local.sizes(position.chains)[0])
        return np.where(ahead > 1e3 * self._first_sizes, 0.03 * ahead, 0.0)

    def _break_through(self, position: Position, failure: str) -> Position:
        """Even the shortest step fails: take that for a jump, unless the solution is blowing up."""
        sizes = self._local.sizes(position.chains, differences=position.time > 0)
        grown = sizes[0] > 1.2 * self._first_sizes
        racing = position.time > 0 and (sizes[1] > 1e-4 * sizes[0]) & grown
        if np.any(racing & self._local.remembered) or position.controller.age < self._settling:
            raise Stuck(position.time, failure)
        return position.restarted()
