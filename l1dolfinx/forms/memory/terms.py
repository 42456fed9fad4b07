"""Deciding where each memory term keeps its past.

The cheapest place is the dofs of the unknown, which serve every operand that is linear in it with
fixed coefficients, and every order that is smooth or has a few values. Anything else is remembered
at the quadrature points of the integrals that hold it, because no chain rule applies. FFCx has no
functions at the quadrature points of facets, so for those the nodes of polynomials on cells serve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_post_traversal

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.forms.dependence import at_zero, degrees
from l1dolfinx.forms.inputs import inputs_of
from l1dolfinx.forms.memory.caputo import Law, Placeholder, placeholders_in
from l1dolfinx.forms.memory.drift import without_drift
from l1dolfinx.forms.memory.orders import Levels, is_continuous, is_field, number, pieces
from l1dolfinx.forms.quadrature import pinned_integrals, rule_of
from l1dolfinx.space.pointwise import Dofs, is_nodal, nudged
from l1dolfinx.space.polynomials import broken_space


@dataclass(frozen=True, eq=False)
class Term:
    """A past to keep: that of `operand`, at the dofs of `function`, which stands for the result.

    Attributes:
        source: The first of the user's placeholders that needs it.
    """

    function: fem.Function
    operand: classes.Expr
    law: Law
    source: Placeholder

    @property
    def is_nodal(self) -> bool:
        """Whether the operand's own dofs are remembered."""
        operand = self.operand
        return isinstance(operand, fem.Function) and (
            operand.function_space == self.function.function_space
        )

    @property
    def points(self) -> np.ndarray:
        """Where in each cell the operand is read, unless the term is nodal."""
        space = self.function.function_space
        conditions = extract_type(self.operand, classes.Condition)
        jumps = any(extract_type(node, classes.SpatialCoordinate) for node in conditions)
        inside = jumps and not space.ufl_element().has_custom_quadrature
        return nudged(Dofs(space).nodes, space.mesh) if inside else Dofs(space).nodes


