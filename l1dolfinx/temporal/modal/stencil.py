r"""The polynomial that stands for a function during one step.

It runs backward through the new value and `degree` earlier ones, in Newton's form:
:math:`p = u_{new} + \sum_i \varphi_i N_i(x)`, where x is the age in units of the step. As in BDF
codes, the divided differences :math:`\varphi_i` are scaled by the spans of their points. The first
is the step's increment, and the one after the last in use is the error of extrapolating.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

HIGHEST_DEGREE = 5
MOST_DIFFERENCES = HIGHEST_DEGREE + 2
# Steps whose weights are kept. A fit takes the same few hundred in each of its runs.
KEPT = 1024


@dataclass(frozen=True)
class Stencil:
    """The points of a step.

    Attributes:
        spans: The time from the step's end back to each earlier point, one per difference.
        degree: How many of the differences make the polynomial.
        ratios: What rescales each difference of the step before to this one.
    """

    spans: tuple[float, ...]
    degree: int
    ratios: tuple[float, ...]

    @staticmethod
    @lru_cache(maxsize=KEPT)
    def after(previous: Stencil | None, step: float, degree: int, spare: int = 2) -> Stencil:
        """The next stencil, with up to `spare` more points to estimate errors.

        Without a `previous` one, it has no point before the step.
        """
        spans, ratios, ratio = [step], [], 1.0
        earlier = previous.spans if previous else ()
        for span in earlier[: min(degree + spare, MOST_DIFFERENCES) - 1]:
            ratio *= spans[-1] / span
            ratios.append(ratio)
            spans.append(step + span)
        return Stencil(tuple(spans), min(degree, len(spans)), tuple(ratios))

    @property
    def step(self) -> float:
        """The length of the step."""
        return self.spans[0]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The coefficients of -N_i'(x), with a row per power of x and a column per difference."""
        size, step = len(self.spans), self.spans[0]
        slopes, basis, before = np.zeros((size, size)), [1.0], 0.0
        for i, span in enumerate(self.spans):
            pairs = zip([*basis, 0.0], [0.0, *basis], strict=True)
            basis, before = [(before * a - step * b) / span for a, b in pairs], span
            slopes[: i + 1, i] = [-power * basis[power] for power in range(1, i + 2)]
        return slopes

    @cached_property
    def derivatives(self) -> np.ndarray:
        """Those of -N_i at x = 0, from the first on, with a row per difference."""
        return np.asarray(self.slopes.T * FACTORIALS[: len(self.spans)])

    @cached_property
    def lag(self) -> np.ndarray:
        """What each difference of the step before adds to each of the polynomial's."""
        return np.asarray(-self.carry[: self.degree, : self.degree - 1].T)

    @cached_property
    def carry(self) -> np.ndarray:
        """The new differences are the increment minus this matrix times the old ones."""
        size = len(self.spans)
        return np.asarray(_BELOW[:size, : size - 1] * self.ratios)


FACTORIALS = np.cumprod(np.arange(MOST_DIFFERENCES).clip(1), dtype=float)
_BELOW = np.tri(MOST_DIFFERENCES, k=-1)
