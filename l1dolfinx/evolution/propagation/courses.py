"""The run of the small system, on a fixed grid or with chosen steps, and its past at any time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from l1dolfinx.evolution.method import ChosenPast, FixedPast
from l1dolfinx.evolution.opening import at_grid_time
from l1dolfinx.evolution.propagation.plan import Plan
from l1dolfinx.evolution.propagation.small.reduced import Reduced, shared
from l1dolfinx.evolution.propagation.small.substeps import SmallEquation
from l1dolfinx.evolution.propagation.small.trajectory import on_grid
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import together
from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.history import Derivative, Snapshot
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.operation import Operation, require_same_modes
from l1dolfinx.temporal.schemes.scheme import Scheme

Lift = Callable[[np.ndarray], np.ndarray]


class Course(Protocol):
    """A whole run in the coordinates of one basis.

    A step costs little more for two small systems, so an `other` may go along for `again`.

    Attributes:
        rows: The solution at each grid time.
        errors: With `rtol`, its estimated error there.
        substeps: With `rtol`, those that it took to find it.
        schedule: With `rtol`, those that lead to it.
    """

    rows: np.ndarray
    errors: np.ndarray | None
    substeps: int
    schedule: Sequence[Substep]

    def again(self, reduced: Reduced) -> np.ndarray:
        """The `rows` of the same steps in another basis."""

    def require_continuable(self, operations: tuple[Operation, ...]) -> None:
        """Refuse parameters that its past cannot serve."""

    def terms(self, index: int) -> list[np.ndarray]:
        """The memory terms at a grid time."""

    def past(self, index: int, lift: Lift) -> FixedPast | ChosenPast:
        """What stepping would have kept by then."""


class FixedCourse:
    """A `Course` on the grid."""

    errors: np.ndarray | None = None
    substeps = 0
    schedule: Sequence[Substep] = ()

    def __init__(
        self, scene: Scene, plan: Plan, reduced: Reduced, other: Reduced | None = None
    ) -> None:
        self.recipe, self._plan = scene.discretization(plan.operations), plan
        self._scene, self._comm, self._tolerance = scene, scene.comm, scene.request.tolerance
        # Series and factorizations would gain nothing from going together.
        self._other = other if self.recipe.grid.is_uniform and not plan.ratios else None
        rows = self._run(reduced.beside(self._other))
        self._kept, self._other_rows = reduced.split(rows)
        self.rows = self._shown(self._kept.copy() if self.recipe.correction else self._kept)
        self._histories: list[Derivative] = []
        self._index, self._recent = 0, [np.empty(0)]

    def again(self, reduced: Reduced) -> np.ndarray:
        return self._shown(self._other_rows if reduced is self._other else self._run(reduced))

    def require_continuable(self, operations: tuple[Operation, ...]) -> None:
        self.recipe.require_continuable(self._scene.discretize(operations))

    def terms(self, index: int) -> list[np.ndarray]:
        grid, schemes = self.recipe.grid, self.recipe.weighers
        if abs(index - self._index) < 64 or not all(isinstance(s, Scheme) for s in schemes):
            self._catch_up(index)
            return at_grid_time(self.recipe, index, self._recent)
        j, increments = np.arange(1, index + 1), np.diff(self._kept[: index + 1], axis=0)
        lags = elapsed(grid, index, j), elapsed(grid, j, j - 1)
        return [scheme.weights(*lags) @ increments for scheme in schemes]  # type: ignore[union-attr]

    def past(self, index: int, lift: Lift) -> FixedPast:
        self._catch_up(index)
        with together(self._comm):
            small = [history.snapshot() for history in self._histories]
            snapshots = [Snapshot(part.counters, list(map(lift, part.blocks))) for part in small]
            recent = list(map(lift, self._recent))
        return FixedPast(self.recipe.plans, snapshots, lift(self._kept[index]), recent)

    def _run(self, reduced: Reduced) -> np.ndarray:
        ratios = self._plan.ratios
        shift = float(np.dot(ratios, self._plan.shifts[0])) if ratios else 0.0
        return shared(
            self._comm, lambda: on_grid(reduced, self.recipe, ratios, shift, self._tolerance)
        )

    def _shown(self, rows: np.ndarray) -> np.ndarray:
        rows[1, 0] = 0  # u shows the Dirichlet data as it is given
        return rows

    def _catch_up(self, index: int) -> None:
        if not self._histories or index < self._index:
            self._histories = self.recipe.start([self._kept[0]] * len(self.recipe.operations))
            self._index = 0
        for n in range(self._index + 1, index + 1):
            row = self._kept[n]
            if n == index:
                self._recent = [(past.leading * row - past.sum())[None] for past in self._histories]
            for history in self._histories:
                history.append(row)
            self._index = n


class ChosenCourse:
    """A `Course` to a requested error."""

    def __init__(
        self, scene: Scene, plan: Plan, reduced: Reduced, other: Reduced | None = None
    ) -> None:
        self._scene, self._plan, self._other = scene, plan, other
        joint = reduced.beside(other)
        self._equation = SmallEquation(scene, reduced, plan.operations)
        both = SmallEquation(scene, joint, plan.operations)

        def run() -> tuple[Sequence[Substep], list[Position], int]:
            if (given := scene.request.schedule) is None:
                return both.choose()
            return given, [position.summary() for position in both.follow(given)], len(given)

        self.schedule, self._summaries, self.substeps = shared(scene.comm, run)
        self._equation.note_data(self.schedule)
        rows = np.array([joint.initial, *(item.values for item in self._summaries)])
        self.rows, self._other_rows = reduced.split(rows)
        self.errors: np.ndarray | None = np.array([0.0, *(item.error for item in self._summaries)])
        self._following: Iterator[Position] = iter(())
        self._reached: Position | None = None

    def again(self, reduced: Reduced) -> np.ndarray:
        if reduced is self._other:
            return self._other_rows
        equation = SmallEquation(self._scene, reduced, self._plan.operations)
        equation.note_data(self.schedule)
        rows = shared(self._scene.comm, lambda: [p.values for p in equation.follow(self.schedule)])
        return np.array([reduced.initial, *rows])

    def require_continuable(self, operations: tuple[Operation, ...]) -> None:
        mixtures = self._scene.mixtures(operations)
        require_same_modes(self._plan.operations, self._equation.mixtures, operations, mixtures)

    def terms(self, index: int) -> list[np.ndarray]:
        size = self.rows.shape[1]
        return [chain.value[:size] for chain in self._summaries[index - 1].chains[1:]]

    def past(self, index: int, lift: Lift) -> ChosenPast:
        if self._reached is None or self._reached.index > index:
            self._following = self._equation.follow(self.schedule, estimate=True)
            self._reached = next(self._following)
        for position in itertools.islice(self._following, index - self._reached.index):
            self._reached = position
        reached, size = self._reached, self.rows.shape[1]
        whole = replace(self._summaries[index - 1], chains=reached.chains, shadows=reached.shadows)
        rates = [mixture.rates for mixture in self._equation.mixtures]
        return ChosenPast(whole.mapped(lambda x: lift(x[..., :size])), rates, self.substeps)
