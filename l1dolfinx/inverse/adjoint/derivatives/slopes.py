"""How the memory terms change with their orders and kernels while their operands stay as they are.

That is the same operand under the derivative of the kernel, which runs beside the term itself.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.inverse.adjoint.derivatives.transposes import alone, is_convolution
from l1dolfinx.kernels.kernel import Derivative, Kernel
from l1dolfinx.kernels.lattice import shared_lattice
from l1dolfinx.kernels.spectrum import Spectrum, combination
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.memory import MemoryPlan
from l1dolfinx.temporal.modal.chain import Chain, Trial, stage_mixtures
from l1dolfinx.temporal.modal.rule import INSTANT, FieldMixture, Mixture, Rule, ScalarMixture
from l1dolfinx.temporal.modal.stencil import Stencil
from l1dolfinx.temporal.operation import Operation
from l1dolfinx.temporal.schemes.scheme import Scheme


@dataclass(frozen=True)
class Parameter:
    """Number `index` among the values of the kernel of a `term`. An order is number 0."""

    term: int
    index: int


class Slopes:
    """For each parameter, the derivative of what the kernel gives at each step.

    Attributes:
        count: The number of parameters.
        vectors: What their pasts hold on a fixed grid.
    """

    def __init__(self, scene: Scene, parameters: Sequence[Parameter]) -> None:
        self._scene, self._parameters = scene, parameters
        self.count, self.vectors = len(parameters), 0
        self._pasts: list[Any] = []
        self._recipes: dict[Parameter, Discretization] = {}
        self._mixtures: dict[Parameter, tuple[Operation, Mixture]] = {}

    def start(
        self,
        operations: Sequence[Operation],
        recipe: Discretization | None,
        operands: Sequence[Any],
    ) -> None:
        """Begin at time 0, with the `recipe` of a fixed grid. Collective."""
        if not self.count:
            return
        scene, self._pasts, self.vectors = self._scene, [], 0
        velocities = scene.equation.terms.velocities([item.kind == "wave" for item in operations])
        for parameter in self._parameters:
            i, kind = parameter.term, operations[parameter.term].kind
            if recipe and is_convolution(scene, recipe, i):
                if parameter not in self._recipes:
                    self._recipes[parameter] = _differenced(scene, recipe, parameter)
                self._pasts += self._recipes[parameter].start([operands[i]], [velocities[i]])
                self.vectors += self._recipes[parameter].vectors
            else:
                # The last stage of a Riemann-Liouville derivative comes after its kernel.
                kind = "rl_integral" if kind == "rl_derivative" else kind
                self._pasts.append(Chain.start(operands[i], kind, velocities[i]))
                self.vectors += 100

    def step(self, stencil: Stencil, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The derivatives after a step that has led to these operands. Collective."""
        slopes = []
        for k, (parameter, past) in enumerate(zip(self._parameters, self._pasts, strict=True)):
            operand = operands[parameter.term]
            if isinstance(past, Chain):
                operation = self._scene.equation.orders.present()[parameter.term]
                mixtures = stage_mixtures(operation.kind, self._mixture(parameter, operation))[:2]
                trial = Trial(past, [Rule(mixture, stencil) for mixture in mixtures])
                self._pasts[k] = past = trial.close(operand - past.latest, operand)
                slopes.append(past.value)
            else:
                slopes.append(past.leading * operand - past.sum())
                past.append(operand)
        return slopes

    def save(self) -> list[Any]:
        """The present state, for `resume`."""
        return [p if isinstance(p, Chain) else copy.deepcopy(p.snapshot()) for p in self._pasts]

    def resume(self, saved: list[Any]) -> None:
        """Go back to a saved state."""
        self._pasts = list(saved)
        for k, (parameter, past) in enumerate(zip(self._parameters, saved, strict=True)):
            if not isinstance(past, Chain):
                (self._pasts[k],) = self._recipes[parameter].start([past.blocks[0][0]])
                self._pasts[k].restore(past, None)

    def _mixture(self, parameter: Parameter, operation: Operation) -> Mixture:
        known, before = self._mixtures.get(parameter, (None, None))
        if known is operation and before is not None:
            return before
        mixture: Mixture
        if not operation.is_power_law:
            fit = self._scene.fit_for(operation)
            mixture = ScalarMixture(operation.kernel.derivative(parameter.index, *fit))
        else:
            # On the term's own lattice, this is the derivative of the fit, with its error.
            lattice = shared_lattice(*self._scene.fit_for(operation))
            rates, amplitudes, tail = (
                lattice.rates,
                lattice.amplitudes_by_order,
                lattice.tail_by_order,
            )
            if operation.field is None:
                order = float(operation.kernel.values()[0])
                mixture = ScalarMixture(
                    Spectrum(rates, amplitudes(order), float(tail(order, rates.size)))
                )
            else:
                slope: Any = SimpleNamespace(rates=rates, amplitudes=amplitudes, tail=tail)
                mixture = FieldMixture(slope, operation.field, INSTANT)
        if before is not None and not np.array_equal(before.rates, mixture.rates):
            raise ValueError(
                f"{operation.kernel!r} holds a control, and update changes its other parameters; "
                "there is no gradient by it unless they stay as they are"
            )
        self._mixtures[parameter] = operation, mixture
        return mixture


class _Combination(Scheme):
    """A sum of multiples of schemes on a uniform grid. The amplitudes hold their intakes."""

    def __init__(self, parts: list[tuple[float, Scheme]]) -> None:
        self._parts = parts

    def weights(self, gap: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.asarray(sum(factor * part.weights(gap, step) for factor, part in self._parts))

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        return np.ones_like(exponent)


def _differenced(scene: Scene, recipe: Discretization, parameter: Parameter) -> Discretization:
    """The recipe whose weights are the derivatives of one term's."""
    own, grid = alone(recipe, parameter.term), recipe.grid
    (operation,), (plan,), step = own.operations, own.plans, elapsed(grid, 1, 0)
    tolerance = float(np.clip(scene.request.tolerance, 1e-13, 1e-11))

    def recipe_of(kernel: Kernel) -> Discretization:
        changed = [replace(operation, kernel=kernel)]
        return Discretization.choose(recipe.scheme, grid, changed, plan.kind, tolerance)

    if not operation.is_power_law:
        return recipe_of(Derivative(operation.kernel, parameter.index))
    # The weights of an order need not be linear in its kernel, as those of BDF are not.
    parts, spectra, window = [], [], 0
    factor, weights, kernels = operation.kernel.differences(parameter.index, step, grid.T)
    for weight, kernel in zip(weights, kernels, strict=True):
        other = recipe_of(kernel)
        (scheme,), (modes,) = other.weighers, other.plans
        assert isinstance(scheme, Scheme)
        parts.append((factor * weight, scheme))
        spectra.append(Spectrum(modes.rates, modes.amplitudes * scheme.intake(modes.rates * step)))
        window = max(window, modes.window)
    total = combination([factor for factor, _ in parts], spectra)
    plan = MemoryPlan(plan.kind, window, plan.block, total.rates, total.amplitudes)
    return replace(own, weighers=(_Combination(parts),), plans=(plan,))
