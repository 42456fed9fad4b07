"""A problem's own equation, as the integrator of chosen steps sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from l1dolfinx.equations.nonlinear.spill import spill
from l1dolfinx.evolution.opening import initial_operands
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import any_rank, require_finite
from l1dolfinx.runtime.owned import load
from l1dolfinx.space.fields import Fields
from l1dolfinx.temporal.modal.chain import Chain, leading_over, stage_mixtures
from l1dolfinx.temporal.modal.errors import Watched
from l1dolfinx.temporal.modal.position import Position
from l1dolfinx.temporal.modal.rule import Mixture
from l1dolfinx.temporal.modal.stops import shortest_substep
from l1dolfinx.temporal.operation import Accuracy, Root, StepData, require_same_modes


class WholeEquation:
    """The `Dynamics` of a problem's own equation."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._equation, self._roots = scene, scene.equation, scene.roots
        fields = scene.equation.fields
        self.norms, self.may_jump = fields.norms, scene.model.runs_user_code
        self.counts = fields.counts
        self.terms: Sequence[Watched] = ()
        self.mixtures: Sequence[Mixture] = ()
        self._time, self._disturbed = 0.0, True
        self._spill, self._spilled_at, self._solves = np.zeros((fields.count,) * 2), 0.0, 0

    def start(self) -> Position:
        """The position at time 0, from what u holds."""
        scene, equation = self._scene, self._equation
        if scene.model.update or not equation.terms.all_on_unknown:
            scene.set_time(0.0)
        require_finite(scene.comm, "the initial value u", scene.values)
        initial = scene.values.copy()
        operands = initial_operands(scene, initial)
        scene.freeze()
        if equation.orders.data:
            scene.set_time(scene.grid.times.item(1))  # an order need not be in range at time 0
        self.watch(initial)
        kinds = [term.kind for term in self.terms]
        if equation.orders.data and "wave" in kinds:
            scene.set_time(0.0)  # a velocity may read the time, or what `update` sets
        velocities = equation.terms.velocities([kind == "wave" for kind in kinds])
        return Position.start(initial, list(map(Chain.start, operands, kinds, velocities)))

    def watch(self, values: np.ndarray) -> Sequence[Mixture]:
        """Find out what each term remembers, and return its modes."""
        equation, operations = self._equation, self._equation.orders.present()
        self.mixtures, masks = self._scene.mixtures(operations), self._remembered(values)
        self._operations = operations
        self.terms = [
            Watched(item.kind, mask, None if nodal else partial(_whole_norms, Fields(space)))
            for item, mask, nodal, space in zip(
                operations, masks, equation.terms.on_unknown, equation.terms.spaces, strict=True
            )
        ]
        self._storing = np.any([term.fields & bool(term.norm) for term in self.terms], axis=0)
        return self.mixtures

    def disturb(self) -> None:
        """Check all data at the next substep."""
        self._disturbed = True

    def prepare(self, time: float, expected: np.ndarray) -> Sequence[Mixture]:
        scene, equation = self._scene, self._equation
        disturbed, self._disturbed = self._disturbed or self.may_jump, True
        self._set_time(time, expected)
        self._roots.refresh(disturbed)
        if disturbed or equation.has_timed_boundary:
            self._prescribed = equation.boundary_values()
        if disturbed or equation.orders.data:
            scene.require_frozen()
            operations = equation.orders.present()
            mixtures = scene.mixtures(operations)
            require_same_modes(self._operations, self.mixtures, operations, mixtures)
            self.mixtures = mixtures
        self._disturbed = False
        return self.mixtures

    def solve(self, step: StepData, guess: np.ndarray | None, accuracy: Accuracy) -> Root:
        if self._equation.remainder:
            # What Newton's method leaves is rough in time, and would inflate the estimate.
            accuracy = replace(accuracy, relative=0.1 * accuracy.relative)
        if self._storing.any():
            # What the solve leaves of a nonlinear storage term is mass that is lost for good.
            relative = np.where(
                self._storing, np.minimum(accuracy.relative, 1e-11), accuracy.relative
            )
            accuracy = replace(accuracy, relative=relative)
        if len(self._spill) == 1:
            return self._roots.solve(step, self._prescribed, guess, accuracy)
        absolute = accuracy.absolute + 0.1 * self._spill @ self.norms(step.base)[0]
        root = self._roots.solve(
            step, self._prescribed, guess, replace(accuracy, absolute=absolute)
        )
        self._solves += 1
        if self._solves % 32 == 0 or not self._time / 2 < self._spilled_at < 2 * self._time:
            pairs = zip(self.terms, self.mixtures, strict=True)
            leading = [leading_over(self._time, term.kind, mixture) for term, mixture in pairs]
            self._spill, self._spilled_at = spill(self._equation, leading), self._time
        return replace(root, noise=np.maximum(root.noise, self._spill @ self.norms(root.values)[0]))

    def correct(self, step: StepData, guess: np.ndarray) -> Root:
        return self._roots.correct(step, self._prescribed, guess)

    def leave_at(self, time: float, values: np.ndarray) -> None:
        """Make sure that `update` has last heard of this grid time."""
        if self._time != time:
            self._set_time(time, values)

    def jumped(self, position: Position) -> tuple[Chain, ...]:
        """The chains after the unknown has jumped to what u holds."""
        terms, after = self._equation.terms, self._scene.values.copy()
        pairs = zip(terms.operands(position.values), terms.operands(after), strict=True)
        instant = 1e-3 * shortest_substep(position.time, position.time)
        chains = [replace(position.chains[0], latest=after)]
        for chain, (old, new), term, mixture in zip(
            position.chains[1:], pairs, self.terms, self.mixtures, strict=True
        ):
            chains.append(chain.jumped(new - old, stage_mixtures(term.kind, mixture), instant))
        return tuple(chains)

    def _set_time(self, time: float, expected: np.ndarray) -> None:
        scene, self._time = self._scene, time
        if scene.model.update is None:
            scene.set_time(time)
            return
        # Whatever `update` reads from u is then as accurate as the method.
        load(scene.model.u, expected)
        scene.set_time(time)
        if scene.differs(expected):
            raise ValueError(
                "with rtol, update must not change u, because substeps are tried and dropped; "
                "change u between the grid times, or pass bounds"
            )

    def _remembered(self, values: np.ndarray) -> list[np.ndarray]:
        """For each term, the fields that move it, as a trial with arbitrary values shows."""
        equation, fields = self._equation, self._equation.fields
        structure, terms = equation.model.structure, equation.terms
        masks = [np.full(fields.count, structure.variation(t) is not None) for t in structure.terms]
        if fields.count == 1:
            return masks
        equation.refresh()
        shown = self._scene.values.copy()
        sizes = fields.maxima(values)[0]
        push = 1e-3 * np.abs(fields.noise) * fields.spread(np.where(sizes > 0, sizes, 1.0))
        u, zeros = values + push, [np.zeros(size) for size in terms.sizes]
        with np.errstate(all="ignore"):
            residual, operands = equation.residual(u, zeros), terms.operands(u)
            for i, nodal in enumerate(terms.on_unknown):
                moves = []
                for part in (push * (fields.labels == field) for field in range(fields.count)):
                    if nodal:
                        probes = [*zeros[:i], 1e60 * part, *zeros[i + 1 :]]
                        moves.append(not np.array_equal(equation.residual(u, probes), residual))
                    else:
                        moves.append(not np.array_equal(terms.operands(u + part)[i], operands[i]))
                if any(moves := any_rank(equation.comm, moves)):
                    masks[i] = np.array(moves)
        load(equation.model.u, shown)
        return masks


def _whole_norms(fields: Fields, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot.reduce(fields.norms(*arrays), axis=1, keepdims=True))
