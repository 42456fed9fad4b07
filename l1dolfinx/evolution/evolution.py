"""Moving a problem forward, by the propagator while that is valid and by steps otherwise."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.chosen import ChosenSteps
from l1dolfinx.evolution.fixed import FixedSteps
from l1dolfinx.evolution.method import GiveWay, Method, Pulse, State
from l1dolfinx.evolution.propagation.propagator import Decayed, Propagator
from l1dolfinx.evolution.propagation.shifted import ShiftedSolvers
from l1dolfinx.evolution.propagation.validity import require_valid
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.inputs import data_of, restored
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.interrupts import uninterrupted
from l1dolfinx.runtime.machine import threads_for
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.operation import Operation

METHODS = ("auto", "stepping", "krylov")


class Evolution:
    """The method that advances a run, and the hand-over from one to another.

    Attributes:
        method: The one in charge.
        name: That of the method that produced the latest step.
        reason: Why the propagator is not in use, if it was considered.
        recipe: The one for a fixed grid, as far as it is known.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._stepping = FixedSteps if scene.request.rtol is None else ChosenSteps
        self._recipe: Discretization | None = None
        self._solvers = ShiftedSolvers(scene)
        self._check()
        with restored(*data_of(scene.model.t)):  # until the run begins, t is the user's
            self.reset()

    @property
    def recipe(self) -> Discretization | None:
        return getattr(self.method, "recipe", None) or self._recipe

    def reset(self) -> None:
        """Go back to step 0, with whatever u holds."""
        self.restore(State(0, self.scene.values, None))

    def restore(self, state: State) -> None:
        """Continue from `state`."""
        scene = self.scene
        shown = scene.index, scene.values.copy()
        scene.show(state.index, state.values)
        try:
            if state.index and scene.equation.orders.data:
                scene.set_time(scene.time)  # `update` may be what sets an order
            self.method: Method = self._stepping(scene, state)
        except BaseException:
            scene.show(*shown)
            raise
        self.name = "krylov" if self._requested == "krylov" else "stepping"
        self._initial, self._considered = state.initial, False
        self.reason, self._warned = "", False
        scene.roots.forget()
        self._settle()
        if state.index:
            scene.has_changed()

    def is_stale(self) -> bool:
        """Whether u or any data has changed since the run has ended."""
        self._stale |= self.scene.has_changed()
        return self._stale | self.scene.differs(self._final)

    def warn_if_advanced(self, caller: str) -> None:
        """Warn if u still holds the end of a run, which `caller` will take as the initial value."""
        scene = self.scene
        if scene.index == scene.grid.steps and not scene.differs(self._final):
            warnings.warn(
                f"{caller} takes what u holds as the initial value, and that is the end of the "
                "last run; put the initial value back, or call reset() if this is meant",
                stacklevel=3,
            )

    def propagator(self) -> Propagator | None:
        """The propagator, if it can take the rest of the run."""
        with threads_for(self.scene.values.size), uninterrupted(unless_repeated=True):
            self._consider()
            if isinstance(self.method, Propagator):
                self._guarded(self.method.require_unchanged)
        return self.method if isinstance(self.method, Propagator) else None

    def advance(self, stop: int, undisturbed: bool, pulse: Pulse, show_terms: bool = True) -> None:
        """Go toward grid index `stop`, as `Method.advance` does."""
        scene, comm = self.scene, self.scene.comm
        with threads_for(scene.values.size), uninterrupted(unless_repeated=True) as signals:

            def pause(index: int) -> bool:
                if scene.model.update:
                    self.show_terms()
                return any(any_rank(comm, [pulse(index), bool(signals)]))

            if self._requested == "krylov":
                self._consider()
            try:
                if not self._guarded(self.method.advance, stop, undisturbed, pause):
                    self.method.advance(stop, False, pause)
            except BaseException:
                self.show_terms()  # Newton's method has worked in them
                raise
            self.name = self.method.name
            if show_terms or signals or scene.model.update or scene.index == scene.grid.steps:
                self._settle()
        self._warn_if_inexact()

    def show_terms(self) -> None:
        """Put the memory terms' present values in the user's placeholders."""
        self.scene.equation.terms.show(self.method.terms())

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self._solvers.destroy()
        self.scene.roots.destroy()

    @property
    def _requested(self) -> str:
        return self.scene.request.method

    def _check(self) -> None:
        """Refuse now what the first step would, as far as the data is there yet."""
        scene = self.scene
        operations: tuple[Operation, ...] = ()
        with suppress(ValueError) if scene.model.update else nullcontext():
            operations = scene.first_operations()
        if operations and scene.request.rtol is None:
            self._recipe = scene.discretization(operations)
        elif operations:
            scene.mixtures(operations)
        if self._requested == "krylov":
            try:
                require_valid(scene)
            except GiveWay as why:
                raise ValueError(
                    f'method="krylov" is not valid here: {why}; use method="stepping" or "auto"'
                ) from None

    def _settle(self) -> None:
        self.show_terms()
        if self.scene.index == self.scene.grid.steps:
            self.scene.has_changed()
            self._final: np.ndarray = self.scene.values.copy()
            self._stale: bool = False

    def _consider(self) -> None:
        scene, named = self.scene, self._requested == "krylov"
        if self._considered or self._requested == "stepping":
            return
        try:
            initial = scene.values if scene.index == 0 else self._initial
            self.method = Propagator(scene, initial, not named, self._solvers)
        except (GiveWay, SolverError) as why:
            if named and scene.index == 0 and not isinstance(why, Decayed):
                raise SolverError(
                    f'step 1 (t = {scene.grid.times[1]:.6g}): method="krylov" failed: {why}; '
                    'use method="stepping"'
                ) from None
            self._give_way(str(why))
        self._considered, self._initial = True, None

    def _guarded(self, action: Callable[..., None], *arguments: object) -> bool:
        """Call a method's `action`. If it gives way, hand over to stepping and return False."""
        try:
            action(*arguments)
        except GiveWay as why:
            state = self.method.state()
            self.method = self._stepping(self.scene, state)
            if isinstance(self.method, ChosenSteps):
                self.method.expect_jump()
            self._give_way(str(why))
            return False
        return True

    def _give_way(self, reason: str) -> None:
        self.reason = reason
        if self._requested == "krylov":
            warnings.warn(f'method="krylov" gives way to stepping: {reason}', stacklevel=6)

    def _warn_if_inexact(self) -> None:
        rtol, (error, index) = self.scene.request.rtol, self.method.worst
        if rtol is not None and error > rtol and not self._warned:
            self._warned = True
            warnings.warn(
                f"the estimated error in time is {error:.1e} at t = "
                f"{self.scene.grid.times[index]:.6g}, above rtol={rtol:g}. If data was changed "
                "between steps, ask for a smaller rtol from the start. If a field is close to zero "
                "there, give atol. Otherwise the model is unstable, or rounding allows no better, "
                "and rtol must be larger",
                stacklevel=4,
            )
