"""How an integrand depends on chosen terminals, once UFL has expanded its derivatives."""

from collections.abc import Collection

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
    degrees: dict[classes.Expr, int] = {}
    for integral in form.integrals():
        for node in unique_post_traversal(integral.integrand()):
            if isinstance(node, classes.Terminal):
                degrees[node] = int(any(node is unknown for unknown in unknowns))
            else:
                degrees[node] = _degree(node, [degrees[operand] for operand in node.ufl_operands])
        if degrees[integral.integrand()] > 1:
            return False
    return True


def _degree(node: classes.Expr, operands: list[int]) -> int:
    """0 for constant, 1 for affine, and more for anything else."""
    if isinstance(node, classes.Product):
        return sum(operands)
    if (
        isinstance(node, (classes.Sum, classes.ListTensor, *LINEAR_IN_FIRST))
        or (isinstance(node, classes.Division) and not operands[1])
        or (isinstance(node, classes.Conditional) and not operands[0])
    ):
        return max(operands)
    return 2 * any(operands)
