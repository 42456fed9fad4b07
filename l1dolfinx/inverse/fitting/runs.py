"""Running a problem again and again from one initial value, for trial values of its controls."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.inverse.adjoint.guard import GuardedScene
from l1dolfinx.inverse.controls import Control, evolution_for
from l1dolfinx.inverse.fitting.measurements import Series
from l1dolfinx.output.probes import Recording
from l1dolfinx.problem import FractionalProblem, evolution_of
from l1dolfinx.runtime.collective import any_rank

# What a trial may raise: a solve fails, or an order or a kernel is out of range.
FAILURES = SolverError, ValueError, ArithmeticError
# By dimension, the dofs up to which one pass over the substeps beats the propagator's several.
_SMALL = {1: 3000, 2: 500, 3: 200}


class Overwritten(Exception):
    """A run has changed a control. No other trial would help."""


@dataclass(frozen=True)
class Run:
    """A run that has come to its end.

    Attributes:
        point: The values of the controls, one after the other.
        curves: The values of each probe.
        size: The norm of those, weighted as the residuals are.
        warnings: What it would have issued. Only those of the last run matter to the user.
    """

    point: np.ndarray
    curves: list[np.ndarray]
    residuals: np.ndarray
    size: float
    warnings: list[Any]


class Runs:
    """All methods are collective. A point holds constants whole, and the owned dofs of functions.

    Attributes:
        count: The forward runs so far.
        noise: The relative error of a run that does not vary smoothly with the controls.
        failure: Why the latest trial that failed did so.
    """

    def __init__(
        self, problem: FractionalProblem, controls: Sequence[Control], data: Sequence[Series]
    ) -> None:
        self.problem, self.controls, self.data = problem, controls, data
        scene = evolution_for(problem, controls).scene
        self.comm, self.times = scene.comm, scene.grid.times
        parts = [control.values() for control in controls]
        self.start, self._ends = np.concatenate(parts), np.cumsum([part.size for part in parts])
        self._initial, self._request = problem.u.x.array.copy(), scene.request
        self.rtol, self.noise = self._request.rtol, self._request.tolerance
        work, self._method = scene.model.settings.work, self._request.method
        if self.rtol and self._method == "auto" and work.unknowns <= _SMALL[work.dimension]:
            self._method = "stepping"
        self.count, self.failure = 0, ""
        self.bar: Any = None
        self._frozen: tuple[Any, Any] = None, None  # substeps, and the switches that they land on
        self._least = np.inf

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The part of each control."""
        return np.split(point, self._ends[:-1])

    def assign(self, point: np.ndarray) -> None:
        """Give the controls these values, and `u` its initial one."""
        self.problem.u.x.array[:] = self._initial
        for control, values in zip(self.controls, self.split(point), strict=True):
            control.assign(values)

    def choose(self, point: np.ndarray, rtol: float | None = None) -> Run:
        """Run as `solve` would, or to a looser `rtol`. Trials then take the same substeps.

        That makes their differences smooth, and saves the work of choosing.
        """
        self._frozen = None, None
        if self.rtol is None:
            return self._run(point, self._solve)
        nearby = point + 5e-3 * np.where(point, point, 1) * (
            1.5 + np.cos(np.arange(point.size)) / 2
        )
        self.assign(nearby)
        moved = self._switches()
        self.assign(point)
        if moved != (switches := self._switches()):
            self.noise = self.rtol
            return self._run(point, self._solve)
        run = self._run(point, self._solve, records=True, rtol=rtol or self.rtol)
        evolution = evolution_of(self.problem)
        schedule = list(evolution.method.schedule())
        if self._update_jumps(point, nearby, [substep.data_time for substep in schedule]):
            self.noise = self.rtol
            return self._run(point, self._solve) if rtol else run
        if self._scene.roots.is_linear:
            # One solve is smooth in the controls already, and a tighter slack would ask for two.
            schedule = [replace(substep, slack=1e4 * substep.slack) for substep in schedule]
        self._frozen = schedule, switches
        # Given substeps are solved far more exactly than a small basis represents them.
        self.noise = self._request.tolerance / (100 if evolution.name == "stepping" else 1)
        return run

    def attempt(self, point: np.ndarray, action: Callable[[], object] | None = None) -> Run | None:
        """A trial, or None if it fails. An `action` must fill the probes, as `solve` does."""
        try:
            self.assign(point)
            schedule, switches = self._frozen
            serves = schedule and switches == self._switches()
            return self._run(point, action or self._solve, schedule=schedule if serves else None)
        except FAILURES as error:
            self.failure = str(error)
            return None

    @property
    def replays_exactly(self) -> bool:
        """Whether a trial at the point of `choose` would give the same, to within the noise."""
        return self._scene.roots.is_linear or not self._frozen[0]

    def leave(self, point: np.ndarray, curves: Sequence[np.ndarray] = ()) -> None:
        """Put the problem at step 0 with these controls, and the `curves` in the probes."""
        self.assign(point)
        self.problem.reset()
        for series, curve in zip(self.data, curves, strict=False):
            recording = Recording.of(series.probe)
            recording.clear()
            recording.extend(self.times.tolist(), curve)
            Recording.rewind(recording.sensor.functions)

    @property
    def _scene(self) -> Scene:
        return evolution_of(self.problem).scene

    def _switches(self) -> bytes:
        return self._scene.stops().events.tobytes()

    def _update_jumps(self, point: np.ndarray, nearby: np.ndarray, times: Sequence[float]) -> bool:
        """Whether `update` sets far different data for `nearby` constants, at one of the times."""
        scene = self._scene
        if scene.model.update is None or any(control.is_field for control in self.controls):
            return False
        arrays = GuardedScene(scene, self.controls, ()).arrays
        gaps, sizes = np.zeros((2, len(arrays)))
        with suppress(*FAILURES):
            for time in times:
                data = []
                for values in nearby, point:
                    self.assign(values)
                    scene.set_time(time)
                    data.append([array.copy() for array in arrays])
                for k, (moved, given) in enumerate(zip(*data, strict=True)):
                    gaps[k] = max(gaps[k], np.abs(moved - given).max(initial=0))
                    sizes[k] = max(sizes[k], np.abs(given).max(initial=0))
        return any_rank(self.comm, [bool((gaps > 0.1 * sizes).any())])[0]

    def _solve(self) -> None:
        self.problem.solve(probes=[series.probe for series in self.data], progress=False)

    def _run(self, point: np.ndarray, action: Callable[[], object], **changes: Any) -> Run:
        """With `changes` to the problem's request."""
        self.assign(point)
        self.problem.reset()
        for series in self.data:
            Recording.of(series.probe).clear()
        self.count += 1
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            with self._scene.requesting(method=self._method, **changes):
                action()
            self._require_untouched(point)
            curves = self.comm.bcast([series.probe.values for series in self.data])
            pairs = list(zip(self.data, curves, strict=True))
            residuals = np.concatenate([series.residuals(curve) for series, curve in pairs])
            weighted = [series.slopes(curve) * curve[series.present] for series, curve in pairs]
            misfit = float(np.sqrt(np.mean(residuals**2)))
        if not np.isfinite(misfit):
            raise SolverError("a probe's values are not finite")
        self._least = min(self._least, misfit)
        if self.bar is not None:
            self.bar.set_postfix_str(f"rms residual {self._least:.5g}", refresh=False)
            self.bar.update()
        size = float(np.linalg.norm(np.concatenate(weighted)))
        messages = {str(item.message): item.message for item in caught}
        return Run(point, curves, residuals, size, list(messages.values()))

    def _require_untouched(self, point: np.ndarray) -> None:
        for control, values in zip(self.controls, self.split(point), strict=True):
            changed = control.item is not self.problem.u and (control.values() != values).any()
            if any_rank(self.comm, [changed])[0]:
                raise Overwritten(
                    f"`update` changes {control.name} during the run, so it cannot be a control; "
                    "multiply what `update` sets by a constant of its own, and fit that"
                )
