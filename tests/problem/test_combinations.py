"""Every scheme, grid, memory, method and kind of form agrees with the plain sum, or is refused."""

import functools
import itertools
from dataclasses import replace

import cases
import numpy as np
import plain
import pytest
import ufl
from cases import Case
from dolfinx import fem
from ufl import ds, dx, grad, inner

import l1dolfinx as l1

STEPS = 45  # enough for two blocks to pass into the modes, even with BDF2's long window
GRIDS = {
    "uniform": l1.TimeGrid.uniform(0.5, STEPS),
    "graded": l1.TimeGrid.graded(0.5, STEPS, 3),
    "arbitrary": l1.TimeGrid(np.cumsum([0, *np.random.default_rng(1).uniform(1e-4, 0.02, STEPS)])),
}


def step(x):
    return (x[0] > 0.1) * (x[0] < 0.6) * 1.0


def linear(u, d, v, t):
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0]
    return (d[0] + 3 * u.dx(0) - ufl.cos(9 * t) * x - 1) * v * dx + inner(grad(u), grad(v)) * dx


def timed(u, d, v, t):
    return d[0] * v * dx + (1 + t) * inner(grad(u), grad(v)) * dx + (u - t) * v * ds


def nonlinear(u, d, v, t):
    return (d[0] + u**3 - t) * v * dx + (1 + u**2) * inner(grad(u), grad(v)) * dx


def several(u, d, v, t):
    return (0.3 * d[0] + d[1]) * v * dx + inner(grad(u), grad(v)) * dx


def under_gradient(u, d, v, t):
    return d[0] * v * dx + inner(grad(u + 0.1 * d[1]), grad(v)) * dx


def coupled(u, d, v, t):
    return (d[0][0] * v[0] + d[1][1] * v[1] - u[1] * v[0] - u[0] * v[1]) * dx + inner(
        grad(u), grad(v)
    ) * dx


def algebraic(u, d, v, t):
    return (d[0][0] * v[0] + (u[1] - u[0]) * v[1]) * dx + (
        inner(grad(u[1]), grad(v[0])) + 0.01 * inner(grad(u[1]), grad(v[1]))
    ) * dx


def two_media(u, d, v, t):
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0]
    return linear(u, [ufl.conditional(x < 0.5, *d)], v, t)


def cable(u, d, v, t):
    return d[0] * v * dx + 0.1 * inner(grad(d[1]), grad(v)) * dx


def storing_boundary(u, d, v, t):
    return linear(u, d, v, t) + d[1] * v * ds


def prony(scheme, order, times, past, velocity):
    """L1 for the kernel 2 exp(-t / 2) + 30 exp(-40 t)."""
    times, rates = times[: len(past) + 1], np.array([0.5, 40])
    decays = np.exp(np.outer(times[1:] - times[-1], rates))
    means = -np.expm1(-np.outer(np.diff(times), rates)) / np.outer(np.diff(times), rates)
    weights = (decays * means) @ [2, 30]
    return weights[-1], weights[-1] * past[-1] - weights[:-1] @ np.diff(past, axis=0)


def riemann_liouville(scheme, order, times, past, velocity):
    """The difference quotient of the fractional integral of u, which is constant on each step."""
    if order == 1:
        return plain.derivative(scheme, order, times, past)
    n, steps = len(past), np.diff(times)
    weights = plain.l1_weights(order, times, n) * steps[:n]
    weights[:-1] -= plain.l1_weights(order, times, n - 1) * steps[: n - 1]
    return weights[-1] / steps[n - 1], -weights[:-1] @ np.array(past)[1:] / steps[n - 1]


def trapezoidal(scheme, order, times, past, velocity):
    """The mean acceleration of a step, whose mean velocity is that of its ends."""
    for change in np.diff(past, axis=0):
        velocity = 2 * change / times[1] - velocity
    return 2 / times[1] ** 2, 2 * (past[-1] / times[1] + velocity) / times[1]


