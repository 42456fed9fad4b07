"""Checking a residual form, and taking it apart into mass, stiffness and source."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.caputo import Caputo
from l1dolfinx.forms.dependence import is_affine


@dataclass(frozen=True)
class Structure:
    """A residual form with one placeholder per distinct time derivative, lowest order first."""

    residual: ufl.Form
    u: fem.Function
    derivatives: tuple[Caputo, ...]

    @classmethod
    def of(cls, F: ufl.Form, u: fem.Function) -> Structure:
        """Check that `F` is a residual for `u`, and find its derivatives."""
        _require_residual(F, u)
        groups: list[list[Caputo]] = []
        for coefficient in F.coefficients():
            if isinstance(coefficient, Caputo):
                _join(groups, coefficient, u)
            elif not isinstance(coefficient, fem.Function):
                raise TypeError(f"the coefficient {coefficient} has no values; use a fem.Function")
            elif coefficient is not u and np.shares_memory(coefficient.x.array, u.x.array):
                raise ValueError(
                    f"the form holds {coefficient}, a view of u from u.sub() or u.split(), which "
                    "UFL treats as known data; use ufl.split(u) or u[i]"
                )
        if not groups:
            raise ValueError("the form has no time derivative; add a term with caputo(u, alpha)")
        groups.sort(key=lambda group: group[0].alpha)
        if twins := {twin: group[0] for group in groups for twin in group[1:]}:
            F = ufl.replace(F, twins)
        structure = cls(F, u, tuple(group[0] for group in groups))
        structure._require_tractable()
        return structure

    @cached_property
    def _expanded(self) -> ufl.Form:
        return expand_derivatives(self.residual)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the form is affine in `u` and its derivatives."""
        return is_affine(self._expanded, (self.u, *self.derivatives))

    def jacobian(self, unknown: fem.Function) -> ufl.Form | None:
        """The bilinear form of the derivative by `unknown`, or None if it is zero."""
        if all(unknown is not coefficient for coefficient in self.residual.coefficients()):
            return None
        trial = ufl.TrialFunction(self.u.function_space)
        return _unless_empty(expand_derivatives(ufl.derivative(self.residual, unknown, trial)))

    def source(self) -> ufl.Form | None:
        """What remains of a linear form when `u` and its derivatives are zero."""
        zeros = {unknown: ufl.zero(unknown.ufl_shape) for unknown in (self.u, *self.derivatives)}
        for integral in self._expanded.integrals():
            for node in unique_post_traversal(integral.integrand()):
                # UFL cannot take the gradient of a bare zero, which has no dimension.
                if isinstance(node, classes.Grad) and node.ufl_operands[0] in zeros:
                    zeros[node] = ufl.zero(node.ufl_shape)
        return _unless_empty(ufl.replace(self._expanded, zeros))

    def _require_tractable(self) -> None:
        try:
            check_form_arity(remove_complex_nodes(self._expanded), self.residual.arguments())
        except ArityMismatch as error:
            raise ValueError(
                f"every term of F must be linear in the test function, but UFL says: {error}"
            ) from None
        if self.derivatives[-1].alpha > 1 and not is_affine(self._expanded, self.derivatives):
            raise ValueError(
                f"with alpha={self.derivatives[-1].alpha:g} the form must be linear in its caputo "
                "terms; it may be nonlinear in u"
            )


def _require_residual(F: ufl.Form, u: fem.Function) -> None:
    if not isinstance(F, ufl.Form):
        raise TypeError(
            f"F must be a UFL form, not {type(F).__name__}; write the equation as one residual "
            "F = 0, multiply each term by a measure such as ufl.dx, and do not compile it"
        )
    arguments = F.arguments()
    if len(arguments) != 1 or arguments[0].number() != 0:
        raise ValueError(
            f"F must be a residual of arity 1, with a test function and no trial function, but it "
            f"has {len(arguments)} argument(s); write the fem.Function u for the unknown"
        )
    if arguments[0].ufl_function_space() != u.function_space:
        raise ValueError("the test function of F must belong to the function space of u")


def _join(groups: list[list[Caputo]], derivative: Caputo, u: fem.Function) -> None:
    if derivative.operand is not u:
        raise ValueError(
            f"the form holds {derivative}, the derivative of another function than the unknown u; "
            "put coupled unknowns in one mixed space"
        )
    for group in groups:
        if group[0].alpha == derivative.alpha and group[0].velocity is derivative.velocity:
            group.append(derivative)
            return
    groups.append([derivative])


def _unless_empty(form: ufl.Form) -> ufl.Form | None:
    return form if isinstance(form, ufl.Form) and not form.empty() else None
