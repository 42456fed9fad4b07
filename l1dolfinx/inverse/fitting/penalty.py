"""The regularization of a fit: a UFL functional of the controls."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from l1dolfinx.forms.inputs import is_part
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.inverse.fitting.runs import Runs
from l1dolfinx.output.sensors import FormSensor
from l1dolfinx.runtime.collective import together


class Penalty:
    """What is added to half the sum of squared residuals. All methods are collective."""

    def __init__(self, form: Any, runs: Runs) -> None:
        with together(runs.comm):
            _require_functional(form, runs)
        self._runs, self._sensor = runs, FormSensor(form)
        if not (value := self.value(runs.start)) >= 0 or np.isinf(value):
            raise ValueError(
                f"regularization must be finite and not negative, but is {value:g} at the start"
            )

    def value(self, point: np.ndarray) -> float:
        """The functional, for these controls."""
        self._runs.assign(point)
        return float(self._runs.comm.bcast(self._sensor.evaluate()))

    def gradient(self, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """By the entries of a point. Those of constants vary on their `scales`."""
        runs, gradient = self._runs, np.zeros(point.size)
        for control, places in zip(runs.controls, runs.split(np.arange(point.size)), strict=True):
            if control.is_field:
                runs.assign(point)
                gradient[places] = self._sensor.transpose(1.0, control.item)
            elif any(constant is control.item for constant in self._sensor.constants):
                for k in places:
                    step = 1e-5 * scales * (np.arange(point.size) == k)
                    gradient[k] = (self.value(point + step) - self.value(point - step)) / (
                        2 * step[k]
                    )
        return gradient

    def residuals(self, point: np.ndarray) -> np.ndarray:
        """For constants: numbers whose half sum of squares is the functional."""
        return np.append(np.sqrt(2 * max(self.value(point), 0.0)), np.zeros(point.size))

    def jacobian(self, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Rows that give those the functional's gradient, and the convex part of its Hessian."""
        root, steps = self.residuals(point)[0], 1e-3 * np.diag(scales)
        first = self.gradient(point, scales) * scales / (root or np.inf)
        changes = [
            self.gradient(point + s, scales) - self.gradient(point - s, scales) for s in steps
        ]
        hessian = np.array(changes) * scales / 2e-3
        curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2 - np.outer(first, first))
        return np.asarray(np.vstack([first, (directions * np.sqrt(curvatures.clip(0))).T]) / scales)


def _require_functional(form: Any, runs: Runs) -> None:
    if not isinstance(form, ufl.Form) or form.arguments():
        raise TypeError(
            "regularization must be a UFL functional without test or trial functions, such as "
            f"1e-3 * inner(grad(k), grad(k)) * dx, but this {type(form).__name__} is none"
        )
    held, u = [*form.constants(), *form.coefficients()], runs.problem.u
    controls = [control.item for control in runs.controls]
    solved = [item for item in held if isinstance(item, Placeholder)]
    if not any(control is u for control in controls):
        solved += [item for item in held if is_part(item, u)]
    if solved:
        raise ValueError(
            f"regularization holds {solved[0]}, which is being solved for; it may depend on the "
            "controls and on known data"
        )
    if not any(is_part(item, control) for item in held for control in controls):
        raise ValueError("regularization holds none of the controls, so it would have no effect")
