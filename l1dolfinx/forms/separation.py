r"""Recognizing a source as :math:`\sum_k g_k(t) f_k(x)`, and evaluating the :math:`g_k`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes

from l1dolfinx.forms.dependence import LINEAR_IN_FIRST

ONE = ufl.as_ufl(1.0)

# With more terms than this, assembling the source at each step is the better deal.
_MOST_TERMS = 32

_NUMPY: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}

# From each factor g(t) to the expression in space that it multiplies.
Terms = dict[classes.Expr, classes.Expr]


class _NotSeparable(Exception):
    pass


def separate(source: ufl.Form, t: ufl.Constant | None) -> dict[classes.Expr, ufl.Form] | None:
    """The forms f_k by their factors g_k, or None if the source is not visibly such a sum."""
    splitter = _Splitter(t)
    integrals: dict[classes.Expr, list[ufl.Integral]] = {}
    try:
        for integral in source.integrals():
            for factor, integrand in splitter.split(integral.integrand()).items():
                integrals.setdefault(factor, []).append(integral.reconstruct(integrand))
    except _NotSeparable:
        return None
    return {factor: ufl.Form(parts) for factor, parts in integrals.items()}


def evaluate(factor: classes.Expr, t: ufl.Constant | None, times: Any) -> Any:
    """A factor at the given times, with the present values of all other constants."""
    if factor is t:
        return times
    if isinstance(factor, classes.Constant):
        return float(factor.value)
    if isinstance(factor, classes.Terminal):
        return float(factor)
    if isinstance(factor, classes.Variable):
        return evaluate(factor.ufl_operands[0], t, times)
    if isinstance(factor, classes.Indexed):
        constant, indices = factor.ufl_operands
        return constant.value[tuple(int(index) for index in indices)]
    # A conditional computes its unused branch too, and the caller checks what comes out.
    with np.errstate(all="ignore"):
        return _NUMPY[type(factor)](*(evaluate(part, t, times) for part in factor.ufl_operands))


class _Splitter:
    def __init__(self, t: ufl.Constant | None) -> None:
        self._t = t
        self._kinds: dict[classes.Expr, tuple[bool, bool]] = {}
        self._terms: dict[classes.Expr, Terms] = {}

    def split(self, node: classes.Expr) -> Terms:
        if node not in self._terms:
            self._terms[node] = self._split(node)
            if len(self._terms[node]) > _MOST_TERMS:
                raise _NotSeparable
        return self._terms[node]

    def _kind(self, node: classes.Expr) -> tuple[bool, bool]:
        """Whether the node depends on t, and whether `evaluate` can compute it."""
        if node not in self._kinds:
            parts = [self._kind(operand) for operand in node.ufl_operands]
            if isinstance(node, classes.Terminal):
                plain = isinstance(node, classes.Constant | classes.RealValue | classes.Zero)
                plain = plain and not node.ufl_shape and not node.ufl_free_indices
            elif isinstance(node, classes.Indexed):
                plain = isinstance(node.ufl_operands[0], classes.Constant)
                plain = plain and not node.ufl_free_indices
            elif isinstance(node, classes.Variable):
                plain = parts[0][1]
            else:
                plain = type(node) in _NUMPY and all(part[1] for part in parts)
            self._kinds[node] = (node is self._t or any(part[0] for part in parts), plain)
        return self._kinds[node]

    def _split(self, node: classes.Expr) -> Terms:
        timed, plain = self._kind(node)
        if not timed:
            return {} if isinstance(node, classes.Zero) else {ONE: node}
        if plain:
            return {node: ONE}
        first, *rest = node.ufl_operands
        if isinstance(node, classes.Variable):
            return self.split(first)
        if isinstance(node, classes.Sum):
            return _collect([*self.split(first).items(), *self.split(rest[0]).items()])
        if isinstance(node, classes.Product):
            return _product(self.split(first), self.split(rest[0]))
        if isinstance(node, classes.Division) and len(below := self.split(rest[0])) == 1:
            return _product(self.split(first), {1 / g: 1 / f for g, f in below.items()})
        if isinstance(node, classes.Power) and rest[0] in map(ufl.as_ufl, (2, 3, 4)):
            return functools.reduce(_product, [self.split(first)] * int(rest[0]))
        if isinstance(node, LINEAR_IN_FIRST):
            return {g: node._ufl_expr_reconstruct_(f, *rest) for g, f in self.split(first).items()}
        if isinstance(node, classes.ListTensor):
            return self._entrywise(node, (), node.ufl_operands)
        if isinstance(node, classes.Conditional) and not self._kind(first)[0]:
            return self._entrywise(node, (first,), rest)
        if isinstance(node, classes.Conditional) and self._kind(first)[1]:
            on = [(ufl.conditional(first, g, 0.0), f) for g, f in self.split(rest[0]).items()]
            off = [(ufl.conditional(first, 0.0, g), f) for g, f in self.split(rest[1]).items()]
            return _collect(on + off)
        raise _NotSeparable

    def _entrywise(self, node: classes.Expr, fixed: tuple, entries: Any) -> Terms:
        """Split an operator that is linear in all its `entries` jointly."""
        parts = [self.split(entry) for entry in entries]
        model = entries[0]
        zero = classes.Zero(model.ufl_shape, model.ufl_free_indices, model.ufl_index_dimensions)
        return {
            g: node._ufl_expr_reconstruct_(*fixed, *(part.get(g, zero) for part in parts))
            for g in dict.fromkeys(g for part in parts for g in part)
        }


def _collect(pairs: list[tuple[classes.Expr, classes.Expr]]) -> Terms:
    terms: Terms = {}
    for g, f in pairs:
        terms[g] = terms[g] + f if g in terms else f
    return terms


def _product(left: Terms, right: Terms) -> Terms:
    # The class, unlike the operator, leaves repeated indices to the IndexSum further up.
    return _collect(
        [(g * h, classes.Product(e, f)) for g, e in left.items() for h, f in right.items()]
    )
