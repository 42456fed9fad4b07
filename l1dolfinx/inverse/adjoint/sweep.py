r"""The adjoint's steps, from the last to the first.

Step n solves :math:`F(u_n, D_n, t_n) + s_n R = 0`, where the terms D are linear in their operands'
past and R is the residual at time 0. Its adjoint solves with the transpose of the same Jacobian,
for a load that the probes and the later steps put on :math:`u_n`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1dolfinx.evolution.opening import at_grid_time, averaged_rows, residual_at_rest
from l1dolfinx.inverse.adjoint.derivatives.ingredients import Laws, Operand
from l1dolfinx.inverse.adjoint.derivatives.partials import Partial, Total
from l1dolfinx.inverse.adjoint.derivatives.products import Products
from l1dolfinx.inverse.adjoint.derivatives.transposes import (
    Convolution,
    ReversedChain,
    Transpose,
    is_convolution,
)
from l1dolfinx.inverse.adjoint.readings import Readings
from l1dolfinx.inverse.adjoint.runs import Frame, Run
from l1dolfinx.runtime.owned import load


@dataclass(frozen=True)
class Derivatives:
    """All that is compiled for a gradient.

    Attributes:
        totals: Those of the controls other than u.
        on_boundary: Those of them that the Dirichlet data holds.
        by_terms: For each term that no matrix stands for, the residual's derivative by it.
    """

    totals: list[Total]
    on_boundary: list[Total]
    readings: Readings
    products: Products
    laws: Laws
    operands: list[Operand]
    by_terms: dict[int, tuple[Total, list[Partial]]]


class Sweep:
    """Adds a run's frames to the totals. All methods are collective."""

    def __init__(self, run: Run, parts: Derivatives, wants_initial: bool) -> None:
        self._run, self._scene, self._parts = run, run.scene, parts
        equation, model, recipe = run.scene.equation, run.scene.model, run.recipe
        self._equation, self._model, self._fixed = equation, model, model.boundary.dofs
        self._zeros = [np.zeros(size) for size in equation.terms.sizes]
        histories = recipe.start(self._zeros) if recipe else []
        self._transposes: list[Transpose] = [
            Convolution(recipe, i, histories[i])
            if recipe and is_convolution(run.scene, recipe, i)
            else ReversedChain(operation.kind, equation.terms.sizes[i])
            for i, operation in enumerate(run.operations)
        ]
        self._waves = {
            i: item
            for i, (item, operation) in enumerate(
                zip(self._transposes, run.operations, strict=True)
            )
            if isinstance(item, ReversedChain) and operation.kind == "wave"
            if equation.terms.on_unknown[i]
        }
        self._carried: Any = 0.0  # what those leave for the unknown of the step before
        self._mixtures: tuple[Any, list[Any]] = None, []
        self._adjoint, self._on_rest, self._on_initial = np.zeros((3, run.initial.size))
        self._on_edges, self._on_first_edges = np.zeros((2, self._fixed.size))
        self._on_earlier: list[list[Any]] = [[0.0, 0.0] for _ in self._zeros]
        self._edges_move = equation.has_timed_boundary or model.update is not None
        self._wants_initial, self._at_rest = wants_initial, None
        self._needs_fixed_rows = bool(parts.on_boundary or wants_initial or model.bounds)
        if recipe and recipe.initial_share(1) and model.bounds:
            self._visit(0.0, run.scene.opening)
            self._at_rest = residual_at_rest(run.scene, recipe, run.initial)
        if self._needs_fixed_rows or self._waves:
            equation.system.require_transpose()

    def step(self, frame: Frame) -> None:
        """Go back over one step."""
        equation, parts, recipe = self._equation, self._parts, self._run.recipe
        seen, direct = self._observe(frame)
        self._visit(frame.time, frame.data)
        pairs = zip(self._transposes, self._present_mixtures(), strict=True)
        leading, known = zip(
            *(item.open(frame.stencil, mixture) for item, mixture in pairs), strict=True
        )
        terms = frame.terms or self._zeros
        share = recipe.initial_share(frame.index or 0) if recipe else 0.0
        pressed = self._pressed(frame, share)
        if not equation.terms.all_on_unknown:
            load(self._model.u, frame.values)
        equation.linearize(frame.values, terms, leading, renew=False)
        equation.set_matrix(leading, None if pressed is None else np.flatnonzero(pressed))

        shares = [
            operand.to_unknown(later + factor * own if np.ndim(own) else later)
            for operand, factor, later, own in zip(
                parts.operands, leading, known, direct, strict=True
            )
        ]
        calm = sum((s for i, s in enumerate(shares) if i not in self._waves), seen + self._carried)
        force = sum((shares[i] for i in self._waves), calm)
        adjoint = self._solve(force)

        on_kernels = []
        for i, transpose in enumerate(self._transposes):
            weight = self._on_term(i, adjoint) + direct[i]
            if not equation.terms.on_unknown[i]:
                parts.operands[i].to_controls(known[i] + leading[i] * weight)
            on_kernels.append(transpose.close(weight))
        parts.laws.add(on_kernels, frame.slopes)
        if self._waves:
            self._carry(calm, leading, adjoint)
        if self._needs_fixed_rows:
            self._pass_on(frame, force + self._transposed(leading, adjoint), seen, pressed)
        if share:
            self._on_rest += share * adjoint
        parts.products.add(frame.time, [frame.values, *terms], adjoint)

    def finish(self) -> np.ndarray:
        """Go back over time 0, and return the derivative by the initial value."""
        run, parts, equation = self._run, self._parts, self._equation
        self._add_edges(self._on_edges)
        parts.laws.finish()
        self._scene.revisit(0.0, run.untouched)
        self._on_initial += parts.readings.pull_back(0, run.initial, ())[0] + self._carried

        self._scene.revisit(0.0, self._scene.opening)
        load(self._model.u, run.initial)
        for operand, transpose, operation in zip(
            parts.operands, self._transposes, run.operations, strict=True
        ):
            weights, on_velocity = transpose.initial()
            self._on_initial += operand.to_unknown(weights)
            operand.to_controls(weights)
            if operation.kind == "wave":
                operand.velocity_to_controls(on_velocity)
        if run.recipe and run.recipe.initial_share(1):
            equation.refresh()
            if run.recipe.is_wave:
                at_rest = equation.residual(run.initial, self._zeros)
                self._on_rest *= averaged_rows(self._scene, run.recipe, run.initial, at_rest)
            if self._wants_initial:
                equation.linearize(run.initial, self._zeros, [1.0] * len(self._zeros))
                self._on_initial += self._transposed([0.0] * len(self._zeros), self._on_rest)
            if run.recipe.correction:
                self._add_edges(self._on_first_edges)
                self._on_initial[self._fixed] -= self._on_first_edges
            parts.products.add(0.0, [run.initial, *self._zeros], self._on_rest)
        parts.products.finish()
        return np.asarray(self._on_initial)

    def _visit(self, time: float, data: Any) -> None:
        self._scene.revisit(time, data)
        self._equation.refresh(self._model.runs_user_code)

    def _observe(self, frame: Frame) -> tuple[np.ndarray, list[Any]]:
        """The weights that the probes put on a step's unknown, and on its raw terms."""
        if frame.index is None:
            return np.zeros(frame.values.size), [0.0] * len(self._zeros)
        recipe, values, readings = self._run.recipe, frame.values, self._parts.readings
        self._scene.revisit(self._scene.grid.times.item(frame.index), frame.seen)
        if frame.index == 1 and recipe and recipe.correction:
            values = values.copy()
            values[self._fixed] = self._model.boundary.values()
        seen, on_terms = readings.pull_back(frame.index, values, frame.shown)
        if recipe and readings.needs_terms:
            # What users see is a sum over the raw values of up to three steps.
            sums = at_grid_time(recipe, frame.index, [np.eye(3)] * len(on_terms))
            for i, ((now, last, second), weights) in enumerate(zip(sums, on_terms, strict=True)):
                first, other = self._on_earlier[i]
                self._on_earlier[i] = [other + last * weights, second * weights]
                on_terms[i] = first + now * weights
        return seen, on_terms

    def _present_mixtures(self) -> list[Any]:
        """The modes of each term that is a chain."""
        scene, operations = self._scene, self._run.operations
        if all(isinstance(item, Convolution) for item in self._transposes):
            return [None] * len(operations)
        if self._equation.orders.data:
            operations = self._equation.orders.present()
        if operations is not self._mixtures[0]:
            self._mixtures = operations, [item.mixture(*scene.fit_for(item)) for item in operations]
        return self._mixtures[1]

    def _pressed(self, frame: Frame, share: float) -> np.ndarray | None:
        """-1 for each dof that its lower bound holds back, 1 for the upper one, and else 0."""
        if self._model.bounds is None:
            return None
        (lower, upper), values = self._model.bounds.limits(), frame.values
        residual = self._equation.residual(values, frame.terms)
        if share and self._at_rest is not None:
            residual += share * self._at_rest
        residual[self._fixed] = 0
        return np.where(residual == 0, 0, np.where(values <= lower, -1, values >= upper))

    def _solve(self, force: np.ndarray) -> np.ndarray:
        fixed, before, adjoint = self._equation.system.fixed, self._adjoint, np.empty(force.size)
        load = -force
        load[fixed] = 0
        self._equation.solve(load, adjoint, lambda x: np.copyto(x, before), transpose=True)
        adjoint[fixed], self._adjoint = 0, adjoint
        return adjoint

    def _carry(self, calm: np.ndarray, leading: Sequence[Any], adjoint: np.ndarray) -> None:
        """Find the weight that the waves put on the unknown before this step from all other terms.

        Their own are of size 1 / step and all but cancel, so a very short step would lose it.
        """
        own = np.sum([wave.hand_over() for wave in self._waves.values()], axis=0)
        others = [0.0 if i in self._waves else factor for i, factor in enumerate(leading)]
        self._carried, fixed = calm + self._transposed(others, adjoint), self._equation.system.fixed
        self._carried[fixed] = own[fixed]

    def _on_term(self, i: int, adjoint: np.ndarray) -> np.ndarray:
        """The weights that the residual's own put on a term."""
        if i not in self._parts.by_terms:
            return self._sum(self._equation.parts()[i + 1], adjoint)
        total, partials = self._parts.by_terms[i]
        load(self._parts.products.adjoint, adjoint)
        for partial in partials:
            partial.add()
        return total.take()

    def _transposed(self, leading: Sequence[Any], adjoint: np.ndarray) -> np.ndarray:
        """The product with the transpose of the whole Jacobian, fixed rows included."""
        operator, summands = self._model.operator, self._equation.summands(leading)
        return self._sum(summands + ([(1.0, operator.matrix)] if operator else []), adjoint)

    def _sum(self, summands: Sequence[tuple[float, Any]], adjoint: np.ndarray) -> np.ndarray:
        total = np.zeros(adjoint.size)
        for weight, matrix in summands:
            if weight:
                total += weight * self._equation.vectors.multiply(matrix, adjoint, transpose=True)
        return total

    def _pass_on(self, frame: Frame, left: np.ndarray, seen: np.ndarray, pressed: Any) -> None:
        """Hand what is `left` on the dofs that were not solved for to the data that set them."""
        recipe, bounds = self._run.recipe, self._model.bounds
        if self._edges_move:
            self._add_edges(left[self._fixed])
        else:
            self._on_edges += left[self._fixed]
        if frame.index == 1 and recipe:
            # The probes do not see what the corrected first step adds to the boundary data.
            self._on_first_edges = recipe.correction * (left - seen)[self._fixed]
        for side, bound in zip((-1, 1), bounds.given if bounds else (), strict=False):
            for total in (total for total in self._parts.totals if total.control is bound):
                weights = np.where(pressed == side, left, 0.0)
                weights = weights if hasattr(bound, "x") else weights.sum(keepdims=True)
                total.share[: weights.size] += weights

    def _add_edges(self, weights: np.ndarray) -> None:
        for total in self._parts.on_boundary:
            total.add(self._model.boundary.pull_back(weights, total.control))
