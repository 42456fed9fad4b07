"""Kernels, orders that vary, operands, and the operators of Riemann and Liouville."""

from math import gamma

import basix.ufl
import cases
import models
import mpmath
import numpy as np
import plain
import pytest
import ufl
from dolfinx import fem, mesh
from models import invert, invert_precisely, point
from scipy import integrate, special
from ufl import ds, dx, grad, inner

import l1dolfinx as l1
from l1dolfinx import kernels

pytestmark = pytest.mark.filterwarnings("error:the estimated error")
GRID = l1.TimeGrid.uniform(1.0, 90)
UNEVEN = l1.TimeGrid(np.cumsum([0, *10 ** np.random.default_rng(2).uniform(-5, -1, 90)]))
# The Taylor coefficients of 1 / Gamma(3 - a).
RECIPROCAL = [float(c) for c in mpmath.taylor(lambda a: mpmath.rgamma(3 - a), 0, 16)]
KERNELS = {
    "tempered": (kernels.tempered(0.6, 3.0), lambda s: (s + 3) ** 0.6 - 3**0.6),
    "truncated": (kernels.truncated(0.4, 2.0), lambda s: s * (s + 2) ** -0.6),
    "distributed": (kernels.distributed(lambda a: 1.0), lambda s: (s - 1) / np.log(s)),
    "exponentials": (
        kernels.exponentials([0.5, 40], [2, 30]),
        lambda s: 2 * s / (s + 0.5) + 30 * s / (s + 40),
    ),
    "from_function": (
        kernels.from_function(lambda t: special.erfcx(np.sqrt(t))),
        lambda s: s**0.5 / (s**0.5 + 1),
    ),
}


def final(F, u, grid, **options):
    with l1.FractionalProblem(F, u, grid, **options) as problem:
        return cases.whole(problem.solve())


def relaxation(name):
    kernel, symbol = KERNELS[name]
    return models.relaxation(symbol, lambda u: l1.caputo(u, kernel=kernel))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    ("rtol", "method"), [(1e-5, "stepping"), pytest.param(1e-8, "krylov", marks=pytest.mark.long)]
)
def test_a_kernel_meets_rtol(name, rtol, method):
    assert relaxation(name).errors(rtol=rtol, method=method)[0].max() < 2 * rtol


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("grid", [GRID, UNEVEN], ids=["uniform", "uneven"])
def test_l1_with_a_kernel_is_the_plain_sum(name, grid):
    kernel, symbol = KERNELS[name]
    # The weights are differences of the kernel's integral, whose transform is symbol / s^2.
    ages, past = np.subtract.outer(grid.times, grid.times), [1.0]
    primitive = np.zeros_like(ages)
    primitive[ages > 0] = [invert(lambda s: symbol(s) / s**2, age) for age in ages[ages > 0]]
    for n, row in enumerate(-np.diff(primitive)[1:] / np.diff(grid.times)):
        past.append((row[n] * past[-1] - row[:n] @ np.diff(past)) / (row[n] + 2))
    for memory, method in (("full", "stepping"), ("compressed", "stepping"), ("auto", "krylov")):
        _, u, v, _ = point()
        u.x.array[:] = 1
        F = (l1.caputo(u, kernel=kernel) + 2 * u) * v * dx
        assert final(F, u, grid, memory=memory, method=method) == pytest.approx(past[-1], rel=2e-8)
    history = l1.L1History(kernel, 1.0, grid)
    for _ in range(grid.steps):
        history.append(value := history.sum() / (history.leading + 2))
    assert value == pytest.approx(cases.whole(u)[0], rel=1e-10)


@pytest.mark.parametrize("product", [1e-2, pytest.param(10, marks=pytest.mark.long), 1e4])
def test_tempering_at_any_rate(product):
    _, u, v, _ = point()
    u.x.array[:] = 1
    F = (l1.caputo(u, kernel=kernels.tempered(0.5, product)) + 0.02 * u) * v * dx

    def transform(s):
        symbol = mpmath.sqrt(s + product) - mpmath.sqrt(product)
        return symbol / s / (symbol + 0.02)

    model = models.Model(F, u, [1e-3, 0.1, 1.0], lambda t: invert_precisely(transform, t))
    assert model.errors(rtol=1e-8, method="stepping")[0].max() < 2e-8


