"""Derivatives of UFL functionals by the controls, and their running sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.inputs import array_of, inputs_of, is_part
from l1dolfinx.forms.quadrature import pinned_integrals
from l1dolfinx.runtime.owned import ghosted_vector, owned_sum
from l1dolfinx.space.pointwise import Dofs

Compile = Callable[[ufl.Form], fem.Form]


class Total:
    """The derivative by one constant or function so far.

    Attributes:
        share: This rank's part of it, flat and with ghosts.
    """

    def __init__(self, control: Any, comm: Any) -> None:
        self.control, self._comm, self._vector = control, comm, None
        self.share = np.zeros(array_of(control).size)
        if isinstance(control, fem.Function):
            self._vector = ghosted_vector(control.function_space)
            self.share = self._vector.array

    def add(self, values: np.ndarray) -> None:
        """Add a sum over the ranks: all of a constant, or the owned part of a function."""
        if self._vector is not None or self._comm.rank == 0:
            self.share[: values.size] += values.ravel()

    def take(self) -> np.ndarray:
        """The sum, laid out as for `add`. It starts again from zero. Collective."""
        if self._vector is None:
            total = np.array(self._comm.allreduce(self.share)).reshape(self.control.ufl_shape)
        else:
            total = owned_sum(self._vector).copy()
        self.share[:] = 0
        return total


class Partial:
    """A compiled derivative of a functional, which adds itself to a total."""

    def __init__(self, total: Total, form: ufl.Form, selector: Any, compile_form: Compile) -> None:
        self._total, self._selector, self._compiled = total, selector, compile_form(form)

    def add(self, factor: float = 1.0) -> None:
        """Add a multiple of its present value."""
        share = self._total.share
        if isinstance(self._total.control, fem.Function):
            part = share if factor == 1 else np.zeros(share.size)
            fem.assemble_vector(part, self._compiled)
            if part is not share:
                share += factor * part
            return
        for k in range(share.size):
            if self._selector is not None:
                self._selector.value.flat = np.arange(share.size) == k
            share[k] += factor * fem.assemble_scalar(self._compiled)


def partials(functional: ufl.Form, totals: Sequence[Total], compile_form: Compile) -> list[Partial]:
    """The derivatives that are not zero, by the controls of some totals. Collective."""
    return [Partial(*parts, compile_form) for parts in derivatives(functional, totals)]


def derivatives(functional: ufl.Form, totals: Sequence[Total]) -> list[tuple[Total, ufl.Form, Any]]:
    """The same in UFL, each with the constant that picks an entry of a control that has several."""
    found = []
    for total in totals:
        for item in inputs_of(functional):
            if not is_part(item, total.control):
                continue
            direction, selector = _direction(item)
            integrals = [
                integral.reconstruct(integrand)
                for integral in pinned_integrals(functional)
                if not isinstance(
                    integrand := directional(integral.integrand(), item, direction), classes.Zero
                )
            ]
            if integrals:
                found.append((total, ufl.Form(integrals), selector))
    return found


def directional(expression: classes.Expr, by: Any, direction: Any) -> classes.Expr:
    """The derivative of an expression by a function, a constant or an entry of one."""
    # UFL differentiates x**p by p into 0 * log(0) where x is 0.
    powers = {
        node: ufl.conditional(ufl.eq(node.ufl_operands[0], 0), 0.0, node)
        for node in extract_type(expression, classes.Power)
        if any(item is inputs_of(by)[0] for item in inputs_of(node.ufl_operands[1]))
        and not isinstance(node.ufl_operands[0], classes.ScalarValue)
    }
    expression = ufl.replace(expression, powers) if powers else expression
    if isinstance(by, fem.Function):
        return expand_derivatives(ufl.derivative(expression, by, direction))
    # UFL differentiates by variables, but not by constants.
    step = ufl.variable(fem.Constant(inputs_of(by)[0].ufl_domain(), 0.0))
    moved = ufl.replace(expression, {by: by + step * direction})
    return ufl.replace(expand_derivatives(ufl.diff(moved, step)), {step: ufl.zero()})


def _direction(item: Any) -> tuple[Any, Any]:
    if isinstance(item, fem.Function):
        return ufl.TestFunction(item.function_space), None
    if not item.ufl_shape:
        return 1.0, None
    # Inside a sum, the selector is not taken for a part of a factor g(t).
    selector = fem.Constant(item.ufl_domain(), np.zeros((*item.ufl_shape, 1)))
    return ufl.dot(selector, ufl.as_vector([1.0])), selector


class PointSum:
    """The transpose of a `Sampler`: weights times an expression, summed over points of all cells.

    Attributes:
        functional: That sum.
    """

    def __init__(self, expression: classes.Expr, mesh: Any, points: np.ndarray) -> None:
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(),
            expression.ufl_shape,
            points=np.ascontiguousarray(points),
            weights=np.ones(len(points)),
        )
        self._weights = fem.Function(fem.functionspace(mesh, element))
        self._table = Dofs(self._weights.function_space).table
        volume = abs(ufl.JacobianDeterminant(mesh))
        self.functional = ufl.inner(self._weights, expression) / volume * ufl.dx(mesh)

    def weigh(self, weights: np.ndarray) -> None:
        """Set the weights, by owned cell, point and component."""
        self._weights.x.array[self._table] = weights.reshape(self._table.shape)