class Lowering:
    """Rewrites a residual in the functions of its `terms`.

    Attributes:
        meanings: Each placeholder of the form, with the expression of the terms that it equals.
        levels: Of the functions on cells that orders are made of.
        frozen: The constants and functions that were taken out of an operand, or stand in an order
            that drifts, and must not change.
    """

    def __init__(
        self, F: ufl.Form, u: fem.Function, t: fem.Constant | None, steady: bool, split: bool
    ) -> None:
        """Data is `steady` without `update`. With `split`, an order of few values is several."""
        self._u, self._t, self._steady, self._split = u, t, steady, split and steady
        self.terms: list[Term] = []
        self.meanings: list[tuple[Placeholder, classes.Expr]] = []
        self.levels: dict[fem.Function, Levels] = {}
        self.frozen: list[Any] = []
        self._at_rules: dict[Any, fem.Function] = {}
        self._under_gradients, self._on_facets_alone = _uses(F, t)
        drifting = {
            placeholder: parts
            for placeholder in placeholders_in(F)
            if (parts := without_drift(placeholder, t, placeholder in self._under_gradients))
            is not None
        }
        if drifting:
            F = ufl.replace(F, drifting)
            self._under_gradients, self._on_facets_alone = _uses(F, t)
        pointwise = []
        for placeholder in sorted(placeholders_in(F), key=lambda p: p.operand is not u):
            if (meaning := self._at_dofs(placeholder)) is None:
                pointwise.append(placeholder)
            else:
                self.meanings.append((placeholder, meaning))
        changes = {p: meaning for p, meaning in self.meanings if meaning is not p}
        self.residual = ufl.replace(F, changes) if changes else F
        if pointwise:
            integrals = pinned_integrals(self.residual)
            self.residual = ufl.Form([self._at_points(part, pointwise) for part in integrals])
        for placeholder, parts in drifting.items():
            self._join(placeholder, parts)
        self.terms.sort(key=lambda term: term.law.order if isinstance(term.law.order, float) else 3)

    def _join(self, placeholder: Placeholder, parts: classes.Expr) -> None:
        """Let the meanings of the `parts` of a term whose order drifts make up its own."""
        own = [item for item in extract_coefficients(parts) if isinstance(item, Placeholder)]
        meanings = {p: meaning for p, meaning in self.meanings if any(p is item for item in own)}
        self.meanings = [pair for pair in self.meanings if pair[0] not in meanings]
        if meanings:
            self.meanings.append((placeholder, ufl.replace(parts, meanings)))
        self.frozen += [item for item in inputs_of(placeholder.law.order) if item is not self._t]

    def _at_dofs(self, placeholder: Placeholder) -> classes.Expr | None:
        """The placeholder in terms that remember dofs, if that is exact or needed."""
        operand, law, u = placeholder.operand, placeholder.law, self._u
        direct = isinstance(operand, fem.Function)
        if not (direct or self._commutes(placeholder)):
            return None
        function, order = operand if direct else u, law.order
        needed = placeholder in self._under_gradients or placeholder in self._on_facets_alone
        parts = None
        if self._split and function is u and placeholder not in self._under_gradients:
            parts = pieces(order, self._t, self.levels, u.function_space.mesh)
        if parts is None and is_field(order, self._t):
            # An order that varies does not commute with a gradient.
            pointwise = direct or not extract_type(expand_derivatives(operand), classes.Grad)
            exact = is_continuous(order) or function.ufl_element().discontinuous
            if not (pointwise and is_nodal(function.function_space) and (exact or needed)):
                return None

        def remembered(law: Law) -> classes.Expr:
            term = self._nodal_term(placeholder, function, law)
            return term if direct else _linear_part(operand, u, term)

        if not direct:
            self.frozen += [item for item in inputs_of(operand) if item is not u]
        if parts is None:
            return remembered(law)
        return parts(lambda part: remembered(replace(law, order=part, whole=order)))

    def _commutes(self, placeholder: Placeholder) -> bool:
        """Whether the term of an expression is that expression of the unknown's term."""
        operand, u = expand_derivatives(placeholder.operand), self._u
        if degrees(operand, [u])[operand] != 1:
            return False
        data, order = inputs_of(operand), placeholder.law.order
        is_wave = not (placeholder.law.kernel or is_field(order, self._t)) and number(order) > 1
        if any(item is self._t for item in data) or (
            len(data) > 1 and not (self._steady or is_wave)
        ):
            return False
        # Only Caputo's derivative forgets a part that is constant in time.
        return placeholder.law.kind == "caputo" or isinstance(at_zero(operand, [u]), classes.Zero)

    def _nodal_term(self, source: Placeholder, operand: fem.Function, law: Law) -> fem.Function:
        for term in self.terms:
            alike = source.velocity is None is term.source.velocity or source.is_twin(term.source)
            if alike and term.operand is operand and term.law.is_like(law):
                return term.function
        own = source.operand is operand and law is source.law
        own &= source.function_space == operand.function_space
        function = source if own else fem.Function(operand.function_space, name=source.name)
        self.terms.append(Term(function, operand, law, source))
        return function

    def _at_points(self, integral: ufl.Integral, pointwise: list[Placeholder]) -> ufl.Integral:
        """The integral, with terms at its quadrature points for the `pointwise` placeholders."""
        found: dict[classes.Expr, tuple[Placeholder, classes.Expr]] = {}
        for node in unique_post_traversal(integral.integrand()):
            if any(node is placeholder for placeholder in pointwise):
                found[node] = node, node.operand
            elif isinstance(node, classes.Grad) and node.ufl_operands[0] in found:
                source, operand = found[node.ufl_operands[0]]
                found[node] = source, ufl.grad(operand)
        changes = {}
        for node, (source, operand) in found.items():
            if node is not source and is_field(source.law.order, self._t):
                raise ValueError(
                    f"{source.name} has an order that varies and is remembered point by point, so "
                    "it cannot stand under a gradient; give its operand a component of its own in "
                    "a mixed Lagrange space"
                )
            changes[node] = self._point_term(source, operand, integral)
            if node is source and not any(source is known for known, _ in self.meanings):
                self.meanings.append((source, changes[node]))
        return integral.reconstruct(ufl.replace(integral.integrand(), changes))

    def _point_term(
        self, source: Placeholder, operand: classes.Expr, integral: ufl.Integral
    ) -> fem.Function:
        rule = rule_of(integral) if integral.integral_type() == "cell" else None
        key = id(source.twins), operand.ufl_shape, rule and rule[0].tobytes()
        if key not in self._at_rules:
            mesh = self._u.function_space.mesh
            if rule is None:
                space = broken_space(operand, mesh, split=False)
            else:
                element = basix.ufl.quadrature_element(
                    mesh.basix_cell(), operand.ufl_shape, points=rule[0], weights=rule[1]
                )
                space = fem.functionspace(mesh, element)
            self._at_rules[key] = fem.Function(space, name=source.name)
            self.terms.append(Term(self._at_rules[key], operand, source.law, source))
        return self._at_rules[key]


def _linear_part(operand: classes.Expr, u: fem.Function, direction: fem.Function) -> classes.Expr:
    return expand_derivatives(ufl.derivative(operand, u, direction))


def _uses(F: ufl.Form, t: Any) -> tuple[set, set]:
    """The placeholders that stand under a gradient, and those in facet integrals alone."""
    gradients: set[Any] = set()
    facets: set[Any] = set()
    cells: set[Any] = set()
    if any(is_field(placeholder.law.order, t) for placeholder in placeholders_in(F)):
        for integral in expand_derivatives(F).integrals():
            gradients |= {node.ufl_operands[0] for node in extract_type(integral, classes.Grad)}
            place = cells if integral.integral_type() == "cell" else facets
            place.update(extract_coefficients(integral))
    return gradients, facets - cells
