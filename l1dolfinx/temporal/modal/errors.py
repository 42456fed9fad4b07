"""How much of the error that is allowed a step has used up.

A step's local error is the next difference of its polynomial. It counts by its reach: the share of
it that the memory carries on to the next time at which the solution matters. Without that weight,
the start and every jump would be resolved to no purpose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1dolfinx.temporal.modal.chain import Chain
from l1dolfinx.temporal.modal.rule import Rule

# Takes arrays, and gives a row of norms for each, the same on all ranks.
Norms = Callable[..., np.ndarray]

# Smaller values have lost digits to underflow, or soon will.
_SMALLEST = 1e-280


@dataclass(frozen=True)
class Watched:
    """A memory term, as the control of errors sees it.

    Attributes:
        kind: That of its `Operation`.
        fields: Which fields of the unknown it remembers.
        norm: The norm of its operand, unless that is the unknown.
    """

    kind: str
    fields: np.ndarray
    norm: Norms | None = None


class LocalErrors:
    """Judges steps. Its channels are the unknown's fields, and then each other operand."""

    def __init__(
        self, terms: Sequence[Watched], norms: Norms, atol: np.ndarray, singular: bool
    ) -> None:
        """`atol` is the norm of the error that each field may have whatever its size.

        A `singular` source can balance a Riemann-Liouville derivative and leave the unknown smooth.
        """
        self._singular = singular
        self._terms, self._norms, self.atol = terms, norms, atol + _SMALLEST
        self.fields = fields = atol.size
        self._others = [i for i, term in enumerate(terms) if term.norm]
        self._masks = np.zeros((len(terms), fields + len(self._others)))
        self._masks[:, :fields] = [term.fields for term in terms]
        self._masks[self._others, fields + np.arange(len(self._others))] = 1
        self.remembered = self._masks.any(axis=0)
        kinds = np.array([term.kind for term in terms])
        self._waves = self._masks[kinds == "wave", :fields].any(axis=0)
        self.has_waves = "wave" in kinds

    def sizes(self, chains: Sequence[Chain], differences: bool = False) -> np.ndarray:
        """A row with each channel's norm, and on request one for each of its differences."""

        def rows(chain: Chain) -> list[np.ndarray]:
            if not differences:
                return [chain.latest]
            return [chain.latest, *chain.stages[0].differences]

        sizes = self._norms(*rows(chains[0]))
        if not self._others:
            return sizes
        others = [self._operand(i, rows(chains[i + 1]), chains[i + 1]) for i in self._others]
        return np.hstack([sizes, *others])

    def reaches(self, rules: Sequence[Rule], left: float) -> np.ndarray:
        """For each term, the share of a step's error that is still there `left` after its start."""
        step, reaches = rules[0].stencil.step, np.ones(len(rules))
        for i, rule in enumerate(rules):
            if rule.mixture.rates.size and left > step:
                integral = rule.mixture.typical.integral
                reaches[i] = integral(step) / (integral(left) or 1)
        return reaches

    def _cancelled(self, reaches: np.ndarray, share: float) -> np.ndarray:
        """The reaches of the polynomials' errors, in a step that is `share` of the time left.

        An ordinary derivative beside one of Riemann and Liouville has the same error as that. What
        remains is an equation of the complementary order.
        """
        reaches = reaches.copy()
        for i, term in enumerate(self._terms):
            if term.kind == "rl_derivative" and share < 1:
                beside = (reaches > 0.999) & (self._masks @ self._masks[i] > 0)
                if beside.any():
                    reaches[beside] = reaches[i] = share / reaches[i]
        return reaches

    def accuracy(self, tolerance: float, reaches: np.ndarray, share: float) -> np.ndarray:
        """The relative error that the solve may leave in each field.

        The step is `share` of the time left.
        """
        reach = (reaches[:, None] * self._masks[:, : self.fields]).max(axis=0)
        # A field without memory matters at the stop alone, and a short step magnifies its rounding.
        relative = np.minimum(0.05 * tolerance / np.maximum(reach, share), 1e-3)
        relative[~self.remembered[: self.fields]] = min(0.05 * tolerance / share, 1.0)
        # In a wave, the error over the step is an error of the velocity.
        relative[self._waves] *= max(share, 1e-3 * share**0.5)
        return np.asarray(relative)

    def shares(
        self,
        chains: Sequence[Chain],
        instant: Rule,
        rules: Sequence[Rule],
        reaches: np.ndarray,
        left: float,
        sizes: np.ndarray,
        allowed: np.ndarray,
    ) -> np.ndarray:
        """For each degree from 1 on, the largest local error as a share of what is `allowed`."""
        stencil = rules[0].stencil
        degrees = np.arange(1, len(stencil.spans))
        # A step much shorter than those before must not hide a jump behind a small constant.
        stretch = np.maximum(np.array(stencil.spans[1:]) / ((degrees + 1) * stencil.step), 1)
        shares = np.zeros(degrees.size)
        reaches = self._cancelled(reaches, stencil.step / left)
        errors, floor = sizes[2:] / allowed, 0.01 * stencil.step / left
        ordinary = np.abs(instant.gains[1:] / instant.leading) * stretch
        for i, (term, rule) in enumerate(zip(self._terms, rules, strict=True)):
            own = ordinary
            if rule is not instant:
                own = np.abs(rule.gains[1:] / (rule.leading or 1)) * stretch
            own = np.maximum(own * reaches[i], floor) * _piling_up(rule, left)
            parts = [(own, errors)]
            # An ordinary derivative or integral before the kernel forgets none of its errors.
            if term.kind == "wave":
                parts = [
                    (ordinary, errors),
                    (own, self._inner(i, chains[i + 1], left, sizes, allowed)),
                ]
            elif term.kind == "rl_integral":
                lasting = np.maximum(own, ordinary * (1 - _order(rule, left)))
                parts.append((lasting, self._inner(i, chains[i + 1], left, sizes, allowed)))
            elif term.kind == "rl_derivative" and self._singular:
                span = rule.mixture.typical.integral(left)
                parts.append((ordinary, self._inner(i, chains[i + 1], span, sizes, allowed)))
            if term.kind == "rl_derivative":
                reading = self._reading(i, chains[i + 1], rule, sizes, allowed)
                # A term whose coefficient is 0 moves no field, but can still be read.
                reading *= self._masks[i] if self._masks[i].any() else 1
                shares = np.maximum(shares, ordinary * stencil.step / left * reading.max(axis=1))
            for constants, part in parts:
                shares = np.maximum(shares, constants * (part * self._masks[i]).max(axis=1))
        return shares

    def allowed(self, tolerance: float, share: float, scale: np.ndarray, noise: Any) -> np.ndarray:
        """The local error that each channel may have, given its `scale` and `share` of atol."""
        allowed = tolerance * scale + _SMALLEST
        allowed[: self.fields] += share * self.atol + 30 * noise
        for place, i in enumerate(self._others, self.fields):
            # An operand is known no better than the fields that it is made of.
            made_of = self._terms[i].fields & (scale[: self.fields] > 0)
            loosest = (allowed[: self.fields][made_of] / scale[: self.fields][made_of]).max(
                initial=0
            )
            allowed[place] = max(allowed[place], min(loosest, 1.0) * scale[place])
        return allowed

    def overall(self, chain: Chain, error: np.ndarray, rtol: float, noise: Any) -> float:
        """The largest relative error of a field, counting atol into its size."""
        size, change, wrong = self._norms(chain.latest, chain.stages[0].differences[0], error)
        # At a zero no relative error has a meaning, nor has one within rounding.
        size = np.where(size < 0.05 * change, change, size)
        return float(np.max(wrong / (size + (self.atol + 30 * noise) / rtol)))

    def _operand(self, i: int, rows: list[np.ndarray], chain: Chain) -> np.ndarray:
        norm = self._terms[i].norm
        assert norm is not None
        sizes = norm(*rows)
        if chain.integrates and chain.stencil:
            sizes[1:] *= 0  # these belong to the integral, which `_inner` judges
        return sizes

    def _inner(
        self, i: int, chain: Chain, left: float, sizes: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """The errors of a wave's velocity, or of an operand's integral over `left`, by channel."""
        term, errors = self._terms[i], np.zeros_like(sizes[2:])
        place = [self.fields + self._others.index(i)] if term.norm else slice(self.fields)
        stage = chain.stages[-1]
        value, *differences = (term.norm or self._norms)(chain.stages[0].value, *stage.differences)
        if term.kind == "wave":
            pace = np.minimum(value / (sizes[0, place] + _SMALLEST), 1 / chain.stencil.step)  # type: ignore[union-attr]
            bound = allowed[place] * (1 / left + pace)
        else:
            bound = allowed[place] * left
        errors[:, place] = np.array(differences[1:]) / bound
        return errors

    def _reading(
        self, i: int, chain: Chain, rule: Rule, sizes: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """The errors of a Riemann-Liouville derivative itself, which users read at a stop."""
        term, errors, step = self._terms[i], np.zeros_like(sizes[2:]), rule.stencil.step
        place = [self.fields + self._others.index(i)] if term.norm else slice(self.fields)
        rows = chain.stages[1].value, *chain.stages[2].differences
        integral, rise, *differences = (term.norm or self._norms)(*rows)
        span = np.maximum(rise / (sizes[0, place] + _SMALLEST), rule.mixture.typical.integral(step))
        errors[:, place] = np.array(differences) / (2 * allowed[place] * span + 1e-13 * integral)
        return errors


def _order(rule: Rule, time: float) -> float:
    """That of the power law which the kernel resembles at `time`."""
    if not rule.mixture.rates.size:
        return 1.0
    integral = rule.mixture.typical.integral
    return 1 - math.log((integral(time) or 1) / (integral(time / 4) or 1), 4)


def _piling_up(rule: Rule, left: float) -> float:
    """The lower the order, the fewer of the steps before a stop add to the error there."""
    return float(max(_order(rule, left), 0.1) ** 0.8)


def amplitude(sizes: np.ndarray) -> np.ndarray:
    """Each channel's size, or the swing of an oscillation that is passing through zero."""
    if len(sizes) < 4:
        return np.asarray(sizes[:2].max(axis=0))
    steps = np.sqrt(sizes[1] / (sizes[3] + 1e-3 * sizes[1] + _SMALLEST))
    return np.asarray(np.maximum(sizes[0], sizes[1] * np.maximum(steps, 1)))
