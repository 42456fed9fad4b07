"""The constants and functions that a gradient is taken by, or that a fit adjusts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from l1dolfinx.equations.model import Model
from l1dolfinx.evolution.evolution import Evolution
from l1dolfinx.forms.inputs import inputs_of, is_part
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.problem import FractionalProblem, evolution_of
from l1dolfinx.runtime.collective import require_agreement, require_finite, together
from l1dolfinx.runtime.owned import load, owned_values


@dataclass(frozen=True, eq=False)
class Control:
    """A constant or function of a problem, with its name for messages."""

    item: Any
    name: str

    @property
    def is_field(self) -> bool:
        """Whether it is a function, of which each rank owns a part."""
        return isinstance(self.item, fem.Function)

    def values(self) -> np.ndarray:
        """A flat copy of a constant's entries, or of a function's owned dofs."""
        if self.is_field:
            return owned_values(self.item).copy()
        return np.array(self.item.value, dtype=float).ravel()

    def assign(self, values: np.ndarray) -> None:
        """The reverse of `values`. For a function it is collective, and sets the ghosts too."""
        if self.is_field:
            load(self.item, values)
        else:
            self.item.value[...] = np.reshape(values, self.item.value.shape)


def checked_controls(model: Model, controls: Any, probes: Iterable[Probe]) -> list[Control]:
    """The user's `controls`, which the model or one of the `probes` must hold. Collective."""
    comm = model.settings.comm
    with together(comm):
        items = _listed(controls)
        for k in range(len(items)):
            _require_control(model, items, k)
    require_agreement(comm, controls=[isinstance(item, fem.Function) for item in items])
    inputs, checked = _inputs(model, probes), []
    for k, item in enumerate(items):
        control = Control(item, _name(item, k))
        held = model.boundary.holds(item) or any(is_part(other, item) for other in inputs)
        require_agreement(comm, controls=held)
        if not held:
            raise ValueError(
                f"the problem does not hold {control.name}: a control must be a constant or "
                "function in the form, an order, a kernel or a boundary condition, or u itself. "
                "Build the problem from this very object, and not from its value or a copy"
            )
        require_finite(comm, control.name, control.values())
        if not control.is_field:
            require_agreement(comm, **{control.name: control.values().tobytes()})
        checked.append(control)
    return checked


def evolution_for(problem: FractionalProblem, controls: Sequence[Control]) -> Evolution:
    """The problem's run, built again if it has taken a control for an order of a few values."""
    levels = evolution_of(problem).scene.model.structure.levels
    split = any(is_part(level.function, control.item) for level in levels for control in controls)
    return evolution_of(problem, unsplit=split)


def placeholders_of(model: Model) -> list[Placeholder]:
    """The memory terms of the form, as the user wrote them."""
    return [placeholder for placeholder, _ in model.structure.meanings]


def _listed(controls: Any) -> list[Any]:
    # UFL expressions can be iterated over, too.
    if hasattr(controls, "ufl_shape"):
        return [controls]
    if isinstance(controls, str | Mapping | set) or not isinstance(controls, Iterable):
        raise TypeError(
            f"controls must be a list of constants and functions, not {type(controls).__name__}"
        )
    if not (items := list(controls)):
        raise ValueError("controls is empty; list at least one constant or function")
    return items


def _require_control(model: Model, items: list[Any], k: int) -> None:
    item, name = items[k], _name(items[k], k)
    if not isinstance(item, fem.Constant | fem.Function):
        raise TypeError(
            f"{name} must be a fem.Constant or a fem.Function, not {type(item).__name__}; put a "
            "number in a constant, build the problem from that, and list the constant itself"
        )
    if isinstance(item, Placeholder):
        raise TypeError(f"{name} is a memory term, which is no control; list its order instead")
    if item is model.t:
        raise ValueError(f"{name} is the time t, which the problem sets itself; leave it out")
    is_other = isinstance(item, fem.Function) and item is not model.u
    if is_other and (len(item.function_space.component()) or is_part(item, model.u)):
        raise ValueError(
            f"{name} is a view of another function, as from sub() or split(); a control must be "
            "the whole function"
        )
    for j in range(k):
        if is_part(items[j], item):
            raise ValueError(f"{name} repeats controls[{j}]; list each control once")


def _inputs(model: Model, probes: Iterable[Probe]) -> list[Any]:
    """All constants and functions but those of the Dirichlet data."""
    parts = [model.u, model.structure.residual, *(model.bounds.given if model.bounds else ())]
    parts += model.operator.expressions if model.operator else ()
    for term in placeholders_of(model):
        parts += [term.operand, term.law.order, term.velocity]
        parts += term.law.kernel.parameters if term.law.kernel else ()
    for sensor in (Recording.of(probe).sensor for probe in probes):
        parts += [*sensor.constants, *sensor.functions]
    return inputs_of(*parts)


def _name(item: Any, k: int) -> str:
    """DOLFINx calls a function without a name f."""
    name = getattr(item, "name", "f")
    return f"controls[{k}]" + (f" ({name})" if isinstance(name, str) and name != "f" else "")
