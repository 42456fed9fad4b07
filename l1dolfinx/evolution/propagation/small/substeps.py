"""Chosen steps on the small system."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.propagation.small.reduced import Reduced
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.temporal.modal.chain import Chain
from l1dolfinx.temporal.modal.errors import Watched
from l1dolfinx.temporal.modal.integrator import Integrator
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.modal.rule import Mixture
from l1dolfinx.temporal.operation import Accuracy, Operation, Root, StepData


class SmallEquation:
    """The `Dynamics` of a reduced system, and runs of it."""

    may_jump = False

    def __init__(self, scene: Scene, reduced: Reduced, operations: tuple[Operation, ...]) -> None:
        """Collective."""
        self._reduced, self.norms, fields = reduced, reduced.norms, scene.equation.fields
        self.mixtures, request = scene.mixtures(operations), scene.request
        self.counts = fields.counts
        present = np.array([gram.diagonal() > 0 for gram in reduced.grams])
        present[:, : reduced.given] &= fields.count == 1
        self.terms: Sequence[Watched] = [
            Watched(item.kind, (present & mass.any(axis=0)).any(axis=1))
            for item, mass in zip(operations, reduced.masses, strict=True)
        ]
        assert request.rtol is not None
        self._integrator = Integrator(
            self, scene.stops(), request.rtol, request.atol, record=True, summarizes=True
        )
        chains = [Chain.start(reduced.initial, item.kind) for item in operations]
        self._prescribed = self._force = np.empty(0)
        self._noted: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self._start = Position.start(reduced.initial, chains)

    def choose(self) -> tuple[list[Substep], list[Position], int]:
        """The substeps, the positions at the grid times without their past, and the count tried."""
        integrator, position = self._integrator, self._start
        while position.index < integrator.stops.times.size - 1:
            position = integrator.advance(position, [self._start])
        summaries = [integrator.summaries[index] for index in range(1, position.index + 1)]
        return position.schedule(), summaries, integrator.tried

    def note_data(self, schedule: Sequence[Substep]) -> None:
        """Read the data for these substeps now, as the user may change it before they are taken."""
        reduced, times = self._reduced, np.array([substep.data_time for substep in schedule])
        data = zip(
            reduced.prescribed(times).T, (reduced.loads @ reduced.signals(times)).T, strict=True
        )
        self._noted = dict(zip(times.tolist(), data, strict=True))

    def follow(self, schedule: Sequence[Substep], estimate: bool = False) -> Iterator[Position]:
        """The positions at the grid times, for given substeps."""
        return self._integrator.follow(self._start, schedule, estimate)

    def prepare(self, time: float, expected: np.ndarray) -> Sequence[Mixture]:
        reduced = self._reduced
        self._prescribed, self._force = self._noted.get(time) or (
            reduced.prescribed(time),
            reduced.loads @ reduced.signals(time),
        )
        return self.mixtures

    def solve(self, step: StepData, guess: np.ndarray | None, accuracy: Accuracy) -> Root:
        self._matrix = self._reduced.matrix(step.leading)
        if len(self._matrix):
            self._factors = lapack.dgetrf(self._matrix[:, self._reduced.given :])[:2]
        root = self.correct(step, step.base)
        if not np.isfinite(root.values).all():
            raise SolverError("the source or the Dirichlet data is not finite")
        return root

    def correct(self, step: StepData, guess: np.ndarray) -> Root:
        reduced, given, change = self._reduced, self._reduced.given, np.empty(step.base.size)
        change[:given] = self._prescribed - step.base[:given]
        if len(self._matrix):
            residual = self._force + reduced.stiffness.dot(step.base)
            residual += self._matrix[:, :given].dot(change[:given])
            for mass, known in zip(reduced.masses, step.known, strict=True):
                residual += mass.dot(known)
            np.negative(lapack.dgetrs(*self._factors, residual)[0], out=change[given:])
        values, count = step.base + change, len(step.known)
        values[:given] = self._prescribed
        return Root(values, change, [values] * count, [change] * count, reduced.floors / 30)