@pytest.mark.long
def test_logarithmic_decay_over_ten_decades():
    kernel, symbol = KERNELS["distributed"]
    times = np.geomspace(1e-2, 1e8, 11)
    model = models.relaxation(symbol, lambda u: l1.caputo(u, kernel=kernel), times)
    assert model.errors(rtol=1e-8)[0].max() < 2e-8


def test_the_derivative_of_a_square_has_no_chain_rule():
    _, u, v, _ = point()
    u.x.array[:] = 1
    D, exact = l1.caputo(u**2, 0.5), np.sqrt(plain.mittag_leffler(-1, 0.5))
    assert final((D + u**2) * v * dx, u, l1.TimeGrid([0, 1]), rtol=1e-6) == pytest.approx(
        exact, 2e-6
    )
    assert cases.integral(D * dx) == pytest.approx(-(exact**2), rel=1e-5)


@pytest.mark.parametrize(
    ("alpha", "options", "rule"),
    [(1, {}, "vertex"), (0.7, {"scheme": "bdf2"}, "default"), (1, {"rtol": 1e-4}, "default")],
)
def test_richards_equation_conserves_mass(alpha, options, rule):
    V = cases.space(1, 24)
    h, v = cases.function(V, lambda x: -3 + 2.5 * (x[0] < 0.3)), ufl.TestFunction(V)
    water = 0.05 + 0.35 / ufl.sqrt(1 + h**2)
    measure = dx(
        metadata={"quadrature_degree": 1 if rule == "vertex" else 4, "quadrature_rule": rule}
    )
    D = l1.caputo(water, alpha)
    F = D * v * measure + 0.1 * ufl.exp(h) * (h.dx(0) + 1) * v.dx(0) * dx
    before, start = cases.integral(water * measure), cases.whole(h)
    assert cases.distance(final(F, h, l1.TimeGrid.uniform(1.0, 10), **options), start) > 0.05
    assert cases.integral(water * measure) == pytest.approx(before, rel=1e-9 if options else 1e-11)
    assert cases.integral(D * dx) == pytest.approx(0, abs=1e-7)


def test_linear_operands_are_the_expression_of_the_derivative():
    W = fem.functionspace(cases.space(2, 3).mesh, ("P", 1, (2,)))
    modulus, results, v = fem.Constant(W.mesh, 3.0), [], ufl.TestFunction(W)

    def stress(w):
        return modulus * ufl.sym(grad(w))

    for inside in (True, False):
        u = cases.function(W, lambda x: [x[0] * x[1], x[0] ** 2])
        viscous = l1.caputo(stress(u), 0.5) if inside else stress(l1.caputo(u, 0.5))
        first = l1.caputo(u[0] + 7, 0.8) if inside else l1.caputo(u, 0.8)[0]
        F = (inner(viscous, grad(v)) + inner(u, v)) * dx + first * v[0] * ds
        with l1.FractionalProblem(F, u, GRID, method="krylov") as problem:
            problem.step()
            results.append([*cases.whole(problem.solve()), cases.integral(viscous[0, 1] * dx)])
            problem.reset()
            problem.step()
            if inside:
                modulus.value = 4.0
                with pytest.raises(ValueError, match="inside the operand"):
                    problem.step()
                modulus.value = 3.0
    assert results[0] == pytest.approx(results[1], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("way", ["t", "update"])
def test_an_operand_may_change_with_time_and_be_known_data(way):
    # D((1 + t) u) = D(g), so (1 + t) u - g stays what it was.
    V = cases.space(1, 3)
    u, v, g = cases.function(V, lambda x: 1 + x[0]), ufl.TestFunction(V), fem.Function(V)
    t, c, x = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 1.0), ufl.SpatialCoordinate(V.mesh)[0]

    def update(time):
        c.value = 1 + time
        g.interpolate(lambda x: np.sin(time) * x[0])

    operands = ((1 + t) * u, ufl.sin(t) * x) if way == "t" else (c * u, g)
    left, right = (l1.caputo(operand, 0.5) for operand in operands)
    F = ((left - right) * v + inner(grad(left - right), grad(v))) * dx
    exact = cases.whole(cases.function(V, lambda x: (1 + x[0] + np.sin(1) * x[0]) / 2))
    for options in ({}, {"rtol": 1e-6}):
        u.interpolate(lambda x: 1 + x[0])
        options |= {"t": t, "update": update if way == "update" else None}
        assert final(F, u, l1.TimeGrid.uniform(1.0, 4), **options) == pytest.approx(exact, rel=2e-6)


