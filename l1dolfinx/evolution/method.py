"""What every way of moving a run forward has in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from l1dolfinx.temporal.grid import TimeGrid
from l1dolfinx.temporal.history import Snapshot
from l1dolfinx.temporal.memory import MemoryPlan
from l1dolfinx.temporal.modal.position import Position, Substep

# Hears of each grid index that is reached, and says whether to stop there.
Pulse = Callable[[int], bool]


@dataclass(frozen=True)
class Request:
    """The user's choices about time, as `FractionalProblem` has them, and those of a fit.

    Attributes:
        records: Whether runs with `rtol` keep their substeps, for `Method.schedule`.
        schedule: Substeps that runs with `rtol` are to take from step 0, in place of choosing any.
    """

    grid: TimeGrid
    scheme: str
    memory: str
    method: str
    tolerance: float
    rtol: float | None
    atol: float
    records: bool = False
    schedule: Sequence[Substep] | None = None


@dataclass(frozen=True)
class FixedPast:
    """The past of a run on a fixed grid.

    Attributes:
        latest: The unknown as the histories know it, if that was kept.
        recent: For each term, rows with its raw values at the latest steps, the last one first.
        initial_residual: Only for a wave.
        horizon: Whether the plans were made for the grid of the run that takes them up.
    """

    plans: tuple[MemoryPlan, ...]
    snapshots: list[Snapshot]
    latest: np.ndarray | None
    recent: list[np.ndarray] | None
    initial_residual: np.ndarray | None = None
    horizon: bool = True


@dataclass(frozen=True)
class ChosenPast:
    """The past of a run with `rtol`.

    Attributes:
        rates: Those of each term's modes.
        substeps: Those tried so far.
        start: The position at time 0, unless the user has changed anything since.
    """

    position: Position
    rates: list[np.ndarray]
    substeps: int
    start: Position | None = None


@dataclass(frozen=True)
class State:
    """Everything that a run needs to continue. Arrays hold owned values.

    Attributes:
        past: None at step 0.
        initial: The initial value, if the propagator produced this state and could take it up.
    """

    index: int
    values: np.ndarray
    past: FixedPast | ChosenPast | None
    initial: np.ndarray | None = None


class GiveWay(Exception):
    """A method is not valid for this run, or not any more. The message says why."""


class Method(Protocol):
    """A way to advance a run. A step that fails leaves it at the last good one.

    Attributes:
        name: For `stats`.
        error: With `rtol`, the estimated error at the latest grid time.
        worst: The largest of those so far, and its grid index.
        substeps: With `rtol`, those tried so far.
    """

    name: str

    @property
    def error(self) -> float | None: ...

    @property
    def worst(self) -> tuple[float, int]: ...

    @property
    def substeps(self) -> int: ...

    @property
    def vectors(self) -> int:
        """The peak number of vectors that stand for the past."""

    def advance(self, stop: int, undisturbed: bool, pulse: Pulse) -> None:
        """Go to grid index `stop`, or at least one step toward it, and show the solution there.

        The run is `undisturbed` if no code of the user's has run since the last call.
        """

    def terms(self) -> list[np.ndarray] | None:
        """The memory terms at the latest step, or None before the first."""

    def schedule(self) -> Sequence[Substep]:
        """With `rtol`, the substeps that lead to the latest step, if the request `records` them."""

    def state(self) -> State:
        """The present state, mostly as views."""