@functools.cache
def case(kind):
    V = cases.space(1, 60)
    zero, W = cases.dirichlet(V), fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    speed, edge = cases.function(V, lambda x: x[0] * (1 - x[0])), fem.Constant(V.mesh, 0.0)

    def move(t):
        edge.value = np.sin(5 * t)

    x, nodes = ufl.SpatialCoordinate(V.mesh)[0], cases.whole(cases.function(V, lambda x: x[0]))
    basic = Case(V, linear, (0.6,), step, zero)
    moving = Case(V, linear, (0.6,), step, cases.dirichlet(V, edge), move)
    order, kernel = fem.Constant(V.mesh, 0.4), l1.kernels.exponentials([0.5, 40], [2, 30])
    separable = {
        "bcs": lambda t: [l1.dirichletbc(ufl.sin(5 * t), cases.boundary_dofs(V), V)],
        "update": lambda t: None,
    }

    def varying(scheme, order, times, past, velocity):
        pairs = zip(0.3 + 0.5 * nodes + 0.1 * times[len(past)], np.transpose(past), strict=True)
        return np.transpose([plain.derivative(scheme, a, times, own) for a, own in pairs])

    return {
        "linear": basic,
        "separable data": replace(moving, options=separable),
        "constant order": replace(basic, terms=lambda u, t: [l1.caputo(u, 1 - order)]),
        "order per subdomain": replace(
            Case(V, two_media, (0.4, 0.8), step, zero),
            terms=lambda u, t: [l1.caputo(u, ufl.conditional(x < 0.5, 0.4, 0.8))] * 2,
        ),
        "varying order": replace(
            basic, terms=lambda u, t: [l1.caputo(u, 0.3 + 0.5 * x + 0.1 * t)], weigh=varying
        ),
        "kernel": replace(basic, terms=lambda u, t: [l1.caputo(u, kernel=kernel)], weigh=prony),
        "rl_derivative": replace(
            Case(V, cable, (1, 0.4), step, zero, weigh=riemann_liouville),
            terms=lambda u, t: [l1.caputo(u, 1), l1.rl_derivative(u, 0.4)],
        ),
        # These take the paths of their kinds, but no order moves, and no kink or bound is reached.
        "order per point": replace(basic, terms=lambda u, t: [l1.caputo(u, lambda x: 0.6)]),
        "drifting rl_derivative": replace(
            Case(V, cable, (1, 0.4), step, zero, weigh=riemann_liouville),
            terms=lambda u, t: [l1.caputo(u, 1), l1.rl_derivative(u, 0.4 + 1e-14 * t)],
        ),
        "operand on facets": replace(
            Case(V, storing_boundary, (0.6, 0.3), step),
            terms=lambda u, t: [l1.caputo(u, 0.6), l1.caputo(abs(u + 9), 0.3)],
        ),
        "nonlinear operand": replace(basic, terms=lambda u, t: [l1.caputo(abs(u + 9), 0.6)]),
        "bounds": replace(basic, options={"bounds": lambda t: (-9, 9)}),
        "order 2": Case(V, linear, (2,), step, zero, velocity=speed, weigh=trapezoidal),
        "order 1": Case(V, linear, (1,), step, zero),
        "moving data": moving,
        "timed matrix": Case(V, timed, (0.4,), step),
        "nonlinear": Case(V, nonlinear, (0.6,), step, zero),
        "several orders": Case(V, several, (0.5, 1), step, zero),
        "under a gradient": Case(V, under_gradient, (0.8, 0.3), step, zero),
        "order per component": Case(W, coupled, (0.4, 0.9), lambda x: [step(x), 0 * x[0]]),
        "algebraic component": Case(W, algebraic, (0.5,), lambda x: [step(x), step(x)]),
        "wave": Case(V, linear, (1.6,), step, zero, velocity=speed),
        "nonlinear wave": Case(V, nonlinear, (1.3,), step, zero, velocity=speed),
    }[kind]


