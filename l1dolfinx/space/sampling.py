"""Turning numbers, functions and Python callables into something UFL can integrate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem


def is_callable(expression: Any) -> bool:
    """Whether this is a Python function of x; UFL expressions are callable too."""
    return callable(expression) and not isinstance(expression, ufl.core.expr.Expr)


def as_expression(expression: Any, V: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """A number, an array of numbers or a UFL expression, checked against the values of `V`."""
    shape = tuple(V.value_shape)
    if not isinstance(expression, ufl.core.expr.Expr):
        if isinstance(expression, list | tuple) and any(
            isinstance(entry, ufl.core.expr.Expr) for entry in expression
        ):
            return as_expression(ufl.as_vector(expression), V)
        values = np.asarray(expression)
        if values.dtype.kind not in "biuf":
            raise TypeError(
                "expected a real number, a UFL expression, a fem.Function or a function of x, "
                f"not {type(expression).__name__}"
            )
        values = values if values.ndim else np.full(shape, values)
        expression = fem.Constant(V.mesh, values.astype(np.float64))
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    if expression.ufl_shape != shape:
        raise ValueError(f"the data has shape {expression.ufl_shape}, but the space has {shape}")
    if any(domain != V.mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError("the data lives on another mesh; use interpolate_nonmatching first")
    return expression


def call(function: Callable[[np.ndarray], Any], x: np.ndarray, components: int) -> np.ndarray:
    """The function at points of shape (3, n), as an array of shape (components, n)."""
    returned = function(x)
    if isinstance(returned, list | tuple) and len(returned) == components > 1:
        # Components may be plain numbers, as in [x[0], 0].
        returned = [np.full(x.shape[1], part) if np.ndim(part) == 0 else part for part in returned]
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"the function must return real numbers, not {values.dtype}")
    if values.ndim and values.shape[-1] == x.shape[1] and values.size == components * x.shape[1]:
        values = values.reshape(components, -1)
    elif values.ndim:
        raise ValueError(
            f"the function returned shape {values.shape} for x of shape {x.shape}, but the space "
            f"needs {components} value(s) per point, with the points on the last axis"
        )
    if not np.isfinite(values).all():
        raise ValueError("the function is not finite: it returned NaN or infinity")
    return np.broadcast_to(values, (components, x.shape[1])).astype(np.float64)
