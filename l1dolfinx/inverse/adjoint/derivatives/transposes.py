r"""The transpose of a memory term, from the last step to the first, in bounded memory.

A term is :math:`D_n = \sum_j W_{nj} o_j` for its operand o. Given weights :math:`\mu_n` on the
term, the weight on :math:`o_j` is :math:`\sum_{n \ge j} W_{nj} \mu_n`.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.history import Derivative
from l1dolfinx.temporal.modal.chain import leading_of, stage_mixtures
from l1dolfinx.temporal.modal.rule import Mixture, Rule, fast_intake
from l1dolfinx.temporal.modal.stencil import Stencil


class Transpose(Protocol):
    """At the step that is open, the operand's weight is `leading * weight + known`."""

    def open(self, stencil: Stencil, mixture: Any) -> tuple[Any, np.ndarray]:
        """Go back by a step, and return `leading` and `known`."""

    def close(self, weight: np.ndarray) -> np.ndarray:
        """Take in the term's weight, and return the weight on the result of its kernel."""

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """After the first step, the weights on the initial operand and on its velocity."""


def is_convolution(scene: Scene, recipe: Discretization | None, term: int) -> bool:
    """Whether a term's weights depend on the lag alone."""
    if recipe is None or not (recipe.grid.is_uniform and recipe.operations[term].is_plain):
        return False
    may_change = scene.model.update is not None and recipe.operations[term].adjustable
    return not may_change or recipe.scheme != "l1" or recipe.is_wave


def alone(recipe: Discretization, term: int) -> Discretization:
    """The recipe of one term, for which `start` must give the same history as beside the others."""
    parts = (part[term : term + 1] for part in (recipe.operations, recipe.weighers, recipe.plans))
    return Discretization(recipe.scheme, recipe.grid, *parts)  # type: ignore[arg-type]


class Convolution:
    """A `Transpose` for weights by lag, where it is the term's own history, run backward."""

    def __init__(self, recipe: Discretization, term: int, history: Derivative) -> None:
        """`history` starts from zero."""
        self._history, self._total = history, np.zeros(history.latest.size)
        self._velocity, self._responses = np.zeros_like(self._total), []
        if recipe.operations[term].kind == "wave":
            # What the term is at each step if the operand stays put, after a velocity of 1.
            (probe,) = alone(recipe, term).start([np.zeros(1)], [np.ones(1)])
            for _ in range(recipe.grid.steps):
                self._responses.append(-float(probe.sum()[0]))
                probe.append(np.zeros(1))

    def open(self, stencil: Stencil, mixture: Any) -> tuple[Any, np.ndarray]:
        self._leading, self._known = self._history.leading, -self._history.sum()
        return self._leading, self._known

    def close(self, weight: np.ndarray) -> np.ndarray:
        self._total += self._known
        self._total += self._leading * weight
        if self._responses:
            self._velocity += self._responses.pop() * weight
        self._history.append(weight)
        return weight

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        # An operand that is constant has no derivative, so all its weights add up to zero.
        return -self._total, self._velocity


class _Stage:
    """The weights on the modes, the differences and the value of a chain's `Stage`."""

    def __init__(self, size: int) -> None:
        self._modes = self._differences = np.empty((0, size))
        self.value: Any = 0.0

    def open(self, rule: Rule) -> np.ndarray:
        """The weight that later steps put on this step's change of the input."""
        stencil, count, modes = rule.stencil, rule.count, self._modes
        differences = np.zeros((len(stencil.spans), modes.shape[1]))
        differences[: len(self._differences)] = self._differences
        intake = rule.intake[: len(modes), : stencil.degree]
        if len(modes) > count:
            # The step after this one has stored modes that this one did not.
            intake = np.vstack(
                [intake, fast_intake(rule.mixture.rates[count : len(modes)], stencil)]
            )
        differences[: stencil.degree] += intake.T @ modes
        self._modes = modes[:count]
        if len(modes) < count:
            self._modes = np.vstack([modes, np.zeros((count - len(modes), modes.shape[1]))])
        self._differences, self._rule = -stencil.carry.T @ differences, rule
        return np.asarray(differences.sum(axis=0))

    def close(self, known: np.ndarray) -> None:
        """Take in the weight on what `Stage.known` gave."""
        rule, modes = self._rule, self._modes
        recall, amplitudes = rule.recall, rule.amplitudes
        self._differences[: len(recall)] += (recall if recall.ndim > 1 else recall[:, None]) * known
        if amplitudes.ndim > 1:
            modes += amplitudes * known
        elif modes.size:
            blas.dger(1.0, known, amplitudes, a=modes.T, overwrite_a=True)
        modes *= rule.decay[:, None]


class ReversedChain:
    """A `Transpose` for any steps and kernels: the operations of a `Chain`, in reverse."""

    def __init__(self, kind: str, size: int) -> None:
        self._kind, self._integrates = kind, kind.startswith("rl_")
        self._zero = self._latest = np.zeros(size)
        self._stages: list[_Stage] = []

    def open(self, stencil: Stencil, mixture: Mixture) -> tuple[Any, np.ndarray]:
        self._rules = [Rule(part, stencil) for part in stage_mixtures(self._kind, mixture)]
        self._stages = self._stages or [_Stage(self._zero.size) for _ in self._rules]
        pairs = zip(self._stages, self._rules, strict=True)
        self._later = [stage.open(rule) for stage, rule in pairs]
        leading = leading_of(self._rules, self._integrates)
        return leading, self._flow(self._zero)[0][0] + self._latest

    def close(self, weight: np.ndarray) -> np.ndarray:
        changes, values = self._flow(weight)
        for k, (stage, value) in enumerate(zip(self._stages, values, strict=True)):
            stage.close(value)
            passes_on = k + 1 < len(changes) and not (self._integrates and k == 0)
            stage.value = -changes[k + 1] if passes_on else 0.0
        self._latest = self._zero if self._integrates else -changes[0]
        return values[min(1, len(values) - 1)]

    def hand_over(self) -> np.ndarray:
        """The weight that the closed step puts on the operand before it, for the caller to add."""
        latest, self._latest = self._latest, self._zero
        return latest

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return self._latest, self._zero + self._stages[0].value

    def _flow(self, weight: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The weights on what enters each stage, and on what its past adds."""
        changes: list[np.ndarray] = []
        values: list[np.ndarray] = []
        for k in reversed(range(len(self._rules))):
            leading, later = self._rules[k].leading, self._later[k]
            if self._integrates and k == 0:
                weight = (weight + later) / leading
                value = -weight
            else:
                value = weight + self._stages[k].value
                weight = leading * value + later
            changes.insert(0, weight)
            values.insert(0, value)
        return changes, values
