"""Steps on the user's grid: histories on one side, an equation on the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from l1dolfinx.equations.guess import Extrapolation
from l1dolfinx.equations.linear import LinearSteps
from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.method import FixedPast, Pulse, State
from l1dolfinx.evolution.opening import at_grid_time, open_run, residual_at_rest
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import require_finite
from l1dolfinx.runtime.interrupts import uninterrupted
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.history import Derivative, History
from l1dolfinx.temporal.operation import Accuracy, StepData


class FixedSteps:
    """A `Method` that changes no state until a step has succeeded.

    Attributes:
        recipe: That of the histories; None before the first step.
    """

    name, error, worst, substeps = "stepping", None, (0.0, 0), 0

    def __init__(self, scene: Scene, state: State | None = None) -> None:
        """Start at step 0, or take up a `state` that was reached elsewhere."""
        self._scene, self._equation, self._roots = scene, scene.equation, scene.roots
        self._linear = LinearSteps(scene.equation)
        self._accuracy = Accuracy(scene.model.settings.rtol)
        self._extrapolation = Extrapolation()
        self._prescribed = np.empty(0)  # the Dirichlet values of the latest step
        self._latest = np.empty_like(scene.values)  # the unknown, as the histories know it
        self.recipe: Discretization | None = None
        self._histories: list[Derivative] = []
        self._recent: list[np.ndarray] = []
        self._carried: np.ndarray | None = None  # the residual at time 0
        if state and state.past:
            assert isinstance(state.past, FixedPast)
            self._resume(state.past, state.index)

    @property
    def vectors(self) -> int:
        return (self.recipe.vectors if self.recipe else 0) + self._extrapolation.vectors

    def advance(self, stop: int, undisturbed: bool, pulse: Pulse) -> None:
        scene = self._scene
        for n in range(scene.index + 1, stop + 1):
            try:
                self._step(n, not undisturbed or n <= 2 or scene.model.runs_user_code)
            except SolverError as error:
                time = scene.grid.times[n]
                raise SolverError(f"step {n} (t = {time:.6g}): {error}") from error.__cause__
            if n == stop or pulse(n):
                return
            undisturbed = True

    def terms(self) -> list[np.ndarray] | None:
        index = self._scene.index
        return at_grid_time(self.recipe, index, self._recent) if self.recipe and index else None

    def schedule(self) -> tuple[()]:
        return ()

    def state(self) -> State:
        scene, recipe = self._scene, self.recipe
        if not (recipe and scene.index):
            return State(0, scene.values, None)
        snapshots = [history.snapshot() for history in self._histories]
        carried = self._carried if recipe.is_wave else None
        past = FixedPast(recipe.plans, snapshots, self._latest, self._recent, carried)
        return State(scene.index, scene.values, past)

    def _step(self, n: int, disturbed: bool) -> None:
        scene, time = self._scene, self._scene.grid.times.item(n)
        # Newton's method works in u, and `update` is free to write to it.
        shown = scene.values.copy() if disturbed else self._latest
        undo: list[Callable[[], object]] = []
        try:
            leading, sums, extra = self._prepare(n, time, disturbed, undo)
            values, operands, terms = self._solve(time, leading, sums, extra)
        except BaseException:
            for action in undo:
                action()
            scene.show(n - 1, shown)
            raise
        with uninterrupted(), self._equation.tally.timing("history"):
            for i, (history, rows) in enumerate(zip(self._histories, self._recent, strict=True)):
                if len(rows) > 1:
                    rows[1:] = rows[:-1]
                if terms:
                    rows[0] = terms[i]
                else:
                    np.multiply(leading[i], operands[i], out=rows[0])
                    rows[0] -= sums[i]
                history.append(operands[i])
            self._latest[:] = values
            self._extrapolation.record(time, values)
            if self._overshoots(n):
                values[scene.model.boundary.dofs] = scene.model.boundary.values()
            scene.show(n, values)

    def _prepare(
        self, n: int, time: float, disturbed: bool, undo: list[Callable[[], object]]
    ) -> tuple[list[Any], list[np.ndarray], np.ndarray | None]:
        """Bring the data to step `n`. Returns its leading factors, sums and extra residual."""
        scene, equation = self._scene, self._equation
        overshoot = self._open(time) if n == 1 else 0.0
        scene.set_time(time)
        self._roots.refresh(disturbed)
        if disturbed or equation.has_timed_boundary:
            self._prescribed = equation.boundary_values() + overshoot
        if disturbed or equation.orders.data:
            scene.require_frozen()
            self._follow_orders(n - 1)
        jump = self._take_in_jump(n, undo) if disturbed and scene.differs(self._latest) else None
        with equation.tally.timing("history"):
            leading = [history.leading for history in self._histories]
            sums = [history.sum() for history in self._histories]
        assert self.recipe is not None
        share = self.recipe.initial_share(n)
        extra = share * self._carried if share and self._carried is not None else None
        if jump:
            echoes = [getattr(weigher, "echo", 0.0) for weigher in self.recipe.weighers]
            parts = zip(sums, leading, echoes, jump[0], strict=True)
            sums = [known + factor * echo * change for known, factor, echo, change in parts]
            extra = jump[1] if extra is None else extra + jump[1]
        return leading, sums, extra

    def _solve(
        self, time: float, leading: list[Any], sums: list[np.ndarray], extra: np.ndarray | None
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray] | None]:
        """The unknown, the operands, and the terms unless they follow from the sums."""
        latest = self._latest

        def estimate(x: np.ndarray) -> bool:
            return self._extrapolation.estimate(time, latest, x)

        if self._roots.needs_no_iteration:
            values = self._linear.solve(leading, sums, extra, self._prescribed, estimate)
            return values, self._equation.terms.operands(values), None
        origins, guess = [history.latest for history in self._histories], np.empty(latest.size)
        known = [a * origin - b for a, origin, b in zip(leading, origins, sums, strict=True)]
        step = StepData(latest, leading, known, origins, extra)
        change = guess - latest if estimate(guess) else None
        root = self._roots.solve(step, self._prescribed, change, self._accuracy)
        terms = [a * change + b for a, change, b in zip(leading, root.changes, known, strict=True)]
        return root.values, root.operands, terms

    def _open(self, time: float) -> np.ndarray | float:
        scene = self._scene
        if self._equation.orders.data:
            scene.set_time(time)  # `update` may be what sets an order
        recipe = scene.discretization(self._equation.orders.present())
        self._histories, self._carried, overshoot = open_run(scene, recipe)
        self.recipe, self._latest[:] = recipe, scene.values
        pairs = zip(recipe.averaged, self._equation.terms.sizes, strict=True)
        self._recent = [np.zeros((3 if averaged else 1, size)) for averaged, size in pairs]
        scene.freeze()
        return overshoot

    def _resume(self, past: FixedPast, index: int) -> None:
        scene, operations = self._scene, self._equation.orders.present()
        recipe = scene.discretization(operations)
        if past.horizon and all(item.is_plain and not item.adjustable for item in operations):
            # The saved modes belong to the saved fit, whatever would be fitted today.
            recipe = replace(recipe, plans=past.plans)
        elif any(plan.amplitudes.size for plan in past.plans):
            recipe = scene.discretize(operations, memory="compressed").continuing(past.plans)
        self.recipe, self._carried = recipe, past.initial_residual
        self._histories = recipe.resume(past.snapshots, past.plans, index)
        self._latest[:] = self._histories[0].latest if past.latest is None else past.latest
        self._recent = past.recent or [
            history.derivative()[None]
            if isinstance(history, History)
            else np.full((3, self._latest.size), np.nan)
            for history in self._histories
        ]
        scene.freeze()

    def _follow_orders(self, index: int) -> None:
        """An order is taken at the present time, for the whole past."""
        old, operations = self.recipe, self._equation.orders.present()
        assert old is not None
        if all(a is b for a, b in zip(operations, old.operations, strict=True)):
            return
        memory = "compressed" if any(plan.amplitudes.size for plan in old.plans) else "full"
        new = self._scene.discretize(operations, memory=memory)
        if index:
            old.require_continuable(new)
        self._histories = new.resume(
            [past.snapshot() for past in self._histories], old.plans, index
        )
        self.recipe = new

    def _overshoots(self, index: int) -> bool:
        """Whether the histories hold corrected boundary values there, which u does not show."""
        return index == 1 and self.recipe is not None and self.recipe.correction > 0

    def _take_in_jump(
        self, n: int, undo: list[Callable[[], object]]
    ) -> tuple[list[np.ndarray], np.ndarray] | None:
        """If the user has changed u since the last step, say by a dose, so does the past.

        Returns the operands' changes and a residual, if the next step needs a correction for them.
        """
        scene, recipe, terms = self._scene, self.recipe, self._equation.terms
        assert recipe is not None
        require_finite(scene.comm, "u", scene.values)
        before, after = self._latest.copy(), scene.values.copy()
        if self._overshoots(n - 1):
            after[scene.model.boundary.dofs] = before[scene.model.boundary.dofs]
            if not scene.equation.fields.maxima(after - before).any():
                return None
        pairs = zip(terms.operands(before), terms.operands(after), strict=True)
        changes = [new - old for old, new in pairs]
        for history, change in zip(self._histories, changes, strict=True):
            history.amend(change)
            undo.append(partial(history.amend, -change))
        self._latest[:] = after
        undo.append(partial(np.copyto, self._latest, before))
        self._extrapolation.forget()
        if not (recipe.is_wave or recipe.scheme == "bdf2"):
            return None
        # The change is an initial value of its own, with its own residual to carry along.
        residual = residual_at_rest(scene, recipe, after) - residual_at_rest(scene, recipe, before)
        if not recipe.is_wave:
            return changes, recipe.correction * residual
        undo.append(partial(setattr, self, "_carried", self._carried))
        self._carried = self._carried + recipe.initial_share(n) * residual
        return None
