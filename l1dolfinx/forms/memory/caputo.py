"""Memory terms as coefficients of a UFL form."""

from __future__ import annotations

import inspect
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from l1dolfinx.errors import real_number
from l1dolfinx.forms.memory.orders import is_continuous, is_field
from l1dolfinx.kernels.kernel import Kernel
from l1dolfinx.runtime.collective import together
from l1dolfinx.space.pointwise import is_nodal
from l1dolfinx.space.polynomials import broken_space


@dataclass(frozen=True, eq=False)
class Law:
    """What a memory term does in time, as the user gave it.

    Attributes:
        kind: "caputo", "rl_derivative" or "rl_integral".
        order: A number, a UFL expression, a Python function of x, or None with a `kernel`.
        whole: The order in space of which this one is a part, if it is.
        drifts: Whether an "rl_derivative" is to differentiate the change of its order as well.
    """

    kind: str
    order: Any
    kernel: Kernel | None = None
    whole: Any = None
    drifts: bool = False

    def is_like(self, other: Law) -> bool:
        """Whether both will always do the same."""
        same = (self.kind, self.kernel, self.drifts) == (other.kind, other.kernel, other.drifts)
        return same and _same(self.order, other.order)

    def check(self, orders: Any, varies: bool = False) -> tuple[np.ndarray, str]:
        """Which of `orders` are out of range, and the rule."""
        orders = np.asarray(orders)
        is_single = isinstance(self.order, float | fem.Constant) and self.whole is None
        if self.kind == "rl_derivative" and not (is_single or self.drifts):
            # As 1 - alpha does in a medium of ordinary diffusion.
            return ~((orders >= 0) & (orders < 1)), "0 <= alpha < 1"
        if self.kind != "caputo":
            return ~((orders > 0) & (orders < 1)), "0 < alpha < 1"
        highest = 1 if varies or self.whole is not None else 2
        return ~((orders > 0) & (orders <= highest)), f"0 < alpha <= {highest}"

    def __str__(self) -> str:
        return (
            f"{self.order:g}" if isinstance(self.order, float) else str(self.kernel or self.order)
        )


class Placeholder(fem.Function):
    """A stand-in for a memory term. To UFL it is a coefficient like any other.

    A problem keeps its value up to date, and that of its twins: the same term, written again.
    Until then it holds NaN, so that a term that no problem knows cannot pass for zero.
    """

    def __init__(self, operand: Expr, law: Law, velocity: Any) -> None:
        name = operand.name if isinstance(operand, fem.Function) else "..."
        super().__init__(_space_for(operand, law.order), name=f"{law.kind}({name}, {law})")
        self.operand, self.law, self.velocity = operand, law, velocity
        twin = next((other for other in _LIVE if self.is_twin(other)), None)
        self.twins: weakref.WeakSet[Placeholder] = weakref.WeakSet() if twin is None else twin.twins
        self.x.array[:] = np.nan if twin is None else twin.x.array
        self.twins.add(self)
        _LIVE.add(self)

    def is_twin(self, other: Placeholder) -> bool:
        """Whether both are the same term."""
        same = self.velocity is other.velocity and _same(self.operand, other.operand)
        return same and self.law.is_like(other.law)

    def sub(self, i: int) -> NoReturn:
        """Refuse: the result would be an ordinary function that no problem recognizes."""
        raise TypeError(f"take components of {self.name} with ufl.split or an index")


_LIVE: weakref.WeakSet[Placeholder] = weakref.WeakSet()


def placeholders_in(form: ufl.Form) -> list[Placeholder]:
    """The memory terms of a form."""
    return [item for item in form.coefficients() if isinstance(item, Placeholder)]


def caputo(
    u: Expr, alpha: Any = None, *, velocity: Any = None, kernel: Kernel | None = None
) -> fem.Function:
    r"""The Caputo derivative :math:`\partial_t^\alpha u`, for use in a UFL form.

    The result works under `grad`, `split` and indexing, and times any coefficient. While a problem
    runs, it holds the derivative at the present time.

    Args:
        u: The unknown, or any UFL expression of it or of known data.
        alpha: The order: a number or a `fem.Constant` with 0 < alpha <= 2, or a function or UFL
            expression of x and t with values in (0, 1]. Order 1 is the ordinary derivative.
        velocity: The initial rate of change of `u` for orders above 1: anything that `project`
            takes. The default is 0.
        kernel: In place of `alpha`, a kernel k from `l1dolfinx.kernels`. The result is then the
            convolution of k with the rate of change of `u`.
    """
    with together(_mesh_of(u).comm):
        if (alpha is None) == (kernel is None):
            raise TypeError("caputo needs either alpha or kernel, and not both")
        if isinstance(alpha, Kernel):
            raise TypeError(f"alpha must be an order; write caputo(u, kernel={alpha!r})")
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must come from l1dolfinx.kernels, not {type(kernel).__name__}; wrap a "
                "function of time in kernels.from_function"
            )
        law = Law("caputo", None, kernel) if kernel else _law("caputo", alpha)
        if velocity is not None and (kernel or (isinstance(law.order, float) and law.order <= 1)):
            raise ValueError(f"velocity belongs to orders above 1, but alpha={law}; remove it")
    return Placeholder(u, law, velocity)


