"""The past of one memory term, as modes and differences. Nothing here is ever changed in place.

A rejected step is thus simply dropped, and an earlier state is kept by keeping a reference.

A term is a chain of up to three stages: a kernel, with an ordinary derivative or integral before or
after it. All use the same polynomials, so that a derivative undoes an integral exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.temporal.modal.rule import FORGETS, INSTANT, Mixture, Rule, fast_intake
from l1dolfinx.temporal.modal.stencil import Stencil
from l1dolfinx.temporal.transfer import transfer


@dataclass(frozen=True)
class Stage:
    """The convolution of a kernel with the rate of change of an input.

    Attributes:
        modes: A row for each stored mode.
        differences: Those of the input over the latest step, as rows.
        value: The result at the latest step.
    """

    modes: np.ndarray
    differences: np.ndarray
    value: np.ndarray

    def widened(self, rates: np.ndarray, latest: Stencil | None) -> Stage:
        """The same state, with a row for each of `rates` at least."""
        if (missing := rates[len(self.modes) :]).size == 0:
            return self
        if latest is None:
            rows = np.zeros((missing.size, self.value.size))
        else:
            rows = fast_intake(missing, latest) @ self.differences[: latest.degree]
        return replace(self, modes=np.concatenate([self.modes, rows]))

    def known(self, rule: Rule) -> np.ndarray:
        """The result after the coming step if the input were to stay as it is."""
        known = _weigh(rule.recall, self.differences[: len(rule.recall)])
        if rule.count:
            known += _weigh(rule.retained, self.modes[: rule.count])
        return known

    def close(self, rule: Rule, change: np.ndarray, value: np.ndarray, defect: Any) -> Stage:
        """The state after a step in which the input rose by `change`."""
        carry, degree = rule.stencil.carry, rule.stencil.degree
        differences = change - carry @ self.differences[: carry.shape[1]]
        modes = self.modes[: rule.count]
        if rule.count:
            rows = differences[:degree]
            if defect is not None:
                rows = np.concatenate([rows, defect])
            modes = rule.decay[:, None] * modes
            if modes.size:
                intake = rule.intake[:, : len(rows)]
                blas.dgemm(1.0, rows.T, intake.T, 1.0, modes.T, overwrite_c=True)
        return Stage(modes, differences, value)


@dataclass(frozen=True)
class Chain:
    """The stages of a term, each fed by the one before.

    Attributes:
        latest: The operand at the latest step.
        integrates: Whether the first stage is inverted, to give the operand's integral.
        stencil: That of the latest step.
    """

    latest: np.ndarray
    stages: tuple[Stage, ...]
    integrates: bool = False
    stencil: Stencil | None = None

    @classmethod
    def start(cls, initial: np.ndarray, kind: str = "caputo", velocity: Any = None) -> Chain:
        """The chain of a kind of `Operation` at time 0."""
        none = np.empty((0, initial.size))
        stages = [Stage(none, none, np.zeros_like(initial))] * len(stage_mixtures(kind, INSTANT))
        if velocity is not None:
            stages[0] = Stage(none, none, velocity)
        return cls(initial.copy(), tuple(stages), kind.startswith("rl_"))

    @property
    def value(self) -> np.ndarray:
        """The term at the latest step."""
        return self.stages[-1].value

    @property
    def vectors(self) -> int:
        """The number of vectors held."""
        return 1 + sum(len(stage.modes) + len(stage.differences) + 1 for stage in self.stages)

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> Chain:
        """The chain of a linear function of the operand, which takes and gives rows."""
        return self.holding([linear(block) for block in self.rows()], self.stencil)

    def rows(self) -> list[np.ndarray]:
        """The whole state but the stencil, as blocks of rows."""
        blocks = [self.latest[None]]
        for stage in self.stages:
            blocks += [stage.modes, stage.differences, stage.value[None]]
        return blocks

    def holding(self, blocks: Sequence[np.ndarray], stencil: Stencil | None) -> Chain:
        """A chain of this kind with the state that `rows` gave."""
        stages = [
            Stage(blocks[k], blocks[k + 1], blocks[k + 2][0]) for k in range(1, len(blocks), 3)
        ]
        return Chain(blocks[0][0], tuple(stages), self.integrates, stencil)

    def respaced(self, old: np.ndarray, new: Mixture, time: float) -> Chain:
        """The chain at `time` for a kernel with other rates than the `old` ones."""
        if self.stencil is None or np.array_equal(old, new.rates):
            return self
        # Modes that are faster still know only the very end of the latest step.
        fastest, step = 1e3 * FORGETS / self.stencil.step, self.stencil.step
        place = min(1, len(self.stages) - 1)
        stage = self.stages[place].widened(old[old < 10 * fastest], self.stencil)
        count = int(new.rates.searchsorted(fastest))
        spectrum = Spectrum(new.rates[:count].copy(), new.typical.amplitudes(count).copy())
        matrix = transfer(old[: len(stage.modes)], spectrum, 1e-3 * step, time)
        stages = list(self.stages)
        stages[place] = replace(stage, modes=matrix @ stage.modes)
        return replace(self, stages=tuple(stages))

    def jumped(self, change: np.ndarray, mixtures: Sequence[Mixture], instant: float) -> Chain:
        """After the operand has jumped by `change`, within the negligible time `instant`."""
        if len(self.stages) > 1:
            # A velocity or an integral is continuous.
            return replace(self, latest=self.latest + change)
        trial = Trial(self, [Rule(mixtures[0], Stencil.after(None, instant, 1))])
        return trial.close(change, self.latest + change)


class Trial:
    """A step of a chain. The term will be `leading * change + known`, if the operand rises so.

    With `defects`, rows for each stage, the polynomials get that much of the higher degrees.
    """

    def __init__(self, chain: Chain, rules: Sequence[Rule], defects: Any = None) -> None:
        self._chain, self._rules = chain, rules
        self._defects = [None] * len(rules) if defects is None else defects
        self._stages, self._knowns = [], []
        for stage, rule, defect in zip(chain.stages, rules, self._defects, strict=True):
            stage = stage.widened(rule.mixture.rates[: rule.count], chain.stencil)
            known = stage.known(rule)
            if defect is not None:
                known += _weigh(rule.gains[rule.stencil.degree :], defect)
            self._stages.append(stage)
            self._knowns.append(known)
        self.leading = leading_of(rules, chain.integrates)
        simple = len(rules) == 1
        self.known = self._knowns[0] if simple else self._flow(0.0, chain.latest)[-1][1]

    def close(self, change: np.ndarray, latest: np.ndarray) -> Chain:
        """The chain after the step, in which the operand rose by `change` to `latest`."""
        parts = zip(
            self._stages, self._rules, self._flow(change, latest), self._defects, strict=True
        )
        stages = tuple(stage.close(rule, *flow, defect) for stage, rule, flow, defect in parts)
        return Chain(latest, stages, self._chain.integrates, self._rules[0].stencil)

    def _flow(self, change: Any, latest: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The change of each stage's input, and its result."""
        flows: list[tuple[np.ndarray, np.ndarray]] = []
        for stage, rule, known in zip(self._stages, self._rules, self._knowns, strict=True):
            if self._chain.integrates and not flows:
                # The integral is passed on by its increments, which its size does not round.
                change = (latest - known) / rule.leading
                flows.append((change, latest))
            else:
                flows.append((change, rule.leading * change + known))
                change = flows[-1][1] - stage.value if len(flows) < len(self._rules) else None
        return flows


def stage_mixtures(kind: str, mixture: Mixture) -> list[Mixture]:
    """The kernel of each stage of a kind of `Operation`."""
    return {
        "caputo": [mixture],
        "wave": [INSTANT, mixture],
        "rl_integral": [INSTANT, mixture],
        # Differentiating last conserves what the term's singularity at 0 carries.
        "rl_derivative": [INSTANT, mixture, INSTANT],
    }[kind]


def leading_of(rules: Sequence[Rule], integrates: bool) -> Any:
    """What a step's change of the operand adds to a chain with a rule for each stage."""
    leading = rules[0].leading ** (-1 if integrates else 1)
    for rule in rules[1:]:
        leading = leading * rule.leading
    return leading


def leading_over(time: float, kind: str, mixture: Mixture) -> float:
    """The typical leading factor of a kind of `Operation` in a single step of that length."""
    stencil = Stencil.after(None, time, 1)
    rules = [Rule(stage.typical, stencil) for stage in stage_mixtures(kind, mixture)]
    return float(leading_of(rules, kind.startswith("rl_")))


def _weigh(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of the rows, with a weight for each or for each entry."""
    return np.asarray(weights @ rows if weights.ndim == 1 else np.einsum("ij,ij->j", weights, rows))
