"""SciPy's trust region on given substeps, with as few runs for derivatives as will do."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from l1dolfinx.inverse.fitting.differences import Jacobian, forward
from l1dolfinx.inverse.fitting.penalty import Penalty
from l1dolfinx.inverse.fitting.ranges import Range
from l1dolfinx.inverse.fitting.runs import Run, Runs

_START = 0.5  # SciPy's first trust region is as large as the variables: half of their scale.


class _Arrived(Exception):
    """Ends `least_squares`, whose own tests know nothing of the noise in the data."""


class _Spent(Exception):
    """Ends it for want of trials, or where a step has failed by the fault of secants."""


class _Chart:
    """Variables of size 1 around a run: linear near 0, and logarithms far from it.

    A first guess may be off by decades, and many models fail where a constant changes its sign.
    """

    def __init__(self, jacobian: Jacobian, limits: Range) -> None:
        point, scales, width = jacobian.run.point, jacobian.scales, limits[1] - limits[0]
        # How far from 0 each stays linear: as far as it has little effect, and over a short range.
        self._linear = np.where(scales > 3 * np.abs(point), scales, np.abs(point) / 2)
        self._linear = np.where(width < 10 * np.abs(point), 3 * width, self._linear)
        self._unit = scales / np.hypot(point, self._linear)
        self._origin = np.arcsinh(point / self._linear) - self._unit * _START

    def variables(self, point: np.ndarray) -> np.ndarray:
        return np.asarray((np.arcsinh(point / self._linear) - self._origin) / self._unit)

    def point(self, variables: np.ndarray) -> np.ndarray:
        return np.asarray(self._linear * np.sinh(self._origin + variables * self._unit))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Those of the entries by their variables."""
        return np.asarray(self._unit * np.hypot(point, self._linear))


