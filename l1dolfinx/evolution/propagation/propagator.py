"""The method that projects a whole run onto a small basis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.method import GiveWay, Pulse, State
from l1dolfinx.evolution.propagation.corrections import at_steps
from l1dolfinx.evolution.propagation.courses import ChosenCourse, Course, FixedCourse
from l1dolfinx.evolution.propagation.growth import Growth
from l1dolfinx.evolution.propagation.plan import make_plan
from l1dolfinx.evolution.propagation.projection import Projection
from l1dolfinx.evolution.propagation.responses import Responses
from l1dolfinx.evolution.propagation.shifted import ShiftedSolvers
from l1dolfinx.evolution.propagation.small.reduced import Reduced
from l1dolfinx.evolution.propagation.small.trajectory import around
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import any_rank, require_finite
from l1dolfinx.runtime.owned import load
from l1dolfinx.temporal.grid import shortest_step
from l1dolfinx.temporal.modal.position import Substep

_DECAYED = "a field is too far below its peak, or below another, for a small basis"


class Decayed(GiveWay):
    """The basis serves the solution's peak, but not its tail."""


class Propagator:
    """A `Method` that knows the solution at every step, in a small basis.

    The same steps run on the projected system, so this is the solution that stepping gives. The
    basis grows until one more stage of growth changes no field at any step by more than the
    tolerance, relative to its size there.
    """

    name = "krylov"

    def __init__(
        self, scene: Scene, initial: np.ndarray | None, compete: bool, solvers: ShiftedSolvers
    ) -> None:
        """Find the run from `initial` on, or raise `GiveWay` or `SolverError`."""
        self._scene = scene
        plan = make_plan(scene, compete)
        if initial is None:
            raise GiveWay("the run was begun by stepping")
        require_finite(scene.comm, "the initial value u", initial)
        scene.has_changed()
        scene.freeze()
        with ExitStack() as stack, scene.equation.tally.timing("krylov"), np.errstate(all="ignore"):
            self._projection = Projection(scene, plan, initial, solvers.prepare(plan, stack))
            self.course = self._converge(compete)
        self.recipe = getattr(self.course, "recipe", None)
        self._shown = scene.values.copy()
        if scene.index:
            self._require_same_run()

    @property
    def error(self) -> float | None:
        errors = self.course.errors
        return None if errors is None else float(errors[self._scene.index])

    @property
    def worst(self) -> tuple[float, int]:
        errors = np.zeros(1) if self.course.errors is None else self.course.errors
        return float(errors[: self._scene.index + 1].max()), int(errors.argmax())

    @property
    def substeps(self) -> int:
        return self.course.substeps

    @property
    def vectors(self) -> int:
        return self._projection.basis.size + 2

    def advance(self, stop: int, undisturbed: bool, pulse: Pulse) -> None:
        if not undisturbed:
            self.require_unchanged()
        with self._scene.equation.tally.timing("krylov"):
            self._shown = self._projection.lift(self.course.rows[stop])
        self._scene.show(stop, self._shown)

    def require_unchanged(self) -> None:
        """Give way if the user has changed anything that the run assumed."""
        scene = self._scene
        if scene.has_changed() | scene.differs(self._shown):
            if scene.index:
                scene.require_frozen()
                self.course.require_continuable(scene.equation.orders.present())
            raise GiveWay(f"the data changed after step {scene.index}")

    def terms(self) -> list[np.ndarray] | None:
        index = self._scene.index
        return list(map(self._projection.lift, self.course.terms(index))) if index else None

    def schedule(self) -> Sequence[Substep]:
        return self.course.schedule

    def state(self) -> State:
        index, projection = self._scene.index, self._projection
        past = self.course.past(index, projection.lift) if index else None
        return State(index, self._scene.values, past, projection.initial)

    def measure(self, affine: Callable[[], np.ndarray]) -> np.ndarray:
        """The values at every grid time of an `affine` function of u, from one per coordinate."""
        scene, rows = self._scene, self.course.rows
        peaks, shown = np.abs(rows).max(axis=0), scene.values.copy()
        try:
            load(scene.model.u, 0 * shown)
            offset, slopes = affine(), []
            for place in np.flatnonzero(peaks).tolist():
                # At its true size, a part is not lost in the rounding of the offset.
                load(scene.model.u, peaks[place] * self._projection.vector(place))
                slopes.append((affine() - offset).ravel() / peaks[place])
        finally:
            load(scene.model.u, shown)
        values = rows[:, peaks > 0] @ np.reshape(slopes, (len(slopes), offset.size))
        return np.asarray(values.reshape(-1, *offset.shape) + offset)

    def _converge(self, compete: bool) -> Course:
        scene, projection, plan = self._scene, self._projection, self._projection.plan
        basis, tolerance = projection.basis, scene.request.tolerance
        chosen = scene.request.rtol is not None
        responses = Responses(projection, 0.0 if chosen else shortest_step(scene.grid))
        growth = Growth(projection, responses, tolerance)
        # A run that takes steps is costly, so it waits for a basis that is likely to pass.
        hint, late = tolerance * (30 if plan.ratios else 1), 2 * plan.expected_size
        if chosen:
            hint, late = max(tolerance * min(plan.runs / 50, 1), 1e-13), 5 * plan.expected_size
        growth.grow(plan.expected_size // 2, 1)
        by_frequencies = not (plan.ratios or plan.power or chosen)
        course: Course | None = None
        reduced, error, rough, patience = projection.reduced(), math.inf, math.inf, 3
        runs = max(1, plan.runs / 2) if compete and chosen else math.inf
        while patience and runs >= 1 and growth.stage():
            before, reduced = reduced, self._checked(projection.reduced(), growth.is_complete)
            if growth.is_complete:
                if self._agreed(np.isfinite((course := self._course(reduced)).rows).all()):
                    return self._robust(course, reduced)
                break
            waits = course is None and basis.size < min(late, 0.8 * basis.capacity)
            if waits and self._agreed(responses.change(before, reduced) > hint):
                continue
            if course is None or chosen:  # substeps that suit one basis may be unstable in the next
                course = self._course(reduced, before)
                previous = course.again(before)
            else:
                previous, course = course.rows, self._course(reduced)
            earlier, (error, rough) = error, self._distance(reduced, course.rows, previous)
            runs -= 1
            if self._agreed(error <= tolerance):
                return self._robust(course, reduced)
            patience -= self._agreed(rough <= tolerance and error > earlier / 4)
            if by_frequencies and self._agreed(error > 100 * responses.change(before, reduced)):
                first = 1 + bool(scene.discretization(plan.operations).correction)
                if first <= scene.grid.steps:
                    growth.rounds = at_steps(projection, self._course, scene.grid.times, first)
                by_frequencies = False
        if self._agreed(rough <= tolerance):
            raise Decayed(_DECAYED)
        raise SolverError(
            f"the Krylov space reached {basis.size} vectors with an estimated error of "
            f"{error:.1e}, above tolerance={tolerance:g}"
        )

    def _course(self, reduced: Reduced, other: Reduced | None = None) -> Course:
        scene, plan = self._scene, self._projection.plan
        if scene.request.rtol is None:
            return FixedCourse(scene, plan, reduced, other)
        return ChosenCourse(scene, plan, reduced, other)

    def _robust(self, course: Course, reduced: Reduced) -> Course:
        """Refuse a tail that rounding decides, which is the same at every stage of a basis.

        The basis spreads the rounding of a peak over the domain. Advection can carry the peak away
        and leave that behind.
        """
        norms, tolerance = around(reduced.row_norms(course.rows)), self._scene.request.tolerance
        if not self._agreed(
            reduced.symmetric or (norms >= 1e-13 / tolerance * np.maximum.accumulate(norms)).all()
        ):
            error = self._distance(reduced, course.rows, course.again(reduced.rounded()))[0]
            if not self._agreed(error <= tolerance):
                raise Decayed(_DECAYED)
        return course

    def _checked(self, reduced: Reduced, complete: bool) -> Reduced:
        matrix = np.nan_to_num(reduced.matrix(self._projection.plan.shifts[0])[:, reduced.given :])
        # A basis that has stopped growing has no later stage to expose its rounding.
        if matrix.size and not self._agreed(np.linalg.cond(matrix) < (1e7 if complete else 1e14)):
            raise SolverError("the projected system is too ill-conditioned for the tolerance")
        return reduced

    def _distance(
        self, reduced: Reduced, rows: np.ndarray, other: np.ndarray
    ) -> tuple[float, float]:
        """Relative to each field at each step, and to that or 1% of the whole's peak so far."""
        change = rows.copy()
        change[:, : other.shape[1]] -= other
        changes, norms = reduced.row_norms(change), reduced.row_norms(rows)
        request, fields = self._scene.request, self._scene.equation.fields
        sizes = around(norms) + 1e-290
        if request.rtol:
            sizes += request.atol / request.rtol * np.sqrt(fields.counts)
        whole = np.hypot.reduce(norms, axis=1)
        peaks = np.maximum(whole, np.maximum.accumulate(whole) / 100) + 1e-290
        strict = np.max((changes - reduced.floors) / sizes)
        return float(strict), float(np.max(np.hypot.reduce(changes, axis=1) / peaks))

    def _agreed(self, verdict: Any) -> bool:
        """Ranks could round differently, and they must take the same way."""
        return not any_rank(self._scene.comm, [not verdict])[0]

    def _require_same_run(self) -> None:
        scene, request = self._scene, self._scene.request
        gap = self._projection.lift(self.course.rows[scene.index]) - scene.values
        error, size = scene.equation.fields.norms(gap, scene.values)
        if not (
            error <= (request.rtol or request.tolerance) * size + self._projection.floors
        ).all():
            raise GiveWay("the data differs from that of the saved run")
