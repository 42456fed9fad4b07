"""Runs to a requested error."""

import basix.ufl
import cases
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import point
from ufl import dx, grad, inner

import l1dolfinx as l1

pytestmark = pytest.mark.filterwarnings("error:the estimated error")
SWEEP = [(build, alpha) for build, orders in models.ORDERS.items() for alpha in orders]


def name(value):
    return getattr(value, "__name__", None)


def check(build, alpha, rtol):
    true, estimated, _ = build(alpha).errors(rtol=rtol)
    assert true.max() <= 2 * rtol
    if rtol <= 1e-5:
        # In this one run the errors of the steps cancel, down to rtol / 200.
        most = 8 if (build, alpha, rtol) == (models.manufactured, 0.5, 1e-5) else 3
        assert 1 / 3 < estimated.max() / true.max() < most
    return true.max() / rtol


@pytest.mark.parametrize("build", models.ORDERS, ids=name)
def test_the_error_is_met_and_known(build):
    assert check(build, models.ORDERS[build][1], 1e-5) > 0.01


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7, 1e-9])
def test_every_order_and_tolerance(rtol):
    assert np.median([check(build, alpha, rtol) for build, alpha in SWEEP]) > 0.05


@pytest.mark.parametrize("build", [models.rough, models.inlet, models.scales], ids=name)
def test_the_propagator_serves_rtol(build):
    true, estimated, stats = build(0.5).errors(rtol=1e-7, method="krylov")
    assert stats.method == "krylov"
    assert true.max() <= 2e-7
    assert 1 / 3 < estimated.max() / true.max() < 3


def test_few_solves_for_many_times():
    grid = l1.TimeGrid.geometric(1e-4, 1.0, 40)
    with cases.heat(cases.space(2, 24), 0.5, grid, rtol=1e-8) as problem:
        problem.solve()
    assert problem.stats.solves <= 100


def test_few_substeps_for_allen_cahn():
    V = cases.space(1, 60)
    u, v = cases.function(V, lambda x: 0.5 * np.sign(x[0] - 0.41)), ufl.TestFunction(V)
    F = (l1.caputo(u, 0.7) + u**3 - u) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.geometric(0.01, 10, 4), rtol=1e-6) as problem:
        problem.solve()
    assert problem.stats.substeps <= 300
    assert problem.stats.vectors_held < 1000


def ode(rate, times, alpha=1, initial=0.0, width=None, **options):
    """The values of D u = rate(u, t) at the times, and the statistics."""
    _, u, v, t = point(width)
    u.x.array[:] = np.resize(initial, u.x.array.size)
    F = inner(l1.caputo(u, alpha) - rate(u, t), v) * dx
    options = {"rtol": 1e-6, "t": t} | options
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, *times]), **options) as problem:
        values = [cases.whole(u)[: width or 1] for _ in problem.steps()]
    return np.squeeze(values), problem.stats


def test_fields_that_are_zero_or_pass_through_it():
    def rate(u, t):
        return ufl.as_vector([np.pi * ufl.cos(np.pi * t), -u[1], u[0] ** 6])

    values, stats = ode(rate, [0.5, 1, 1.5, 2], width=3)
    assert values[:, 0] == pytest.approx([1, 0, -1, 0], abs=2e-6)
    assert values[:, 2] == pytest.approx(np.arange(1, 5) * 5 / 32, rel=2e-6)
    assert not values[:, 1].any()
    assert stats.substeps < 1500


def test_a_field_of_rounding_errors_does_not_stall():
    def rate(u, t):
        return ufl.as_vector([-u[0], ufl.sin(u[0]) ** 2 + ufl.cos(u[0]) ** 2 - 1 - u[1]])

    values, stats = ode(rate, [0.5, 2], initial=[1.0, 0.0], width=2)
    assert values[-1, 0] == pytest.approx(np.exp(-2), rel=2e-6)
    assert stats.substeps < 500


def test_a_narrow_smooth_pulse_is_found():
    values, stats = ode(lambda u, t: ufl.exp(-(((t - 5.3) / 1e-3) ** 2)) + 0 * u, [10])
    assert values == pytest.approx(1e-3 * np.sqrt(np.pi), rel=2e-6)
    assert stats.substeps < 1500


def test_atol_spares_the_tail():
    (exact, few), (_, many) = (
        ode(lambda u, t: -u, [1, 60], initial=1.0, atol=atol, rtol=1e-4) for atol in (1e-9, 0.0)
    )
    assert exact == pytest.approx(np.exp([-1, -60]), rel=2e-4, abs=2e-9)
    assert 2 * few.substeps < many.substeps


