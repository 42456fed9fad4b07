"""A problem's steps or substeps one at a time, each leaving what its adjoint needs."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.fixed import FixedSteps
from l1dolfinx.evolution.method import FixedPast
from l1dolfinx.evolution.whole_equation import WholeEquation
from l1dolfinx.inverse.adjoint.derivatives.slopes import Slopes
from l1dolfinx.inverse.adjoint.guard import Data, GuardedScene
from l1dolfinx.inverse.adjoint.readings import Readings
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.modal.attempt import retaken
from l1dolfinx.temporal.modal.position import Substep
from l1dolfinx.temporal.modal.rule import FORGETS
from l1dolfinx.temporal.modal.stencil import Stencil
from l1dolfinx.temporal.operation import Operation


@dataclass(frozen=True, slots=True)
class Frame:
    """One step.

    Attributes:
        index: That of the grid time at which it ends, if it does.
        time: Where it has read its data.
        data: What `update` had set by then.
        seen: The same when the probes looked.
        values: The unknown, as the histories know it.
        terms: The raw memory terms, if they are kept.
        slopes: See `Slopes`.
        shown: The memory terms as users see them, if a probe reads any.
    """

    index: int | None
    time: float
    stencil: Stencil
    data: Data
    seen: Data
    values: np.ndarray
    terms: list[np.ndarray]
    slopes: list[np.ndarray]
    shown: Sequence[np.ndarray] = ()


class Run(ABC):
    """A `Reversible` run from what u holds. All methods are collective.

    Attributes:
        recipe: That of a fixed grid.
        operations: Those of the first step.
        initial: The initial value.
        untouched: The data before the first call of `update`.
    """

    steps: int
    saved_vectors: int
    recipe: Discretization | None = None
    operations: tuple[Operation, ...]

    def __init__(
        self, scene: GuardedScene, slopes: Slopes, keeps_terms: bool, readings: Readings
    ) -> None:
        self.scene, self._slopes, self._keeps_terms = scene, slopes, keeps_terms
        self._readings, self._taken, self._observed = readings, 0, 0
        self.initial, self.untouched = scene.values.copy(), scene.data()
        self.frame_vectors = 1 + slopes.count + scene.data_vectors
        self.frame_vectors += (keeps_terms + readings.needs_terms) * len(
            scene.model.structure.terms
        )
        self._begin()

    def step(self) -> Frame:
        """Take the next step."""
        frame = self._advance()
        self._taken += 1
        if frame.index is not None and self._readings.needs_terms:
            frame = replace(frame, shown=[term.copy() for term in self._shown_terms() or ()])
        if frame.index is not None and frame.index > self._observed:
            self._observed = frame.index
            self._readings.record(frame.index, frame.shown)
        return frame

    def save(self) -> Any:
        """The present state, for `resume`."""
        return (self._taken, self.scene.data(), *self._state()) if self._taken else None

    def resume(self, saved: Any) -> None:
        """Go back to a saved state."""
        self.scene.roots.forget()
        if saved is None:
            self._taken = 0
            self.scene.put(self.untouched)
            self.scene.show(0, self.initial)
            self._begin()
        else:
            self._taken, data, state, slopes = saved
            self.scene.put(data)
            self._slopes.resume(slopes)
            self._take_up(state)

    def _frame(
        self,
        index: int | None,
        time: float,
        stencil: Stencil,
        values: Any,
        terms: Any,
        operands: Any,
    ) -> Frame:
        data, slopes = self.scene.data(), self._slopes.step(stencil, operands)
        terms = [term.copy() for term in terms] if self._keeps_terms else []
        return Frame(index, time, stencil, data, data, values, terms, slopes)

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _advance(self) -> Frame: ...

    @abstractmethod
    def _shown_terms(self) -> list[np.ndarray] | None: ...

    @abstractmethod
    def _state(self) -> tuple[Any, Any]: ...

    @abstractmethod
    def _take_up(self, state: Any) -> None: ...


class FixedRun(Run):
    """The steps of the grid."""

    recipe: Discretization

    def _begin(self) -> None:
        scene, terms = self.scene, self.scene.equation.terms
        self.steps, self._method, self._fresh = scene.grid.steps, FixedSteps(scene), True
        if scene.equation.orders.data:
            scene.set_time(scene.grid.times.item(1))  # `update` may be what sets an order
        self.operations = scene.equation.orders.present()
        self.recipe = scene.discretization(self.operations)
        scene.put(self.untouched)
        if self._slopes.count:
            if not terms.all_on_unknown:
                scene.set_time(0.0)
            self._slopes.start(self.operations, self.recipe, terms.operands(self.initial))
            scene.put(self.untouched)
        scene.show(0, self.initial)
        self.saved_vectors = self.recipe.vectors + self._slopes.vectors + self.frame_vectors + 2

    def _advance(self) -> Frame:
        scene, n = self.scene, self._taken + 1
        self._method.advance(n, not self._fresh, lambda _: False)
        past, self._fresh = self._method.state().past, False
        assert isinstance(past, FixedPast) and past.latest is not None and past.recent
        values, operands = past.latest.copy(), []
        if self._slopes.count:
            shown, operands = scene.values.copy(), scene.equation.terms.operands(values)
            scene.show(n, shown)
        stencil = Stencil.after(None, float(elapsed(scene.grid, n, n - 1)), 1)
        terms = [rows[0] for rows in past.recent]
        return self._frame(n, scene.time, stencil, values, terms, operands)

    def _shown_terms(self) -> list[np.ndarray] | None:
        return self._method.terms()

    def _state(self) -> tuple[Any, Any]:
        return copy.deepcopy(self._method.state()), self._slopes.save()

    def _take_up(self, state: Any) -> None:
        del self._method  # its histories go before the new ones come
        self.scene.show(state.index, state.values)
        recent = copy.deepcopy(state.past.recent)
        self._method = FixedSteps(
            self.scene, replace(state, past=replace(state.past, recent=recent))
        )
        self._fresh = True


class ChosenRun(Run):
    """Substeps that were chosen before."""

    def __init__(self, schedule: Sequence[Substep], *arguments: Any) -> None:
        self._schedule, self.steps = schedule, len(schedule)
        super().__init__(*arguments)

    def _begin(self) -> None:
        self._dynamics = WholeEquation(self.scene)
        self._position = replace(self._dynamics.start(), shadows=())
        self.operations = self.scene.equation.orders.present()
        self._slopes.start(self.operations, None, [c.latest for c in self._position.chains[1:]])
        fastest = FORGETS / np.diff([0, *(substep.time for substep in self._schedule)]).min()
        modes = [int(np.sum(mixture.rates < fastest)) + 16 for mixture in self._dynamics.mixtures]
        self.saved_vectors = sum(modes) + max(modes) * self._slopes.count + self.frame_vectors + 8

    def _advance(self) -> Frame:
        scene, substep = self.scene, self._schedule[self._taken]
        n = self._position.index + 1
        try:
            position = retaken(self._dynamics, self._position, substep, scene.grid.times)
        except SolverError as error:
            raise SolverError(f"step {n} (t = {substep.time:.6g}): {error}") from error.__cause__
        self._position, stencil = position, position.chains[0].stencil
        assert stencil is not None
        terms, operands = zip(*((c.value, c.latest) for c in position.chains[1:]), strict=True)
        frame = self._frame(None, substep.data_time, stencil, position.values, terms, operands)
        if position.index < n:
            return frame
        self._dynamics.leave_at(substep.time, position.values)
        scene.show(n, position.values)
        return replace(frame, index=n, seen=scene.data())

    def _shown_terms(self) -> list[np.ndarray] | None:
        return [chain.value for chain in self._position.chains[1:]]

    def _state(self) -> tuple[Any, Any]:
        return self._position, self._slopes.save()

    def _take_up(self, state: Any) -> None:
        self._position = state
        self._dynamics.disturb()
