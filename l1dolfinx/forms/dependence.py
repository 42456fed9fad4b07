"""How an integrand depends on chosen terminals, once UFL has expanded its derivatives."""

from collections.abc import Collection
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

# Operators that are linear in their first operand; any other operand is an index or a label.
LINEAR_IN_FIRST = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Grad,
    classes.Conj,
    classes.Real,
    classes.CellAvg,
    classes.FacetAvg,
    classes.Variable,
)


def is_affine(form: ufl.Form, unknowns: Collection[ufl.Coefficient]) -> bool:
    """Whether the form is affine in `unknowns` jointly.

    A second derivative would not tell: those of sign(u) and conditional(u > 0, 1, 0) vanish.
    """
    return all(
        degrees(integral.integrand(), unknowns)[integral.integrand()] <= 1
        for integral in form.integrals()
    )


def degrees(
    expression: classes.Expr, unknowns: Collection[ufl.Coefficient]
) -> dict[classes.Expr, int]:
    """For each node: 0 if it is free of `unknowns`, 1 if it is affine, and more otherwise."""
    found: dict[classes.Expr, int] = {}
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Terminal):
            found[node] = int(any(node is unknown for unknown in unknowns))
        else:
            found[node] = _degree(node, [found[operand] for operand in node.ufl_operands])
    return found


def at_zero(expanded: Any, unknowns: Collection[ufl.Coefficient]) -> Any:
    """A form or expression, with its derivatives expanded, where the `unknowns` are zero."""
    zeros = {unknown: ufl.zero(unknown.ufl_shape) for unknown in unknowns}
    is_form = isinstance(expanded, ufl.Form)
    for root in [part.integrand() for part in expanded.integrals()] if is_form else [expanded]:
        for node in unique_post_traversal(root):
            # UFL cannot take the gradient of a bare zero, which has no dimension.
            if isinstance(node, classes.Grad) and node.ufl_operands[0] in zeros:
                zeros[node] = ufl.zero(node.ufl_shape)
    return ufl.replace(expanded, zeros)


def zero_like(node: classes.Expr) -> classes.Zero:
    """A zero with the shape and the free indices of `node`."""
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _degree(node: classes.Expr, operands: list[int]) -> int:
    if isinstance(node, classes.Product):
        return sum(operands)
    if (
        isinstance(node, (classes.Sum, classes.ListTensor, *LINEAR_IN_FIRST))
        or (isinstance(node, classes.Division) and not operands[1])
        or (isinstance(node, classes.Conditional) and not operands[0])
    ):
        return max(operands)
    return 2 * any(operands)