class Descent:
    """A search from a run. All methods are collective.

    Attributes:
        best: The run with the least cost so far.
        jacobian: At that run, or near it.
        path: The points of all runs that have been the best.
        failed: Whether the solve of a trial has failed.
    """

    def __init__(
        self, runs: Runs, chosen: Run, limits: Range, penalty: Penalty | None, goal: float
    ) -> None:
        self._runs, self._limits, self._penalty, self._goal = runs, limits, penalty, goal
        self.best = chosen if runs.replays_exactly else runs.attempt(chosen.point) or chosen
        self.jacobian, self.path = forward(runs, self.best, limits), [chosen.point]
        self.scales, self.failed = self.jacobian.scales, False

    @property
    def deviation(self) -> float:
        """The size of a residual."""
        return float(np.sqrt(np.mean(self.best.residuals**2)))

    def cost(self, run: Run) -> float:
        """Twice what is minimized."""
        return float(np.sum(self._all_residuals(run) ** 2))

    def minimize(self, trials: int, predicts: bool = False) -> bool:
        """Whether the search has ended by itself, and not for want of trials.

        For a caller who will run `best` again anyway, it `predicts` a short last step.
        """
        self._left, self._predicts = trials, predicts
        with suppress(_Arrived), np.errstate(all="ignore"):
            while self._left > 0:
                with suppress(_Spent):
                    if self._solve() and not self._by_secants:
                        return True
                if self.jacobian.run is not self.best:
                    self.jacobian = forward(self._runs, self.best, self._limits)
            return False
        return True

    def step(self, reach: float = 1.0) -> np.ndarray:
        """From the best run to the linear model's optimum, within a `reach` in its scales."""
        point, scales = self.best.point, self.jacobian.scales
        sides = tuple(((side - point) / scales).clip(-reach, reach) for side in self._limits)
        norm = np.sqrt(self.cost(self.best)) or 1.0
        matrix = self._with_penalty(self.jacobian.matrix) * scales / norm
        target = -self._all_residuals(self.best) / norm
        return np.asarray(optimize.lsq_linear(matrix, target, sides, "bvls", 1e-14).x * scales)

    def distance(self, reach: float = 1.0) -> float:
        """The length of that step, in standard errors or in the runs' noise."""
        change = self._with_penalty(self.jacobian.matrix) @ self.step(reach)
        gain = np.sqrt(max(-change @ (2 * self._all_residuals(self.best) + change), 0.0))
        return float(gain / (self.deviation + 100 * self._runs.noise * self.best.size or 1.0))

    def _solve(self) -> bool:
        self._chart = _Chart(self.jacobian, self._limits)
        self._unit = np.sqrt(self.cost(self.best)) or 1.0
        self._at, self._by_secants = self.best, False  # of the latest derivatives
        self._matrix = self.jacobian.matrix * self._chart.slopes(self.best.point)
        lower, upper = map(self._chart.variables, self._limits)
        result = optimize.least_squares(
            self._residuals,
            np.clip(_START, lower, upper),
            self._derivatives,
            (lower, upper),
            ftol=1e-10,
            xtol=max(self._runs.noise, 1e-10),
            gtol=None,
            max_nfev=100,
        )
        return bool(result.status > 0)

    def _all_residuals(self, run: Run) -> np.ndarray:
        extra = [self._penalty.residuals(run.point)] if self._penalty else []
        return np.concatenate([run.residuals, *extra])

    def _with_penalty(self, matrix: np.ndarray) -> np.ndarray:
        point, scales = self.best.point, self.jacobian.scales
        return (
            np.vstack([matrix, self._penalty.jacobian(point, scales)]) if self._penalty else matrix
        )

    def _residuals(self, variables: np.ndarray) -> np.ndarray:
        # SciPy moves a start off its bound, by far less than any step of a difference.
        if self.jacobian.run is self.best and np.abs(variables - _START).max() < 2e-10:
            return self._all_residuals(self.best) / self._unit
        if self._left <= 0:
            raise _Spent
        self._left -= not self._by_secants
        point = self._runs.comm.bcast(np.clip(self._chart.point(variables), *self._limits))
        run = self._runs.attempt(point)
        if run and self.cost(run) < self.cost(self.best):
            self.best = run
            self.path.append(point)
        elif run and self._by_secants:
            raise _Spent
        if run is None:
            self.failed = True
            return np.full(self._all_residuals(self.best).size, np.inf)  # SciPy backs off
        return self._all_residuals(run) / self._unit

    def _derivatives(self, variables: np.ndarray) -> np.ndarray:
        """SciPy asks only where it has just lowered the cost."""
        best, before, self._at = self.best, self._at, self.best
        slopes = self._chart.slopes(best.point)
        # Once the curves are close, a step that gains less than half has met the noise.
        share = 0.5 if self.cost(best) < (0.1 * best.size) ** 2 else 0.8
        self._by_secants = self.cost(best) < share * self.cost(before)
        if self._by_secants:
            # While the cost falls fast, Broyden's update does as well as a run for each entry.
            step = self._chart.variables(best.point) - self._chart.variables(before.point)
            surprise = best.residuals - before.residuals - self._matrix @ step
            blame = step * np.sum(self._matrix**2, axis=0)
            self._matrix += np.outer(surprise, blame / (blame @ step or np.inf))
        else:
            self._go_on()
            self._matrix = self.jacobian.matrix * slopes
        return np.asarray(self._with_penalty(self._matrix / slopes) * slopes / self._unit)

    def _go_on(self) -> None:
        """Bring `jacobian` to the best run, and end the search if that is near the optimum."""
        best, deviation = self.best, self.deviation or 1.0
        # No run is spent on a tenth of the distance by which the error in time can move it.
        goal = max(self._goal, min(0.1 * (self._runs.rtol or 0) * best.size / deviation, 0.03))

        def is_short(step: np.ndarray) -> bool:
            effect = np.linalg.norm(self.jacobian.matrix @ step) / deviation
            reach = np.abs(step / self.jacobian.scales).max()
            return bool(reach < 1e-5 or (reach < 1e-2 and effect < 30 * goal))

        moved = best.point - self.jacobian.run.point
        if moved.any() and not (is_short(moved) and self.distance() <= goal):
            self.jacobian = forward(self._runs, best, self._limits)
        if self.distance() <= goal:
            raise _Arrived
        if self._predicts and is_short(step := self._runs.comm.bcast(self.step())):
            point, change = np.clip(best.point + step, *self._limits), self.jacobian.matrix @ step
            self.best = replace(best, point=point, residuals=best.residuals + change)
            raise _Arrived
