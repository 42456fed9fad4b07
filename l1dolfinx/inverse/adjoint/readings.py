"""What the probes read at each grid time, and the transpose of that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from l1dolfinx.equations.equation import Equation
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.inverse.adjoint.derivatives.partials import PointSum, Total, partials
from l1dolfinx.output.sensors import Sensor
from l1dolfinx.runtime.owned import load
from l1dolfinx.space.pointwise import Dofs
from l1dolfinx.space.polynomials import CellProjection


class Readings:
    """All methods are collective.

    Attributes:
        needs_terms: Whether a sensor reads a memory term.
        values: For each sensor, a row per grid time.
        weights: The same for their weights, once those are known.
    """

    def __init__(self, equation: Equation, sensors: Sequence[Sensor], totals: list[Total]) -> None:
        self._equation, self._u, self.sensors = equation, equation.model.u, sensors
        read = [f for sensor in sensors for f in sensor.functions if isinstance(f, Placeholder)]
        self._displays = {id(term): _Display(equation, term, totals) for term in read}
        self.needs_terms = bool(read)
        self._fields = [total for total in totals if isinstance(total.control, fem.Function)]
        constants = [total for total in totals if total not in self._fields]
        self._partials = [
            [] if sensor.form is None else partials(sensor.form, constants, fem.form)
            for sensor in sensors
        ]
        self.values: list[np.ndarray] = []
        self.weights: list[np.ndarray] = []

    def start(self, steps: int) -> None:
        """Record time 0 of a run."""
        self.values = [np.empty((steps + 1, *sensor.shape)) for sensor in self.sensors]
        self.record(0, ())

    def record(self, index: int, terms: Sequence[np.ndarray]) -> None:
        """Record what u holds, with these memory terms."""
        if self.needs_terms:
            self._equation.terms.show(terms or None)
        for sensor, values in zip(self.sensors, self.values, strict=True):
            values[index] = sensor.evaluate()

    def pull_back(
        self, index: int, values: np.ndarray, terms: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, list[Any]]:
        """The weights on the unknown and on each term there. The controls get their own at once."""
        on_unknown, on_terms = np.zeros(values.size), [0.0] * len(self._equation.terms.sizes)
        if self.needs_terms or any(sensor.form is not None for sensor in self.sensors):
            load(self._u, values)
        if self.needs_terms:
            self._equation.terms.show(terms or None)
        for sensor, rows, direct in zip(self.sensors, self.weights, self._partials, strict=True):
            if not (weights := rows[index]).any():
                continue
            on_unknown += sensor.transpose(weights, self._u)
            for partial in direct:
                partial.add(float(weights))
            for total in self._fields:
                if sensor.reads(total.control):
                    total.add(sensor.transpose(weights, total.control))
            for function in sensor.functions if terms else ():
                if display := self._displays.get(id(function)):
                    display.pull_back(sensor.transpose(weights, function), on_terms)
        return on_unknown, on_terms


class _Display:
    """The transpose of what fills a placeholder from the functions of the terms."""

    def __init__(self, equation: Equation, placeholder: Placeholder, totals: list[Total]) -> None:
        model, space = equation.model, placeholder.function_space
        functions = [term.function for term in model.structure.terms]
        meaning = next(m for known, m in model.structure.meanings if placeholder.is_twin(known))
        self._term = next((k for k, function in enumerate(functions) if function is meaning), None)
        self._projection = self._sum = None
        if self._term is not None and meaning.function_space == space:
            return
        held = [function.ufl_element() for function in extract_coefficients(meaning)]
        at_points = any(element.has_custom_quadrature for element in held)
        if not space.ufl_element().discontinuous or (at_points and self._term is None):
            raise ValueError(
                f"a probe reads {placeholder.name}, which its space shows only by a projection "
                "that has no gradient; probe u, or a flux written with u"
            )
        self._projection = CellProjection(meaning, space)
        if at_points:
            self._points = Dofs(meaning.function_space)
            return
        self._sum = PointSum(meaning, space.mesh, self._projection.points)
        self._totals = [Total(function, equation.comm) for function in functions]
        self._partials = partials(self._sum.functional, self._totals + totals, model.compile_form)

    def pull_back(self, weights: np.ndarray, on_terms: list[Any]) -> None:
        """Add what weights on the placeholder's owned dofs put on each term."""
        if self._projection is not None:
            weights = self._projection.transpose(weights)
        if self._sum is None:
            assert self._term is not None
            weights = self._points.gather(weights) if self._projection else weights
            on_terms[self._term] = on_terms[self._term] + weights
            return
        self._sum.weigh(weights)
        for partial in self._partials:
            partial.add()
        on_terms[:] = [
            old + total.take() for old, total in zip(on_terms, self._totals, strict=True)
        ]