def test_the_velocity_of_a_component():
    _, u, v, _ = point(2)
    F = (l1.caputo(u[1], 2, velocity=3.0) * v[1] + (l1.caputo(u[0], 1) - u[1]) * v[0]) * dx
    assert final(F, u, l1.TimeGrid.uniform(1.0, 4))[:2] == pytest.approx([1.5, 3])


def orders_in_space(domain):
    x, space = ufl.SpatialCoordinate(domain)[0], fem.functionspace(domain, ("DG", 0))
    return {
        "smooth": (0.3 + 0.7 * x, lambda x: 0.3 + 0.7 * x[0]),
        "conditional": (ufl.conditional(x < 0.5, 0.4, 1.0), lambda x: 0.4 + 0.6 * (x[0] > 0.5)),
        "two values": (None, lambda x: 0.4 + 0.4 * (x[0] > 0.5)),
        "many values": (None, lambda x: 0.2 + 0.7 * x[0]),
    }, space


@pytest.mark.parametrize("name", ["smooth", "conditional", "two values", "many values"])
def test_an_order_that_varies_in_space(name):
    domain = cases.space(1, 8).mesh
    known, V = orders_in_space(domain)
    order, formula = known[name]
    order, orders = order or cases.function(V, formula), cases.whole(cases.function(V, formula))
    u, v = l1.project(1.0, V), ufl.TestFunction(V)
    D = l1.caputo(u, order)
    F, sums = (D + u) * v * dx, [l1.L1History(a, 1.0, UNEVEN, memory="full") for a in orders]
    for _ in range(UNEVEN.steps):
        for history in sums:
            history.append(history.sum() / (history.leading + 1))
    exact = [history._history.latest[0] for history in sums]
    method = "krylov" if name in ("conditional", "two values") else "stepping"
    assert final(F, u, UNEVEN, method=method) == pytest.approx(exact, rel=1e-9)
    assert cases.whole(D) == pytest.approx(-cases.whole(u), rel=1e-7)
    u.x.array[:] = 1
    exact = invert(lambda s: s ** (orders - 1) / (s**orders + 1), 2.0)
    assert cases.distance(final(F, u, l1.TimeGrid([0, 2]), rtol=1e-6), exact) < 2e-6


@pytest.mark.long
def test_orders_and_operands_meet_the_tightest_rtol():
    V, u, v, t = point()
    order = cases.function(V, lambda x: 0.1 + x[0])
    orders, drift = cases.whole(order), 0.3 + 0.4 * t
    relaxed = np.array([plain.mittag_leffler(-1, a) for a in orders])
    rising = 2 * t ** (2 - drift) * sum(c * drift**k for k, c in enumerate(RECIPROCAL))
    for residual, exact in [
        (l1.caputo(u, order) + u, relaxed),
        (l1.caputo(u**2, order) + u**2, np.sqrt(relaxed)),
        (l1.caputo(u, 1) + l1.rl_derivative(u, 1 - order), relaxed),
        (u - 1 + l1.rl_integral(u, order), relaxed),
        (l1.caputo(u, drift) - rising, 2 + 0 * orders),
        (l1.rl_derivative(u - 1, drift) - rising, 2 + 0 * orders),
    ]:
        u.x.array[:] = 1
        values = final(residual * v * dx, u, l1.TimeGrid([0, 1]), t=t, rtol=1e-8)
        assert cases.distance(values, exact) < 2e-8