KRYLOV = ["linear", "order 1", "several orders", "algebraic component"]
KRYLOV += ["under a gradient", "order per component"]
KRYLOV += ["separable data", "constant order", "order per subdomain", "kernel", "rl_derivative"]
STEPPING = ["moving data", "timed matrix", "nonlinear"]
STEPPING += ["varying order", "nonlinear operand", "bounds"]
SLOW = ["order per point", "drifting rl_derivative", "operand on facets"]
STEPPING += SLOW
WAVES = ["wave", "nonlinear wave", "order 2"]
ONLY_L1 = ["kernel", "rl_derivative", "varying order", "order per point", "drifting rl_derivative"]


def refusal(kind, scheme, grid, method):
    """The table in docs/schemes.md."""
    if kind in WAVES and scheme != "l1":
        return f'scheme="{scheme}" covers orders up to 1'
    if kind in ONLY_L1 and scheme != "l1":
        return f'scheme="{scheme}" covers Caputo derivatives of one order each'
    if grid != "uniform" and (kind in WAVES or scheme != "l1"):
        return "needs a uniform grid"
    if method == "krylov" and kind not in KRYLOV:
        return 'method="krylov" is not valid here'
    return None


def combinations():
    """`make test` takes every option for a linear form and a wave, and the rest on one grid."""
    for scheme in ["l1", "l1-corrected", "bdf1", "bdf2"]:
        for kind in KRYLOV + STEPPING + WAVES:
            quick = kind == "linear" or (scheme, kind) == ("l1", "wave")
            yield pytest.param(scheme, kind, marks=[] if quick else pytest.mark.long)


@pytest.mark.parametrize(("scheme", "kind"), list(combinations()))
def test_combination(kind, scheme):
    compare(kind, scheme, GRIDS, ["auto", "full", "compressed"], ["auto", "stepping", "krylov"])


@pytest.mark.parametrize("kind", [kind for kind in KRYLOV + STEPPING + WAVES if kind not in SLOW])
def test_combination_on_one_grid(kind):
    grids = {"uniform": l1.TimeGrid.uniform(0.5, 5)}
    for scheme in ("l1", "bdf2"):
        compare(kind, scheme, grids, ["auto"], ["stepping", "krylov"])


def compare(kind, scheme, grids, memories, methods):
    for name, grid in grids.items():
        reference = None
        for memory, method in itertools.product(memories, methods):
            options = {"scheme": scheme, "memory": memory, "method": method}
            if message := refusal(kind, scheme, name, method):
                with pytest.raises(ValueError, match=message):
                    case(kind).problem(grid, **options)
                continue
            if reference is None:
                reference = case(kind).reference(grid, scheme)
            with case(kind).problem(grid, **options) as problem:
                if method == "auto":
                    values = [cases.whole(problem.solve())]
                else:
                    values = [cases.whole(problem.u) for _ in problem.steps()]
                    assert problem.stats.method == method
            error = cases.worst_distance(values, reference[-len(values) :])
            assert error < 1e-10, (name, options)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[] if kind in ("kernel", "bounds") else pytest.mark.long)
        for kind in KRYLOV + STEPPING + WAVES
    ],
)
def test_combination_with_rtol(kind):
    """The plain sum is extrapolated from two grids, as if it were of first order."""
    grid, rtol = l1.TimeGrid([0, 0.5]), 1e-3
    exponent, given = 1 if kind in WAVES else 2, case(kind)
    if kind in WAVES:
        # No grid resolves the waves that a step sends out.
        given = replace(given, initial=lambda x: np.sin(np.pi * x[0]))
    coarse, fine = (given.reference(l1.TimeGrid.graded(0.5, n, exponent))[-1] for n in (20, 40))
    for method in ("stepping", "krylov"):
        if method == "krylov" and kind not in KRYLOV:
            with pytest.raises(ValueError, match='method="krylov" is not valid here'):
                given.problem(grid, rtol=rtol, method=method)
            continue
        with given.problem(grid, rtol=rtol, method=method) as problem:
            error = cases.distance(cases.whole(problem.solve()), 2 * fine - coarse)
            assert problem.stats.method == method
        assert error < 2 * rtol + cases.distance(coarse, fine), method
    with pytest.raises(ValueError, match="rtol chooses its own method"):
        given.problem(grid, rtol=rtol, scheme="l1")