@pytest.mark.parametrize("alpha", [0.1, 0.6, 1])
@pytest.mark.parametrize("way", ["condition", "update", "between steps"])
def test_a_jump_at_a_grid_time(way, alpha):
    V, u, v, t = point()
    load, times = fem.Constant(V.mesh, 1.0), np.array([0, 0.1, 0.2, 0.1 * 3, 0.4, 1])
    source = ufl.conditional(t < 0.3, 1.0, 0.0) if way == "condition" else load

    def update(time):
        load.value = time < 0.3

    def rise(age):
        return models.invert(lambda s: 1 / s / (s**alpha + 1), age) if age > 1e-9 else 0

    F, options = (l1.caputo(u, alpha) + u - source) * v * dx, {"rtol": 1e-6, "t": t}
    options["update"] = update if way == "update" else None
    with l1.FractionalProblem(F, u, l1.TimeGrid(times), **options) as problem:
        for step in problem.steps():
            assert u.x.array == pytest.approx(rise(step.t) - rise(step.t - 0.3), rel=2e-6)
            if step.index == 3 and way == "between steps":
                load.value = 0


@pytest.mark.parametrize(("alpha", "power"), [(1, 2), (0.5, 3)])
def test_blow_up_names_the_time_and_keeps_the_last_grid_time(alpha, power):
    _, u, v, t = point()
    u.x.array[:] = 1
    F, grid = (l1.caputo(u, alpha) - u**power) * v * dx, l1.TimeGrid([0, 0.01, 2])
    with l1.FractionalProblem(F, u, grid, t=t, rtol=1e-4) as problem:
        problem.step()
        good = u.x.array.copy()
        with pytest.raises(l1.SolverError, match=r"past t = (0\.99|1\.00|0\.0[2-9]).*blows up"):
            problem.solve()
        assert (problem.stats.steps, float(t.value)) == (1, 0.01)
        assert np.array_equal(u.x.array, good)


def test_extinction_is_no_blow_up():
    values, _ = ode(lambda u, t: -1 + 0 * u, [0.5, 2], initial=1.0, bounds=(0, None))
    assert values == pytest.approx([0.5, 0], abs=1e-6)


def test_an_error_that_cannot_be_met_is_reported():
    with pytest.warns(UserWarning, match=r"estimated error .* above rtol=1e-08"):
        _, stats = ode(
            lambda u, t: 30 * (u - ufl.cos(t)) - ufl.sin(t), [0.8], initial=1.0, rtol=1e-8
        )
    assert stats.error > 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 1e-14}, "rtol=1e-14 is below the rounding"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": 1e-6, "scheme": "l1"}, "does not go with scheme"),
        ({"atol": 1e-6}, "atol belongs to rtol"),
        ({"rtol": 1e-6, "atol": -1}, "atol"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cases.heat(cases.space(1, 8), 0.5, l1.TimeGrid([0, 1]), **options)


def test_update_must_not_change_u():
    V = cases.space(1, 8)
    u = cases.rough(V)
    options = {"rtol": 1e-3, "update": lambda t: u.x.array.fill(t)}
    with l1.FractionalProblem(cases.heat_form(u, 0.5), u, l1.TimeGrid([0, 1]), **options) as run:
        with pytest.raises(ValueError, match="update must not change u"):
            run.step()
        assert np.array_equal(u.x.array, cases.rough(V).x.array)


@pytest.mark.long
def test_stokes_flow_under_a_load_that_stops():
    domain = cases.space(2, 3).mesh
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    W, results = fem.functionspace(domain, basix.ufl.mixed_element(parts)), []
    for options in ({"rtol": 1e-4}, {"rtol": 1e-7}):
        w, (v, q), t = fem.Function(W), ufl.TestFunctions(W), fem.Constant(domain, 0.0)
        (u, p), x = ufl.split(w), ufl.SpatialCoordinate(domain)
        force = ufl.conditional(t < 0.3, 1.0, 0.0) * ufl.as_vector([x[0] * x[1], x[1] ** 3])
        F = inner(l1.caputo(u, 0.9) + u - force, v) + inner(grad(u), grad(v))
        F = (F - p * ufl.div(v) - q * ufl.div(u)) * dx
        with l1.FractionalProblem(F, w, l1.TimeGrid([0, 0.2, 0.5]), t=t, **options) as problem:
            results.append([cases.whole(w) for _ in problem.steps()])
        assert problem.stats.substeps < 2000
    assert cases.worst_distance(*results) < 2e-4


def test_the_geometric_grid():
    assert l1.TimeGrid.geometric(0.01, 10, 4).times == pytest.approx([0, 0.01, 0.1, 1, 10])
    for arguments in ((1, 1, 3), (2, 1, 3), (0, 1, 3), (0.5, 1, 1)):
        with pytest.raises(ValueError, match="first"):
            l1.TimeGrid.geometric(*arguments)