def test_an_order_per_cell_in_a_continuous_space_is_integrated_cell_by_cell():
    V = cases.space(1, 8)
    cellwise, v = fem.functionspace(V.mesh, ("DG", 0)), ufl.TestFunction(V)
    order = cases.function(cellwise, lambda x: 0.4 + 0.4 * (x[0] > 0.5))
    u = cases.rough(V)
    F = l1.caputo(u, order) * v * dx + inner(grad(u), grad(v)) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 20)) as problem:
        split = cases.whole(problem.solve())
        for spread in (1e-12, 0.0):
            order.interpolate(lambda x, s=spread: 0.4 + 0.4 * (x[0] > 0.5) + s * x[0])
            problem.reset()
            u.x.array[:] = cases.rough(V).x.array
            assert cases.distance(cases.whole(problem.solve()), split) < 1e-10
            assert problem.stats.method == "stepping"
            assert problem.stats.vector_assemblies == 0


@pytest.mark.parametrize("way", ["expression", "update"])
def test_an_order_is_taken_at_the_present_time(way):
    V, u, v, t = point()
    order = fem.Constant(V.mesh, 0.5)
    alpha = 0.5 + 0.4 * ufl.sin(3 * t) if way == "expression" else order
    source = fem.Constant(V.mesh, 0.0)

    def update(time):
        order.value = a = 0.5 + 0.4 * np.sin(3 * time)
        source.value = time ** (1 - a) / gamma(2 - a) + power * 2 * time ** (2 - a) / gamma(3 - a)

    F = (l1.caputo(u, alpha) - source) * v * dx
    for power, grid, options in ((0, GRID, {}), (1, l1.TimeGrid([0, 1]), {"rtol": 1e-5})):
        u.x.array[:] = 0
        values = final(F, u, grid, t=t, update=update, **options)
        assert values == pytest.approx(1 + power, rel=2 * options.get("rtol", 1e-10))


def test_what_cannot_follow_a_change_says_so():
    V, u, v, _ = point()
    alpha, rate = fem.Constant(V.mesh, 0.5), fem.Constant(V.mesh, 1.0)
    tempered = l1.caputo(u, kernel=kernels.tempered(0.5, rate))
    for term, control, value, options in [
        (l1.caputo(u, alpha), alpha, 0.6, {"scheme": "bdf2"}),
        (l1.caputo(u, alpha), alpha, 1.5, {}),
        (l1.caputo(u, alpha), alpha, 1.5, {"rtol": 1e-3}),
        (tempered, rate, 2.0, {}),
        (tempered, rate, 2.0, {"rtol": 1e-3, "method": "krylov"}),
    ]:
        alpha.value, rate.value = 0.5, 1.0
        with l1.FractionalProblem((term + u - 1) * v * dx, u, GRID, **options) as problem:
            problem.step()
            control.value = value
            with pytest.raises(ValueError, match="during the run"):
                problem.step()


def test_an_order_out_of_range_says_where():
    V = cases.space(1, 8)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    for order, message in [
        (0.5 + 0.6 * x * t, r"1\.0\d* at x = \(1\) and t = 0\.84"),
        (ufl.conditional(x > 0.9, 1.5, 0.5), r"1\.5 at x = \(0\.9375\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            final((l1.caputo(u, order) - 1) * v * dx, u, GRID, t=t)
    with pytest.raises(ValueError, match="being solved for"):
        final((l1.caputo(u, 0.5 + u**2) - 1) * v * dx, u, GRID)
    with pytest.raises(ValueError, match="0 < alpha < 1"):
        l1.rl_derivative(u, 1)


@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_two_media_share_their_mass(mixed, comm):
    domain = mesh.create_interval(comm, 40 if mixed else 400, [-1, 1])
    order = 1 - ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0, 0.4, 0.8)
    if mixed:
        parts = [basix.ufl.element(*kind) for kind in (("DG", "interval", 2), ("P", "interval", 2))]
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        u, (q, v) = l1.project([1.0, 0.0], W), ufl.TestFunctions(W)
        p, flow = ufl.split(u)
        F = (flow - l1.rl_derivative(p, order)) * q * dx
    else:
        p = u = l1.project(1.0, V := fem.functionspace(domain, ("P", 1)))
        v, flow, F = ufl.TestFunction(V), l1.rl_derivative(p, order), 0
    F += (l1.caputo(p, 1) * v + inner(grad(flow), grad(v))) * dx
    final(F, u, l1.TimeGrid([0, 1]), rtol=1e-6)
    left = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0, p, 0) * dx
    assert cases.integral(left) == pytest.approx(1.057834, abs=2e-6 if mixed else 5e-4)
    assert cases.integral(p * dx) == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize("exponent", [1, 2])
