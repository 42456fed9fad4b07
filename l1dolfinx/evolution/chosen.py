"""Steps of the solver's own choice between the grid times, to a requested error."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.method import ChosenPast, Pulse, State
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.evolution.whole_equation import WholeEquation
from l1dolfinx.runtime.collective import require_finite
from l1dolfinx.temporal.modal.integrator import Integrator
from l1dolfinx.temporal.modal.position import Position, Substep


class ChosenSteps:
    """A `Method` that runs the `Integrator` on the whole equation.

    Attributes:
        position: At the latest grid time; None before the first step.
    """

    name = "stepping"

    def __init__(self, scene: Scene, state: State | None = None) -> None:
        """Start at step 0, or take up a `state` that was reached elsewhere."""
        self._scene, self.worst = scene, (0.0, 0)
        self.position: Position | None = None
        self._anchors: list[Position] = []
        self._integrator: Integrator | None = None
        self._earlier = self.vectors = 0  # the substeps of a run that this one continues
        if state and state.past:
            assert isinstance(state.past, ChosenPast)
            self._resume(state.past)

    @property
    def error(self) -> float:
        return self.position.error if self.position else 0.0

    @property
    def substeps(self) -> int:
        return self._earlier + (self._integrator.tried if self._integrator else 0)

    def advance(self, stop: int, undisturbed: bool, pulse: Pulse) -> None:
        scene = self._scene
        for n in range(scene.index + 1, stop + 1):
            shown = scene.values.copy()
            try:
                position = self._step(undisturbed)
            except BaseException as error:
                scene.show(n - 1, shown)
                if isinstance(error, SolverError):
                    time = scene.grid.times[n]
                    raise SolverError(f"step {n} (t = {time:.6g}): {error}") from error.__cause__
                raise
            self.position, self.worst = position, max(self.worst, (position.error, n))
            scene.show(n, position.values)
            if n == stop or pulse(n):
                break
            undisturbed = True
        scene.has_changed()  # whatever `update` has done is no jump

    def terms(self) -> list[np.ndarray] | None:
        position = self.position
        return (
            [chain.value for chain in position.chains[1:]] if position and position.index else None
        )

    def schedule(self) -> list[Substep]:
        return self.position.schedule() if self.position else []

    def state(self) -> State:
        scene = self._scene
        if not (self.position and scene.index):
            return State(0, scene.values, None)
        rates = [mixture.rates for mixture in self._dynamics.mixtures]
        start = None if self._anchors[0].index else self._anchors[0]
        past = ChosenPast(self.position, rates, self.substeps, start)
        return State(scene.index, scene.values, past)

    def expect_jump(self) -> None:
        """Start again here, because the data has changed."""
        if self.position:
            self._anchor_at(self.position.restarted())

    def _anchor_at(self, position: Position) -> None:
        """Go on from `position`, and repeat nothing before it."""
        self.position, self._anchors = position, [position]

    def _step(self, undisturbed: bool) -> Position:
        scene, request = self._scene, self._scene.request
        if scene.index == 0:
            self._dynamics = WholeEquation(scene)
            self._anchor_at(self._dynamics.start())
            self._integrator = None
        elif not undisturbed:
            self._take_in_changes()
        if self._integrator is None:
            assert request.rtol is not None
            arguments = scene.stops(), request.rtol, request.atol, request.records
            self._integrator = Integrator(self._dynamics, *arguments)
        assert self.position is not None
        if not undisturbed:
            self._dynamics.disturb()
        with scene.equation.tally.timing("history"):
            if request.schedule is None:
                # `update` may read Python data that has changed, which only a repeated run shows.
                seen = [self.position] * scene.model.runs_user_code
                position = self._integrator.advance(self.position, self._anchors + seen)
            else:
                first = bisect_right(request.schedule, scene.time, key=lambda substep: substep.time)
                position = next(self._integrator.follow(self.position, request.schedule[first:]))
        self._dynamics.leave_at(position.time, position.values)
        # The run holds a substep's start and end, the latest grid time, and where it would repeat.
        self.vectors = max(self.vectors, 3 * self._integrator.widest + self._anchors[-1].vectors)
        return position

    def _resume(self, past: ChosenPast) -> None:
        position, self._earlier = past.position, past.substeps
        self._dynamics = WholeEquation(self._scene)
        mixtures = self._dynamics.watch(position.values)
        self._anchor_at(position.respaced(past.rates, mixtures))
        self._anchors[:0] = [past.start] if past.start else []
        self._scene.freeze()

    def _take_in_changes(self) -> None:
        """Start again from a jump if the user has changed the data or u."""
        scene, position = self._scene, self.position
        assert position is not None
        scene.require_frozen()
        changed, jumped = scene.has_changed(), scene.differs(position.values)
        if jumped:
            require_finite(scene.comm, "u", scene.values)
            position = replace(position, chains=self._dynamics.jumped(position))
        if changed or jumped:
            # Nothing before a jump can be repeated, so an error that is building up must slow down.
            stricter = (
                position.error > 0.3 * (scene.request.rtol or 0) and position.strictness > 1e-3
            )
            position = replace(position, strictness=position.strictness * (0.3 if stricter else 1))
            self._anchor_at(position.restarted())
            if self._integrator:
                self._integrator.stops = scene.stops()
