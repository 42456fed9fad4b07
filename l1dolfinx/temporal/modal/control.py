"""Which step and degree come next, from the local errors of the latest."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from l1dolfinx.temporal.modal.stencil import HIGHEST_DEGREE

# The largest ratio of successive steps at each degree. More would make them unstable.
_GROWTH = {1: 4.0, 2: 2.0, 3: 1.6, 4: 1.4, 5: 1.3}
_CALM = 3  # steps after a rejection
_AIM = 0.5  # of the local error that is allowed


@dataclass(frozen=True)
class Controller:
    """A proposal for the next step.

    Attributes:
        step: Its length.
        degree: The degree of its polynomial.
        age: The steps taken since the latest jump.
        held: Those taken at this degree. After a rejection, minus those that must be calm.
        rejections: Of this step so far.
    """

    step: float = 0.0
    degree: int = 1
    age: int = 0
    held: int = 0
    rejections: int = 0

    def fitted(self, distance: float) -> float:
        """The step, adjusted so that the last few before a stop at `distance` are equal."""
        if distance > 6 * self.step:
            return self.step
        return distance / max(1, math.ceil(distance / self.step - 0.05))

    def accepted(self, step: float, errors: Mapping[int, float]) -> Controller:
        """After a good step, whose `errors` at some degrees are shares of what is allowed."""
        if not errors:
            return Controller(step, 1, self.age + 1)
        wishes = {k: _ratio(k, error) for k, error in errors.items()}
        degree, held = self.degree, self.held + 1
        if held == 0:
            # Growth itself may have caused the rejection. Then a low degree only seems to allow
            # more of it, so compare the errors alone.
            held = degree + 1
        else:
            wishes = {k: min(wish, _GROWTH[k]) for k, wish in wishes.items()}
        # A change of degree leaves a kink, which spoils the comparison until it has passed.
        if held > degree:
            lower, higher = wishes.get(degree - 1, 0.0), wishes.get(degree + 1, 0.0)
            if higher > max(1.02 * wishes[degree], lower):
                degree, held = degree + 1, 0
            elif lower > 1.05 * wishes[degree]:
                degree, held = degree - 1, 0
        most = 1.0 if self.rejections else _GROWTH[HIGHEST_DEGREE if self.held < 0 else degree]
        ratio = min(wishes[degree], most)
        return Controller(step * _rounded(max(ratio, 0.5)), degree, self.age + 1, held)

    def rejected(self, step: float, errors: Mapping[int, float]) -> Controller:
        """After a step that was too inexact, or that failed and has no `errors`."""
        ratio, degree = 0.25, self.degree
        if self.rejections > (3 if errors.get(degree, math.inf) < 5 else 1):
            # The data has a jump here, which no polynomial helps with.
            ratio, degree = 0.125, 1
        elif errors:
            most = 0.85 if self.rejections < 2 else 0.5
            ratio = _rounded(min(max(_ratio(degree, errors[degree]), 0.2), most))
        return Controller(step * ratio, degree, self.age, -_CALM, self.rejections + 1)


def degrees_to_compare(degree: int, differences: int) -> range:
    """The degrees whose errors a step with that many differences can estimate."""
    return range(max(1, degree - 1), min(degree + 1, differences - 1, HIGHEST_DEGREE) + 1)


def _ratio(degree: int, error: float) -> float:
    return float((_AIM / max(error, 1e-30)) ** (1 / (degree + 1)))


def _rounded(ratio: float) -> float:
    """To a lattice, so that rounding errors, which differ between machines, change no step."""
    return float(2 ** (math.floor(32 * math.log2(ratio) + 1e-6) / 32))