def test_l1_keeps_its_order_under_a_singular_term(exponent):
    errors, (model,) = [], [models.fokker_planck(0.4)]
    start = model.u.x.array.copy()
    for steps in (40, 80):
        model.u.x.array[:] = start
        values = final(model.F, model.u, l1.TimeGrid.graded(0.5, steps, exponent))
        errors.append(cases.distance(values, model.exact(0.5)))
    assert plain.rates(errors) > 0.95


def test_the_operators_of_known_data():
    _, u, v, t = point()
    integral, derivative = (term(1 + t**2, 0.3) for term in (l1.rl_integral, l1.rl_derivative))
    F = (l1.caputo(u, 1) - integral - t * derivative) * v * dx

    def exact(time, a):
        return time**a / gamma(1 + a) + 2 * time ** (2 + a) / gamma(3 + a)

    total = integrate.quad(lambda s: exact(s, 0.3) + s * exact(s, -0.3), 0, 2, epsrel=1e-10)[0]
    assert final(F, u, l1.TimeGrid([0, 2]), t=t, rtol=1e-6) == pytest.approx(total, rel=2e-6)
    assert integral.x.array == pytest.approx(exact(2, 0.3), rel=1e-5)
    assert derivative.x.array == pytest.approx(exact(2, -0.3), rel=1e-5)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_riemann_liouville_derivative_is_read_to_rtol_beside_a_smooth_unknown(rtol):
    V, u, v, _ = point()
    u.x.array[:], D = 1, l1.rl_derivative(u, 0.5)
    F = (l1.caputo(u, 1) - 1 + fem.Constant(V.mesh, 0.0) * D) * v * dx
    final(F, u, l1.TimeGrid([0, 0.1, 1]), rtol=rtol)
    assert cases.whole(D) == pytest.approx(1 / gamma(0.5) + 1 / gamma(1.5), rel=2 * rtol)


@pytest.mark.long
@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_order_of_riemann_and_liouville_may_drift(nonlinear):
    # The solution is 1 + t. The source holds the term, with its singularity in a fixed one.
    V, u, v, t = point()
    source, speed = models.constants(V, 0, 0.4)
    D = l1.rl_derivative(abs(u) if nonlinear else u, 0.3 + speed * t)

    def exact(time, a):
        return time**-a / gamma(1 - a) + time ** (1 - a) / gamma(2 - a)

    def update(time):
        source.value = 1 + exact(time, 0.3 + 0.4 * time) - exact(time, 0.3) if time else 1

    F = (l1.caputo(u, 1) + D - l1.rl_derivative(1 + t, 0.3) - source) * v * dx
    errors = []
    for steps in (40, 80):
        u.x.array[:] = 1
        errors.append(abs(final(F, u, l1.TimeGrid.uniform(1, steps), t=t, update=update)[0] - 2))
    assert plain.rates(errors) > 0.9
    u.x.array[:] = 1
    assert final(F, u, l1.TimeGrid([0, 1]), t=t, update=update, rtol=1e-6) == pytest.approx(2, 2e-6)
    assert cases.integral(D * dx) == pytest.approx(exact(1, 0.7), rel=2e-5)
    with l1.FractionalProblem(F, u, GRID, t=t) as problem:
        problem.step()
        speed.value = 0.2
        with pytest.raises(ValueError, match="in the order of rl_derivative, has changed"):
            problem.step()


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}], ids=["l1", "rtol"])
def test_an_order_of_riemann_and_liouville_must_not_drift_and_jump(options):
    _, u, v, t = point()
    u.x.array[:] = 1
    F = (l1.caputo(u, 1) + l1.rl_derivative(u, ufl.conditional(t < 0.5, 0.3, 0.2 * t))) * v * dx
    with (
        l1.FractionalProblem(F, u, GRID, t=t, **options) as problem,
        pytest.raises(ValueError, match="order of rl_derivative has changed"),
    ):
        problem.solve()


