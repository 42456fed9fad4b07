"""The times that no substep may cross, and the progress toward them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from l1dolfinx.errors import SolverError


@dataclass(frozen=True)
class Stop:
    """A time to land on.

    Attributes:
        data_time: Where the landing step reads the data: before the jump, if there is one.
        jumps: Whether the data jumps here.
    """

    time: float
    data_time: float
    jumps: bool = False


class Stops:
    """The grid `times`, the last times before the data `jumps`, and `marks` where it peaks.

    Attributes:
        singular: Whether a source may be infinite at time 0.
    """

    def __init__(
        self,
        times: np.ndarray,
        jumps: ArrayLike = (),
        marks: ArrayLike = (),
        singular: bool = False,
    ) -> None:
        self.times, self.singular = times, singular
        self._jumps, self._marks = (np.sort(np.asarray(part, float)) for part in (jumps, marks))

    @property
    def events(self) -> np.ndarray:
        """The jumps and marks that are not at a grid time, or within rounding of one."""
        events = np.union1d(self._jumps, self._marks)
        ends = self.times.searchsorted(events).clip(1, self.times.size - 1)
        gaps = np.minimum(np.abs(self.times[ends] - events), events - self.times[ends - 1])
        apart = np.minimum(gaps, np.diff(events, prepend=0.0)) > 8 * np.spacing(events)
        return np.asarray(events[apart])

    def between(self, start: float, index: int) -> list[Stop]:
        """The stops after the time `start`, up to grid time number `index`."""
        end = float(self.times[index])
        if not (self._jumps.size or self._marks.size):
            return [Stop(end, end)]
        # A jump that only rounding parts from a grid time is meant to be at it.
        low, high, beyond = start + _blur(start), end - _blur(end), end + _blur(end)
        stops = [Stop(time, time, True) for time in _within(self._jumps, low, high)]
        stops += [Stop(time, time) for time in _within(self._marks, low, high)]
        last = _within(self._jumps, high, beyond)
        return [
            *sorted(stops, key=lambda stop: stop.time),
            Stop(end, min([end, *last]), bool(last)),
        ]


class Audit:
    """Ends a run that would need millions of substeps to reach a stop, rejecting many of them."""

    def __init__(self, start: float, stop: float) -> None:
        self._start, self._stop, self._since, self._latest = start, stop, start, -math.inf
        self._tried = self._rejected = 0

    def note(self, time: float) -> None:
        """Another substep is about to be tried from `time`."""
        self._tried, self._rejected = self._tried + 1, self._rejected + (time == self._latest)
        self._latest = time
        if self._tried == 2000:
            progress = time - self._since
            slow = progress < 0.1 * min(time - self._start, 0.1 * (self._stop - time))
            if slow and self._rejected > 300:
                raise SolverError(
                    f"the substeps are stuck near t = {time:.8g}, where the equation switches "
                    "back and forth; smooth its conditions on u, state a limit with bounds, or use "
                    "a fixed grid"
                )
            self._since, self._tried, self._rejected = time, 0, 0


def shortest_substep(time: float, first: float) -> float:
    """The shortest step from `time`, on a grid whose first step is `first`."""
    return max(2 * _blur(time), 1e-34 * first)


def _blur(time: float) -> float:
    return 8 * math.ulp(time)


def _within(times: np.ndarray, low: float, high: float) -> list[float]:
    first, last = times.searchsorted([low, high], side="right")
    return list(times[first:last].tolist())
