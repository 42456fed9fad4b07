"""One substep of a run with chosen steps, and what it needs of an equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from l1dolfinx.errors import SolverError
from l1dolfinx.temporal.modal.chain import Chain, Trial, stage_mixtures
from l1dolfinx.temporal.modal.control import Controller
from l1dolfinx.temporal.modal.errors import Watched
from l1dolfinx.temporal.modal.position import Position, Substep
from l1dolfinx.temporal.modal.rule import INSTANT, Mixture, Rule, instant_rule
from l1dolfinx.temporal.modal.stencil import Stencil
from l1dolfinx.temporal.operation import Accuracy, Root, StepData

TIGHTEST = 1e-14  # local tolerance
# Of the two terms that a polynomial leaves out. After a jump they alternate and fall slowly, so
# that their sum lies about halfway between two partial sums.
_SHARES = np.array([[1.0], [0.45]])


class Dynamics(Protocol):
    """An equation to integrate. Whatever it returns to steer by is the same on all ranks.

    Attributes:
        counts: The number of values in each field.
        may_jump: Whether its data can jump at times that are not known beforehand.
    """

    terms: Sequence[Watched]
    counts: np.ndarray
    may_jump: bool

    def norms(self, *arrays: np.ndarray) -> np.ndarray:
        """A row for each array, with the norm of each field."""

    def prepare(self, time: float, expected: np.ndarray) -> Sequence[Mixture]:
        """Set the data to `time`, and return each term's kernel there."""

    def solve(self, step: StepData, guess: np.ndarray | None, accuracy: Accuracy) -> Root:
        """Solve from a `guess` of the change, or raise `SolverError`."""

    def correct(self, step: StepData, guess: np.ndarray) -> Root:
        """Improve the `guess` of a tiny change from the root that was just found."""


class Attempt:
    """One substep from a position."""

    def __init__(self, dynamics: Dynamics, start: Position, substep: Substep) -> None:
        self._dynamics, self.start, self.substep = dynamics, start, substep
        track = start.chains[0]
        previous = None if substep.fresh else track.stencil
        self.stencil = Stencil.after(previous, substep.time - start.time, substep.degree)
        self._guess = self._extrapolate(track, self.stencil.degree + 1)
        self.instant = instant_rule(self.stencil)
        self._rules: list[list[Rule]] = []

    def kernel_rules(self) -> list[Rule]:
        """For each term, a rule like that of its kernel which all ranks share."""
        rules = [stages[min(1, len(stages) - 1)] for stages in self._prepare()[1:]]
        return [
            rule
            if rule.mixture.typical is rule.mixture
            else Rule(rule.mixture.typical, self.stencil)
            for rule in rules
        ]

    def solve(self, accuracy: Accuracy) -> None:
        """Find `chains` and `noise`."""
        chains = self.start.chains
        trials = [Trial(*pair) for pair in zip(chains, self._prepare(), strict=True)]
        self._leading = [trial.leading for trial in trials[1:]]
        known, origins = [trial.known for trial in trials[1:]], [c.latest for c in chains[1:]]
        step = StepData(chains[0].latest, self._leading, known, origins)
        root = self._dynamics.solve(step, self._guess, accuracy)
        self.noise = np.maximum(root.noise, 0.8 * self.start.noise)
        pairs = zip(
            trials, [root.change, *root.changes], [root.values, *root.operands], strict=True
        )
        self.chains = tuple(trial.close(change, value) for trial, change, value in pairs)

    def position(self, estimate: bool, controller: Any = None, path: Any = None) -> Position:
        """Accept the substep."""
        start, step = self.start, self.stencil.step
        age = start.controller.age + 1
        return Position(
            start.index,
            self.substep.time,
            self.chains,
            self._shadows() if estimate else start.shadows,
            controller
            or Controller(step, self.stencil.degree, 0 if self.substep.fresh else age + 3),
            start.jumps,
            start.strictness,
            self.noise,
            start.error,
            path,
        )

    def _prepare(self) -> list[list[Rule]]:
        if not self._rules:
            values = self.start.values
            expected = values if self._guess is None else values + self._guess
            mixtures = self._dynamics.prepare(self.substep.data_time, expected)
            instant = self.instant
            self._rules = [[instant]]
            for term, mixture in zip(self._dynamics.terms, mixtures, strict=True):
                stages = stage_mixtures(term.kind, mixture)
                self._rules.append(
                    [instant if m is INSTANT else Rule(m, self.stencil) for m in stages]
                )
        return self._rules

    def _extrapolate(self, track: Chain, degree: int) -> np.ndarray | None:
        ratios = self.stencil.ratios[:degree]
        return np.array(ratios) @ track.stages[0].differences[: len(ratios)] if ratios else None

    def _shadows(self) -> tuple[Chain, ...]:
        shadows, degree = self.start.shadows, self.stencil.degree
        trials: list[Trial] = []
        for chain, shadow, rules in zip(self.chains, shadows, self._rules, strict=True):
            spare = trials and len(self.stencil.spans) - degree
            defects = (
                [s.differences[degree:] * _SHARES[:spare] for s in chain.stages] if spare else None
            )
            trials.append(Trial(shadow, rules, defects))
        # The step is taken again from its own root, so the change that it finds is the error.
        known = [
            chain.value + trial.known - trial.leading * shadow.latest
            for chain, shadow, trial in zip(self.chains[1:], shadows[1:], trials[1:], strict=True)
        ]
        step = StepData(
            self.chains[0].latest, self._leading, known, [c.latest for c in self.chains[1:]]
        )
        growth, error = self._extrapolate(shadows[0], min(degree, 2)), shadows[0].latest
        try:
            root = self._dynamics.correct(step, error if growth is None else error + growth)
            errors = [root.change, *root.changes]
        except SolverError as failure:
            if failure.__cause__:
                raise
            # The error is so large that the form is not defined there, so it stays as large.
            errors = [shadow.latest for shadow in shadows]
        triples = zip(trials, shadows, errors, strict=True)
        return tuple(trial.close(new - old.latest, new) for trial, old, new in triples)


def retaken(
    dynamics: Dynamics, start: Position, substep: Substep, times: np.ndarray, estimate: bool = False
) -> Position:
    """After a recorded substep, which may end at one of the grid `times`.

    It is solved far more exactly than at first, so that differences of runs are smooth.
    """
    attempt = Attempt(dynamics, start, substep)
    attempt.solve(Accuracy(np.maximum(1e-4 * substep.slack, TIGHTEST)))
    position, index = attempt.position(estimate), start.index + 1
    return replace(position, index=index) if substep.time == times[index] else position
