"""Checking a residual form, and taking it apart into what is stored and what is assembled."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.dependence import at_zero, degrees, is_affine
from l1dolfinx.forms.inputs import inputs_of, is_part, reads
from l1dolfinx.forms.memory.caputo import Placeholder, placeholders_in
from l1dolfinx.forms.memory.terms import Lowering, Term
from l1dolfinx.forms.powers import Powers
from l1dolfinx.forms.separation import separate_expression
from l1dolfinx.forms.splitting import split_affine


class Structure:
    """A residual form, written in one function per distinct memory term, lowest order first.

    Attributes:
        on_unknown: For each term, whether it remembers the dofs of `u`.
    """

    def __init__(
        self, F: ufl.Form, u: fem.Function, t: fem.Constant | None, steady: bool, split: bool
    ) -> None:
        """Take apart a form that has passed `require_form`. Collective. See `Lowering`."""
        lowering = Lowering(F, u, t, steady, split)
        self.u, self.residual, self.terms = u, lowering.residual, tuple(lowering.terms)
        self.meanings, self.frozen = lowering.meanings, lowering.frozen
        self.levels = list(lowering.levels.values())
        self.on_unknown = [term.is_nodal and term.operand is u for term in self.terms]
        self._t, self._steady, self.powers = t, steady, Powers(u)
        self._expanded = expand_derivatives(self.residual)
        self._unknowns = [u, *(term.function for term in self.terms)]
        try:
            check_form_arity(remove_complex_nodes(self._expanded), F.arguments())
        except ArityMismatch as error:
            raise ValueError(
                f"every term of F must be linear in the test function, but UFL says: {error}"
            ) from None

    @cached_property
    def is_linear(self) -> bool:
        """Whether stored matrices can do the whole form."""
        return all(self.on_unknown) and is_affine(self._expanded, self._unknowns)

    @cached_property
    def parts(self) -> tuple[ufl.Form | None, ufl.Form | None]:
        """The part that stored matrices and a source can do, and the rest."""
        if self.is_linear:
            return self.residual, None
        return split_affine(self._expanded, self._unknowns, self._is_storable)

    def source(self, affine: ufl.Form) -> ufl.Form | None:
        """What remains of the affine part when `u` and the terms are zero."""
        return _unless_empty(at_zero(expand_derivatives(affine), self._unknowns))

    def derivative(
        self, form: ufl.Form, by: fem.Function, direction: Any = None
    ) -> ufl.Form | None:
        """The derivative in a direction that is linear in the trial function, or None for zero."""
        if all(by is not coefficient for coefficient in form.coefficients()):
            return None
        direction = self.trial if direction is None else direction
        return _unless_empty(expand_derivatives(ufl.derivative(form, by, direction)))

    @property
    def trial(self) -> classes.Argument:
        """The trial function."""
        return ufl.TrialFunction(self.u.function_space)

    def operand(self, term: Term) -> classes.Expr:
        """A term's operand, as it is evaluated."""
        return self.powers.continued(expand_derivatives(term.operand), odd=True)

    def variation(self, term: Term) -> classes.Expr | None:
        """The change of a term's operand with the trial function, or None for known data."""
        if not reads(self.u, term.operand):
            return None
        change = expand_derivatives(ufl.derivative(self.operand(term), self.u, self.trial))
        return None if isinstance(change, classes.Zero) else change

    def is_fixed_map(self, part: Any, inputs: list[fem.Function]) -> bool:
        """Whether a form or an expression is linear in these `inputs` alone, with lasting data."""
        part = expand_derivatives(part)
        roots = [i.integrand() for i in part.integrals()] if isinstance(part, ufl.Form) else [part]
        for root in roots:
            data = [item for item in inputs_of(root) if all(item is not given for given in inputs)]
            moving = any(item is other for item in data for other in (self._t, *self._unknowns))
            if moving or (data and not self._steady):
                return False
            if degrees(root, inputs)[root] != 1:
                return False
            if not isinstance(at_zero(root, inputs), classes.Zero):
                return False
        return True

    def is_smooth(self, expressions: list[classes.Expr]) -> bool:
        """Whether no condition or kink in them depends on the unknown."""
        switches = classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue
        nodes = [node for e in expressions for kind in switches for node in extract_type(e, kind)]
        return not any(degrees(node, self._unknowns)[node] for node in nodes)

    def require_waves(self, waves: list[tuple[Term, float]], averaged: bool) -> None:
        """Refuse what terms of an order above 1 cannot do. A fixed grid `averaged` two steps."""
        for term, order in waves:
            if not term.is_nodal and reads(self.u, term.operand):
                raise ValueError(
                    f"with alpha={order:g} the operand must be linear in u, with coefficients that "
                    "do not change in time; give it a component of its own in a mixed space"
                )
            if averaged and not is_affine(self._expanded, self._unknowns[1:]):
                raise ValueError(
                    f"with alpha={order:g} on a fixed grid the form must be linear in its caputo "
                    "terms; it may be nonlinear in u. Or use rtol"
                )

    def _is_storable(self, integrand: classes.Expr) -> bool:
        """Whether matrices would last: assembling them costs more than a residual."""
        functions = extract_coefficients(integrand)
        data = [f for f in functions if all(f is not unknown for unknown in self._unknowns)]
        if len(data) == len(functions):
            return True  # a source
        pairs = zip(self.terms, self.on_unknown, strict=True)
        if any(reads(term.function, integrand) for term, nodal in pairs if not nodal):
            return False
        if data and not self._steady:
            return False
        timed = reads(self._t, integrand)
        return not timed or separate_expression(integrand, self._t, expand=False) is not None


def require_form(F: ufl.Form, u: fem.Function) -> None:
    """Check that `F` is a residual for `u` with memory."""
    _require_residual(F, u)
    placeholders = placeholders_in(F)
    if not placeholders:
        raise ValueError("the form has no time derivative; add a term with caputo(u, alpha)")
    orders = [p.law.order for p in placeholders if isinstance(p.law.order, classes.Expr)]
    for part in (F, *(p.operand for p in placeholders), *orders):
        for function in extract_coefficients(part):
            if not isinstance(function, fem.Function):
                raise TypeError(f"the coefficient {function} has no values; use a fem.Function")
            if function is not u and np.shares_memory(function.x.array, u.x.array):
                raise ValueError(
                    f"the form holds {function}, a view of u from u.sub() or u.split(), which "
                    "UFL treats as known data; use ufl.split(u) or u[i]"
                )
            if part is not F and function.function_space.mesh is not u.function_space.mesh:
                raise ValueError(
                    f"the operand or the order of a memory term holds {function}, which lives on "
                    "another mesh than u; entity_maps do not reach inside a term, so interpolate "
                    "it onto the mesh of u, or write a factor outside the term"
                )
    for order in orders:
        require_known("an order", order, u)
    if not any(reads(u, p.operand) for p in placeholders):
        raise ValueError(
            f"the form holds {placeholders[0]}, the derivative of another function than the "
            "unknown u, and none of u itself; put coupled unknowns in one mixed space"
        )


def require_known(subject: str, expression: classes.Expr, u: fem.Function) -> None:
    """Refuse data that depends on the solution, and would silently lag a step behind."""
    for function in extract_coefficients(expression):
        if isinstance(function, Placeholder) or is_part(function, u):
            raise ValueError(
                f"{subject} may depend on x, t and known data, but this one holds {function}, "
                "which is being solved for; use a copy whose values you set yourself"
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


def _unless_empty(form: ufl.Form) -> ufl.Form | None:
    return form if isinstance(form, ufl.Form) and not form.empty() else None
