"""A chain on the steps of a grid, where its polynomials of degree 1 are the L1 scheme."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from l1dolfinx.temporal.blocks import BlockedChain
from l1dolfinx.temporal.grid import TimeGrid, elapsed
from l1dolfinx.temporal.history import Snapshot
from l1dolfinx.temporal.modal.chain import Chain, Trial, stage_mixtures
from l1dolfinx.temporal.modal.rule import Mixture, Rule
from l1dolfinx.temporal.modal.stencil import Stencil


class ChainHistory:
    """A `Derivative` for what no scheme's weights describe: a chain, or an order per point."""

    def __init__(self, kind: str, mixture: Mixture, grid: TimeGrid, initial: np.ndarray) -> None:
        self._mixtures, self._grid = stage_mixtures(kind, mixture), grid
        self._chain, self._index = Chain.start(initial, kind), 0
        self._rules: list[Rule] = []
        self._trial: Trial | None = None
        # Blocks wait for a step without a change, which would waste their work ahead.
        self._kind, self._calm_from = kind, 0
        self._blocks: BlockedChain | None = None

    @property
    def leading(self) -> Any:
        return (self._blocks or self._coming()).leading

    @property
    def latest(self) -> np.ndarray:
        return (self._blocks or self._chain).latest

    def sum(self) -> np.ndarray:
        if self._blocks:
            return self._blocks.sum()
        return np.asarray(self.leading * self.latest - self._coming().known)

    def append(self, values: np.ndarray) -> None:
        if not self._blocks and self._grid.is_uniform and self._index == self._calm_from + 1:
            rule = self._rules[min(1, len(self._rules) - 1)]
            self._blocks = BlockedChain(self._kind, rule, self._chain.rows())
            self._chain, self._rules = Chain.start(values[:0], self._kind), []
        if self._blocks:
            self._blocks.append(values)
        else:
            self._chain = self._coming().close(values - self.latest, values.copy())
        self._index, self._trial = self._index + 1, None

    def amend(self, change: np.ndarray) -> None:
        self.restore(self.snapshot(), None)
        chain = self._chain
        if len(chain.stages) > 1 or chain.stencil is None:
            self._chain = replace(chain, latest=chain.latest + change)
            return
        # By linearity, add a step that has only this change to remember.
        rules, fresh = [Rule(self._mixtures[0], chain.stencil)], Chain.start(0 * change)
        extra = Trial(fresh, rules).close(change, change).rows()
        blocks = [block.copy() for block in chain.rows()]
        for block, more in zip(blocks, extra, strict=True):
            block[: len(more)] += more
        self._chain = chain.holding(blocks, chain.stencil)

    def snapshot(self) -> Snapshot:
        return Snapshot([self._index], (self._blocks or self._chain).rows())

    def restore(self, snapshot: Snapshot, modes: np.ndarray | None) -> None:
        """Here `modes` holds the rates of the saved modes, if they differ."""
        (self._index,), self._trial = snapshot.counters, None
        self._blocks, self._calm_from = None, self._index
        stencil = self._stencil(self._index) if self._index else None
        self._chain = self._chain.holding(snapshot.blocks, stencil)
        if modes is not None:
            kernel = self._mixtures[min(1, len(self._mixtures) - 1)]
            self._chain = self._chain.respaced(modes, kernel, self._grid.times[self._index])

    def _stencil(self, n: int) -> Stencil:
        return Stencil.after(None, float(elapsed(self._grid, n, n - 1)), 1)

    def _coming(self) -> Trial:
        if self._trial is None:
            stencil = self._stencil(self._index + 1)
            if not self._rules or self._rules[0].stencil != stencil:
                self._rules = [Rule(mixture, stencil) for mixture in self._mixtures]
            self._trial = Trial(self._chain, self._rules)
        return self._trial