@pytest.mark.parametrize("update", [None, pytest.param(lambda time: None, marks=pytest.mark.long)])
def test_a_riemann_liouville_derivative_of_order_zero_is_its_operand(update):
    V, u, v, _ = point()
    alpha = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.4, 0.5, 1.0)
    F = (l1.caputo(u, 1) + l1.rl_derivative(u, 1 - alpha)) * v * dx
    left = cases.whole(cases.function(V, lambda x: 1.0 * (x[0] < 0.4))) == 1
    u.x.array[:] = 1
    exact = np.where(left, plain.mittag_leffler(-1, 0.5), np.exp(-1))
    assert cases.distance(final(F, u, l1.TimeGrid([0, 1]), rtol=1e-5, update=update), exact) < 2e-5
    u.x.array[:] = 1
    assert final(F, u, GRID, update=update)[~left] == pytest.approx((1 + 1 / 90) ** -90, rel=1e-9)


def test_a_kernel_and_a_history_take_expressions_of_constants():
    V, u, v, _ = point()
    beta, rate = models.constants(V, 0.4, 1.5)
    F = (l1.caputo(u, kernel=kernels.tempered(1 - beta, 2 * rate)) + 2 * u) * v * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 1]), rtol=1e-4) as problem:
        for beta.value in (0.4, 0.7):
            problem.reset()
            u.x.array[:], a = 1, 1 - beta.value
            exact = invert(lambda s, a=a: (1 - 2 / ((s + 3) ** a - 3**a + 2)) / s, 1.0)
            assert cases.whole(problem.solve()) == pytest.approx(exact, rel=2e-4)
    again = l1.caputo(u, kernel=kernels.tempered(1 - beta, 2 * rate))
    assert cases.whole(again) == pytest.approx(-2 * cases.whole(u))
    for order, a in ((beta, 0.7), (1 - beta, 0.3)):
        assert l1.L1History(order, 1.0, GRID).leading == pytest.approx(90**a / gamma(2 - a))
    pair = fem.Constant(V.mesh, [1.0, 4.0])
    assert kernels.exponentials([ufl.sqrt(pair[1])], [1 / rate]).values() == pytest.approx(
        [2, 2 / 3]
    )
    with pytest.raises(ValueError, match=r"alpha must satisfy .* but is -0\.5"):
        kernels.tempered(1 - rate, 1)
    with pytest.raises(TypeError, match="give each subdomain its own term"):
        kernels.tempered(beta * u, 1)


@pytest.mark.long
def test_the_order_of_a_wave_may_be_an_expression_with_update():
    V, u, v, _ = point()
    alpha, density = models.constants(V, 0.8, 2)
    u.x.array[:] = 1
    F = (l1.caputo(density * u, 2 * alpha) + 2 * u) * v * dx
    values = final(F, u, l1.TimeGrid([0, 1]), rtol=1e-4, update=lambda time: None)
    assert values == pytest.approx(plain.mittag_leffler(-1, 1.6), rel=2e-4)


def test_what_is_no_operand_or_order_names_the_way_out():
    V, u, _, _ = point()
    for operand in (u * ufl.FacetNormal(V.mesh)[0], ufl.jump(u)):
        with pytest.raises(ValueError, match=r"exists only on facets.*apply that to the term"):
            l1.caputo(operand, 0.5)
    with pytest.raises(TypeError, match=r"function of \(x, t\), but must take x alone"):
        l1.caputo(u, lambda x, t: 0.5)


@pytest.mark.parametrize("method", ["stepping", "krylov"])
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_an_order_of_riemann_and_liouville_must_not_change_between_steps(rtol, method):
    V = cases.space(1, 8)
    u, order = cases.function(V, lambda x: 1 + x[0]), fem.Constant(V.mesh, 0.8)
    F = cases.heat_form(u, 1) + l1.rl_derivative(u, order) * ufl.TestFunction(V) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(2, 4), rtol=rtol, method=method) as problem:
        problem.step()
        order.value = 0.2
        with pytest.raises(ValueError, match="order of rl_derivative has changed"):
            problem.step()
