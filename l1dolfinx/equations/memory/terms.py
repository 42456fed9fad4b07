"""The memory terms of a form while it runs: their operands, and the values that users see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from l1dolfinx.equations.memory.stored import ToPoints
from l1dolfinx.equations.memory.support import unused_cells
from l1dolfinx.equations.model import Model
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.forms.memory.terms import Term
from l1dolfinx.runtime.collective import require_finite
from l1dolfinx.runtime.owned import load, owned_size, owned_values
from l1dolfinx.space.pointwise import Dofs, Sampler, is_nodal
from l1dolfinx.space.polynomials import CellProjection
from l1dolfinx.space.projection import project


class Terms:
    """Arrays hold the owned values of each term's own space. All methods are collective."""

    def __init__(self, model: Model) -> None:
        self._structure, self._u = model.structure, model.u
        self._terms, self.on_unknown = model.structure.terms, model.structure.on_unknown
        self.spaces = [term.function.function_space for term in self._terms]
        self.sizes = [owned_size(space) for space in self.spaces]
        self._readers = [_operand_reader(model, term) for term in self._terms]
        self.all_on_unknown = all(self.on_unknown)

    def operands(self, u: np.ndarray) -> list[np.ndarray]:
        """Each operand for these values of the unknown, which may be loaded for it."""
        if self.all_on_unknown:
            return [u] * len(self._terms)
        load(self._u, u)
        self._structure.powers.follow(u)
        pairs = zip(self._readers, self.on_unknown, strict=True)
        return [u if nodal else read() for read, nodal in pairs]

    def velocities(self, waves: Sequence[bool]) -> list[np.ndarray | None]:
        """The initial rate of change of each operand that is in a wave and has one."""
        return [
            self.velocity(term, term.source.velocity)
            if wave and term.source.velocity is not None
            else None
            for term, wave in zip(self._terms, waves, strict=True)
        ]

    def velocity(self, term: Term, velocity: Any) -> np.ndarray:
        """That of one term, from a `velocity` as `caputo` takes it."""
        given = _projected(velocity, term.source.function_space)
        require_finite(self._u.function_space.mesh.comm, "velocity", given.x.array)
        if not term.is_nodal:
            for _ in range(len(term.operand.ufl_shape) - len(given.ufl_shape)):
                given = ufl.grad(given)
            return _reader(given, term)()
        if term.source.operand is not term.operand:
            given = project(embedded(term.source, self._u, given), self._u.function_space)
        return owned_values(given).copy()

    def show(self, values: Sequence[np.ndarray] | None) -> None:
        """Put the terms' values in the user's placeholders. Before the first step they are 0."""
        for i, term in enumerate(self._terms):
            if values is None:
                term.function.x.array[:] = 0
            else:
                load(term.function, values[i])
        for i, (placeholder, meaning) in enumerate(self._structure.meanings):
            if values is None:
                placeholder.x.array[:] = 0
            elif meaning is not placeholder:
                load(placeholder, self._displays[i]())
            for twin in placeholder.twins if len(placeholder.twins) > 1 else ():
                twin.x.array[:] = placeholder.x.array

    def knows(self, placeholder: Placeholder) -> bool:
        """Whether `show` fills this placeholder."""
        return any(placeholder.is_twin(known) for known, _ in self._structure.meanings)

    @cached_property
    def _displays(self) -> list[Callable[[], np.ndarray]]:
        return [_display(*pair) for pair in self._structure.meanings]


def embedded(source: Placeholder, u: fem.Function, velocity: classes.Expr) -> classes.Expr:
    """The velocity of the unknown, given that of the components that are the operand."""
    operand = source.operand
    parts = operand.ufl_operands if isinstance(operand, classes.ListTensor) else [operand]
    entries: list[Any] = [0.0] * int(np.prod(u.ufl_shape))
    for k, part in enumerate(parts):
        whole, indices = part.ufl_operands if isinstance(part, classes.Indexed) else (None, [])
        if whole is not u or len(indices) != 1:
            raise ValueError(
                f"velocity needs an operand that is u or components of it, not {operand}; apply "
                "the expression to caputo(u, alpha, velocity=...) instead"
            )
        entries[int(indices[0])] = velocity[k] if operand.ufl_shape else velocity
    return ufl.as_vector(entries)


def _projected(given: Any, V: fem.FunctionSpace) -> fem.Function:
    own = isinstance(given, fem.Function) and given.function_space == V
    return given if own else project(given, V)


def _reader(expression: classes.Expr, term: Term) -> Callable[[], np.ndarray]:
    """What gives an expression's present values at the dofs of a term, as a new array."""
    space = term.function.function_space
    if term.is_nodal:
        return lambda: owned_values(expression).copy()
    dofs, sampler = Dofs(space), Sampler(expression, space.mesh, term.points)
    return lambda: dofs.gather(sampler())


def _operand_reader(model: Model, term: Term) -> Callable[[], np.ndarray]:
    """The same for its operand, with 0 for what is not finite outside the term's measures."""
    structure, space = model.structure, term.function.function_space
    oriented = model.V.element.needs_dof_transformations
    if term.is_nodal or oriented or not structure.is_fixed_map(term.operand, [model.u]):
        read = _reader(term.operand if term.is_nodal else structure.operand(term), term)
    else:
        read = ToPoints(structure.variation(term), term, model.u)
    is_unknown = term.is_nodal and term.operand is model.u
    if is_unknown or not is_nodal(space) or (unused := unused_cells(model, term)) is None:
        return read
    dofs = Dofs(space)
    outside = dofs.average(np.broadcast_to(~unused[:, None], dofs.table.shape)) == 0

    def finite() -> np.ndarray:
        values = read()
        values[outside & ~np.isfinite(values)] = 0
        return values

    return finite


def _display(placeholder: Placeholder, meaning: classes.Expr) -> Callable[[], np.ndarray]:
    """What gives a placeholder's owned values, from the functions of the terms."""
    space = placeholder.function_space
    if isinstance(meaning, fem.Function) and meaning.function_space == space:
        return lambda: owned_values(meaning)
    if not space.ufl_element().discontinuous:
        # An order has turned out to hold the time, in rl_derivative or on edge or face elements.
        return lambda: owned_values(project(meaning, space))
    return CellProjection(meaning, space)