def rl_derivative(u: Expr, alpha: Any) -> fem.Function:
    r"""The Riemann-Liouville derivative in time, for use in a UFL form.

    It is Caputo's plus :math:`u(0)\,t^{-\alpha} / \Gamma(1 - \alpha)`.

    Args:
        u: As for `caputo`.
        alpha: The order, in (0, 1), given in any of the ways that `caputo` takes. An expression or
            a field may also be 0, where the result is `u`.
    """
    with together(_mesh_of(u).comm):
        law = _law("rl_derivative", alpha)
    return Placeholder(u, law, None)


def rl_integral(u: Expr, alpha: Any) -> fem.Function:
    r"""The Riemann-Liouville integral in time, for use in a UFL form.

    It is the convolution of `u` with :math:`t^{\alpha - 1} / \Gamma(\alpha)`.

    Args:
        u: As for `caputo`.
        alpha: The order, in (0, 1), given in any of the ways that `caputo` takes.
    """
    with together(_mesh_of(u).comm):
        law = _law("rl_integral", alpha)
    return Placeholder(u, law, None)


def _law(kind: str, alpha: Any) -> Law:
    if isinstance(alpha, ufl.classes.RealValue | ufl.classes.Zero):
        alpha = float(alpha)
    if isinstance(alpha, Expr):
        if alpha.ufl_shape or alpha.ufl_free_indices or isinstance(alpha, ufl.classes.Condition):
            raise ValueError(f"alpha must be a scalar, but is {alpha} of shape {alpha.ufl_shape}")
        if not isinstance(alpha, fem.Constant):
            _require_on_cells("alpha", alpha)
            return Law(kind, alpha)
    elif callable(alpha):
        _require_function_of_x(alpha)
        return Law(kind, alpha)
    else:
        alpha = real_number("alpha", alpha)
    law, value = Law(kind, alpha), float(alpha)
    wrong, rule = law.check(value)
    if wrong:
        raise ValueError(f"alpha must satisfy {rule}, but is {value}")
    return law


def _require_function_of_x(alpha: Any) -> None:
    try:
        with suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(alpha).bind(None)
    except TypeError:
        raise TypeError(
            f"alpha is a Python function of {inspect.signature(alpha)}, but must take x alone; "
            "write an order that changes in time in UFL, as 0.4 + 0.2 * x[0] * t, where t is the "
            "constant that the problem gets as t="
        ) from None


def _require_on_cells(subject: str, expression: Expr) -> None:
    for kind in (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted):
        if found := sorted(type(node).__name__ for node in extract_type(expression, kind)):
            raise ValueError(
                f"{subject} holds {found[0]}, which exists only on facets, but a memory term lives "
                "on cells; apply that to the term, as in dot(caputo(grad(u), alpha), n) or "
                "jump(caputo(u, alpha))"
            )


def _mesh_of(operand: object) -> mesh.Mesh:
    """The mesh of a valid operand."""
    if not isinstance(operand, Expr) or operand.ufl_free_indices:
        raise TypeError(
            "the operand must be a fem.Function or a UFL expression without free indices, not "
            f"{type(operand).__name__}"
        )
    if ufl.algorithms.extract_arguments(operand):
        raise TypeError("the operand holds a test or trial function; write the fem.Function u")
    _require_on_cells("the operand", operand)
    functions = extract_coefficients(operand)
    for function in functions:
        if isinstance(function, Placeholder):
            raise TypeError(
                f"the operand holds {function.name}, and memory terms do not nest; give the inner "
                "one a component of its own in a mixed space"
            )
        if not isinstance(function, fem.Function) or function.function_space.component():
            raise TypeError(
                f"the operand holds {function}, which is not a whole fem.Function; take a "
                "component with ufl.split(u)[i] or u[i]"
            )
    if functions:
        return functions[0].function_space.mesh
    if not (domains := ufl.domain.extract_domains(operand)):
        raise TypeError(f"the operand {operand} lives on no mesh; use a fem.Constant")
    return mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def _space_for(operand: Expr, order: Any) -> fem.FunctionSpace:
    """That of the operand if the term fits in it, and otherwise polynomials on each cell."""
    if isinstance(operand, fem.Function):
        space = operand.function_space
        element = space.ufl_element()
        compound = element.is_mixed or element.is_symmetric or element.has_custom_quadrature
        switches = isinstance(order, Expr) and extract_type(order, ufl.classes.Condition)
        fits = (is_continuous(order) and not switches) or (element.discontinuous and not compound)
        if not (is_field(order, None) or switches) or (fits and is_nodal(space)):
            return space
    return broken_space(operand, _mesh_of(operand))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Expr) or isinstance(second, Expr):
        return first is second or (type(first) is type(second) and bool(first == second))
    return bool(first == second)
