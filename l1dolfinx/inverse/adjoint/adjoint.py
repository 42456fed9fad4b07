"""A forward run and its adjoint, for one problem, its controls and its sensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain

from mpi4py import MPI

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.inputs import involves
from l1dolfinx.inverse.adjoint.derivatives.ingredients import Laws, Operand
from l1dolfinx.inverse.adjoint.derivatives.partials import Total, partials
from l1dolfinx.inverse.adjoint.derivatives.products import Products
from l1dolfinx.inverse.adjoint.derivatives.slopes import Slopes
from l1dolfinx.inverse.adjoint.guard import GuardedScene
from l1dolfinx.inverse.adjoint.readings import Readings
from l1dolfinx.inverse.adjoint.refusals import (
    Switches,
    require_differentiable,
    require_smooth_scheme,
)
from l1dolfinx.inverse.adjoint.runs import ChosenRun, FixedRun, Run
from l1dolfinx.inverse.adjoint.sweep import Derivatives, Sweep
from l1dolfinx.inverse.adjoint.tape import backward
from l1dolfinx.inverse.controls import Control
from l1dolfinx.output.sensors import Sensor
from l1dolfinx.runtime.collective import together
from l1dolfinx.runtime.machine import available_memory, ranks_on_node
from l1dolfinx.temporal.modal.position import Substep

# The vectors that a run may keep for its adjoint. The histories and the blocks come on top.
BUDGET = 950

# From the values of all sensors to their weights.
Weigh = Callable[[list[np.ndarray]], list[np.ndarray]]


class Adjoint:
    """Keeps the compiled derivatives from one gradient to the next. All methods are collective."""

    def __init__(
        self, equation: Equation, controls: Sequence[Control], sensors: Sequence[Sensor]
    ) -> None:
        model, self._controls, self._sensors = equation.model, controls, sensors
        require_differentiable(model, controls)
        self._switches, terms = Switches(model, controls, sensors), model.structure.terms
        totals = [Total(c.item, equation.comm) for c in controls if c.item is not model.u]
        products, by_terms = Products(equation, totals), {}
        for i, term in enumerate(terms):
            if not equation.terms.on_unknown[i]:
                total, rest = Total(term.function, equation.comm), products.remainder
                by_terms[i] = total, partials(rest, [total], model.compile_form) if rest else []
        self._parts = Derivatives(
            totals,
            [total for total in totals if model.boundary.holds(total.control)],
            Readings(equation, sensors, totals),
            products,
            Laws(equation, totals),
            [Operand(equation, term, totals) for term in terms],
            by_terms,
        )
        self._keeps_terms = products.reads_terms or model.bounds is not None
        self._keeps_terms |= any(involves(products.remainder, term.function) for term in terms)

    def serves(self, controls: Sequence[Control], sensors: Sequence[Sensor]) -> bool:
        """Whether it was built for these very objects."""
        mine, theirs = ([id(c.item) for c in listed] for listed in (self._controls, controls))
        return mine == theirs and list(self._sensors) == list(sensors)

    def run(
        self, plain: Scene, schedule: Callable[[], Sequence[Substep]], weigh: Weigh
    ) -> list[np.ndarray]:
        """The derivative by each control, from what u holds. `schedule` chooses any substeps."""
        with together(plain.comm):
            self._switches.require_continuous(plain.grid.T)
        scene, parts = GuardedScene(plain, self._controls, self._sensors), self._parts
        scene.require_visible()
        initial, untouched = scene.values.copy(), scene.data()
        values = [control.values() for control in self._controls]

        def restore() -> None:
            scene.put(untouched)
            for control, given in zip(self._controls, values, strict=True):
                control.assign(given)
            scene.show(0, initial)

        try:
            substeps = None if scene.request.rtol is None else schedule()
            restore()
            parts.readings.start(scene.grid.steps)
            slopes = Slopes(scene, parts.laws.parameters)
            arguments = scene, slopes, self._keeps_terms, parts.readings
            run: Run = FixedRun(*arguments) if substeps is None else ChosenRun(substeps, *arguments)
            require_smooth_scheme(run.recipe, parts.laws.parameters)
            frames = backward(run, _budget(scene))
            last = next(frames)
            parts.readings.weights = weigh(parts.readings.values)
            sweep = Sweep(run, parts, len(parts.totals) < len(self._controls))
            for frame in chain([last], frames):
                sweep.step(frame)
            on_initial, totals = sweep.finish(), iter(parts.totals)
        finally:
            restore()
        return [
            on_initial if c.item is scene.model.u else next(totals).take() for c in self._controls
        ]


def _budget(scene: Scene) -> int:
    """Repeating a cheap linear step would show, so such a run keeps what there is room for."""
    if not scene.roots.is_linear:
        return BUDGET
    room = available_memory() / 4 / ranks_on_node() / (8 * scene.values.size + 500)
    return max(BUDGET, int(scene.comm.allreduce(min(room, 1e9), op=MPI.MIN)))
