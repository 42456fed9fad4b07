"""Turning numbers, functions and Python callables into something UFL can integrate."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.collective import together
from l1dolfinx.compat import geometry_dofmap

# Points per call of the user's function, which bounds the memory on large meshes.
_POINTS = 1 << 19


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
    values = np.asarray(function(x))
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


def cellwise_projection(
    function: Callable[[np.ndarray], Any], V: fem.FunctionSpace, quadrature_degree: int
) -> fem.Function:
    """A discontinuous function with the same integrals against `V` as `function`.

    It is sampled at quadrature points only, so it may be infinite at a node.
    """
    mesh, shape = V.mesh, tuple(V.value_shape)
    cell, coordinates = mesh.basix_cell(), mesh.ufl_domain().ufl_coordinate_element()
    # On cells that are not affine, the Jacobian raises the degree of what is integrated.
    degree = V.ufl_element().embedded_superdegree + 2 * (coordinates.embedded_superdegree > 1)
    if cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        degree += mesh.topology.dim - 1
    element = basix.ufl.element("DG", cell, degree, lagrange_variant=basix.LagrangeVariant.legendre)
    points, weights = basix.make_quadrature(cell, max(quadrature_degree, 2 * degree))
    # The Legendre basis is orthonormal on the reference cell, so its moments are coefficients.
    moments = weights[:, None] * element.tabulate(0, points)[0]

    W = fem.functionspace(mesh, basix.ufl.blocked_element(element, shape) if shape else element)
    result, components = fem.Function(W), int(np.prod(shape))
    basis = coordinates.basix_element.tabulate(0, points)[0, :, :, 0]
    nodes, chunk = geometry_dofmap(mesh), max(1, _POINTS // len(points))
    with together(mesh.comm):
        for first in range(0, len(nodes), chunk):
            cells = slice(first, first + chunk)
            x = (mesh.geometry.x.T[:, nodes[cells]] @ basis.T).reshape(3, -1)
            values = call(function, x, components).reshape(components, -1, len(points))
            table = result.x.array.reshape(-1, components)
            table[W.dofmap.list[cells]] = np.moveaxis(values @ moments, 0, -1)
    return result
