"""When an iteration has converged: in each field by its own size, or as far as rounding lets it."""

from __future__ import annotations

from typing import Any

import numpy as np

from l1dolfinx.equations.nonlinear.iterate import Iterate
from l1dolfinx.space.fields import Fields
from l1dolfinx.temporal.operation import Accuracy

_ROUNDING = 1e-15


class Test:
    """Judges the corrections of one solve, by their norm in each field.

    Attributes:
        norms: Those of the fields after the latest correction.
        noise: The size of each field's corrections that were found to be rounding errors.
        lasting: The same from any solve so far, where that is not small beside the field.
    """

    def __init__(self, fields: Fields, accuracy: Accuracy, lasting: np.ndarray) -> None:
        self._fields, self.accuracy, self.lasting = fields, accuracy, lasting
        self._relative = np.maximum(accuracy.relative, _ROUNDING)
        self._floor = accuracy.absolute + 1e-300
        self.noise = self._sizes = self.norms = self._allowed = np.zeros(fields.count)
        self._travelled = self.noise

    def measure(self, after: Iterate, correction: np.ndarray) -> np.ndarray:
        """The sizes of a correction that has led to `after`."""
        self._sizes, self.norms = self._fields.norms(correction, after.values)
        self._allowed = self._relative * self.norms + self._floor
        self._travelled = self._travelled + self._sizes
        return self._sizes

    def is_met(self, sizes: np.ndarray, rate: float, before: np.ndarray | None = None) -> bool:
        """Whether what remains after a correction is small enough, if it contracts at `rate`."""
        rates: float | np.ndarray = min(max(rate, 1e-3), 0.5)
        if before is not None and sizes.size > 1:
            # A slow field can hide behind a fast one.
            rates = np.clip(sizes / (before + 1e-300), rates, 0.5)
        return all(sizes * (rates / (1 - rates)) <= self._allowed)

    def rate(self, sizes: np.ndarray, before: np.ndarray) -> float:
        """The contraction from one correction to the next, overall or else field by field."""
        overall = (sizes / self._allowed).max() / ((before / self._allowed).max() + 1e-300)
        if sizes.size == 1 or not (open := sizes > self._allowed).any():
            return float(overall)
        return float(min(overall, (sizes[open] / (before[open] + 1e-300)).max()))

    def weights(self, point: Iterate, sizes: np.ndarray) -> np.ndarray:
        """What makes the corrections of the fields that are still open comparable."""
        return (sizes > self._allowed) / (self._fields.norms(point.values)[0] + sizes + 1e-300)

    @property
    def has_barely_moved(self) -> bool:
        """Whether all corrections so far add up to next to nothing."""
        return all(self._travelled <= 1e-9 * self.norms)

    def is_small(self) -> bool:
        """Whether the latest correction was tiny beside its field, if there has been one."""
        return bool(self.norms.any() and (self._sizes <= 1e-7 * self.norms + self._allowed).all())

    @property
    def may_be_rounding(self) -> bool:
        """Whether the latest correction was tiny, at least beside 1 or the largest field."""
        return bool((self._sizes <= self._tiny() + self._allowed).all())

    def stalls(self, sizes: np.ndarray, before: np.ndarray | None) -> bool:
        """Whether Newton's corrections have stopped shrinking where only rounding explains that."""
        if before is None or self.rate(sizes, before) < 0.9:
            return False
        return bool(
            (sizes <= np.maximum(1e-9 * self.norms, 10 * self.lasting) + self._allowed).all()
        )

    def takes_for_rounding(
        self,
        point: Iterate,
        sizes: np.ndarray,
        previous: np.ndarray,
        held: np.ndarray | None,
        stuck: bool = False,
    ) -> bool:
        """Whether the correction at `point` is so large only because the residual is rounded.

        It must be tiny, and yet far larger than what the `previous` one should have left, as a
        trial with a thousand times that shows. Beside the field itself it need not be tiny, as with
        exp(u) - 1 for a small u. But that looks just like a steep term in small units, so it counts
        only if a damped iteration is `stuck` too, or if it comes from the last digits of other
        fields, and is then remembered for later steps. The fields that pass are allowed that much
        from now on.
        """
        open = sizes > self._allowed
        familiar = open & (sizes <= 10 * self.lasting)
        found = familiar.copy()
        suspect = open & ~found & (sizes <= (self._tiny() if stuck else 1e-7 * self.norms))
        if suspect.any():
            push = 1e3 * previous * (self._fields.spread(suspect) if stuck else 1.0)
            found |= self._is_erratic(point, push, held, sizes, suspect)
        if sizes.size > 1 and (suspect := open & ~found & (sizes <= self._tiny())).any():
            found |= suspect & (sizes <= 10 * self._spilled(point, held, found | ~open))
        self.noise = np.where(found, np.maximum(sizes, self.noise), self.noise)
        # Only a trial may raise it, or a switch on u would pass for noise that grows with the step.
        shown = found & ~familiar & (sizes > 1e-7 * self.norms)
        self.lasting = np.where(shown, self.noise, self.lasting)
        self._floor = self._floor + np.where(found, 4 * sizes, 0.0)
        self._allowed = self._relative * self.norms + self._floor
        return bool(found.any())

    def _is_erratic(
        self, point: Iterate, push: np.ndarray, held: Any, sizes: np.ndarray, suspect: np.ndarray
    ) -> np.ndarray:
        """In which `suspect` fields the Jacobian undoes a `push` far better than `sizes` imply."""
        miss, remainder = _miss(point, push, held), point.problem.equation.remainder
        suspect = suspect & (self._fields.norms(miss)[0] <= 1e3 * sizes / 4)
        if suspect.any() and remainder and remainder.is_abrupt:
            # A switch on u passes that trial too. But away from it, nothing is erratic.
            gaps = [_miss(point, share * push, held) - miss for share in (1.37, 1.91)]
            suspect &= ~(self._fields.norms(*gaps).max(axis=0) < sizes / 100)
        return np.asarray(suspect)

    def _spilled(self, point: Iterate, held: Any, settled: np.ndarray) -> np.ndarray:
        """How far each field's correction moves with the last digits of the `settled` ones."""
        correction = point.correction(held)
        known = np.abs(correction) * self._fields.spread(settled)
        push = self._fields.noise * (1e-14 * np.abs(point.values) + known)
        push[point.problem.equation.system.fixed] = 0
        return np.asarray(self._fields.norms(_miss(point, push, held) - correction)[0])

    def _tiny(self) -> np.ndarray:
        return np.asarray(1e-6 * self.norms + 1e-10 * max(1.0, self.norms.max()))


def _miss(point: Iterate, push: np.ndarray, held: np.ndarray | None) -> np.ndarray:
    """The correction after a `push`, less that push. NaN if the form is not defined there."""
    moved = point.pushed(push)
    return moved.correction(held) - push if moved.is_finite() else np.full(push.size, np.nan)
