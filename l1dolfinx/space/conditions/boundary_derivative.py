"""The derivative of Dirichlet values by a constant or a function, applied in transpose."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.inputs import array_of, is_part, restored
from l1dolfinx.runtime.owned import cell_entries
from l1dolfinx.space.conditions.dirichlet import Dirichlet


def copied_entries(bc: fem.DirichletBC, work: np.ndarray) -> np.ndarray:
    """For each dof of a plain condition, the entry of its value's array that it copies."""
    array = array_of(bc._cpp_object.value)
    with restored(array):
        array[...] = np.arange(array.size).reshape(array.shape)
        bc.set(work)
    return np.asarray(work[bc.dof_indices()[0]].astype(np.intp))


class Derivative:
    """For one `dirichletbc` and one control. Building it is collective.

    A dof's value depends on the control's entries in one cell. Entries that share no such cell
    get the same colour, and one directional derivative per colour gives the whole Jacobian.
    """

    def __init__(self, condition: Dirichlet, control: fem.Constant | fem.Function) -> None:
        self._condition, mesh = condition, condition.function_space.mesh
        direction: Any
        if isinstance(control, fem.Constant):
            direction = fem.Constant(mesh, np.zeros(control.ufl_shape))
            directions = {control: direction}
            self._table = np.tile(np.arange(control.value.size), (condition.cells.size, 1))
        else:
            direction, directions = fem.Function(control.function_space), {}
            for function in condition.functions:
                if is_part(function, control):
                    directions[function] = direction
                    for index in function.function_space.component():
                        directions[function] = directions[function].sub(index)
            self._table = cell_entries(control.function_space, condition.cells)
        self._direction = array_of(direction).reshape(-1)
        self._colours = _colours(self._table, self._direction.size)
        # UFL differentiates by variables, but not by constants.
        step = ufl.variable(fem.Constant(mesh, 0.0))
        moved = ufl.replace(condition.value, {c: c + step * d for c, d in directions.items()})
        self._compiled = condition.compile(expand_derivatives(ufl.diff(moved, step)))

    def add_to(self, total: np.ndarray, weights: np.ndarray) -> None:
        """Add the derivative of `weights @ values` to a flat array like the control's."""
        entries = self._table[self._condition.homes]
        colours = self._colours[entries]
        for colour in range(colours.max(initial=-1) + 1):
            self._direction[:] = self._colours == colour
            slopes = self._condition.evaluate(self._compiled)
            if (undefined := np.isnan(slopes)).any():
                # UFL differentiates x**p by p into 0 * log(0) where x is 0.
                slopes[undefined & (self._condition.evaluate() == 0)] = 0
            dofs, places = np.nonzero((colours == colour) & (weights != 0)[:, None])
            np.add.at(total, entries[dofs, places], weights[dofs] * slopes[dofs])


def _colours(table: np.ndarray, size: int) -> np.ndarray:
    """A colour for each entry, so that no row holds one twice; -1 for entries in no row."""
    neighbours: dict[int, set[int]] = {}
    for row in table.tolist():
        for entry in row:
            neighbours.setdefault(entry, set()).update(row)
    colours = np.full(size, -1)
    for entry, others in neighbours.items():
        colours[entry] = min(set(range(len(others))) - set(colours[list(others)].tolist()))
    return colours
