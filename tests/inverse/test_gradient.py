"""Taylor tests of `gradient` for every kind of control, against forward runs alone."""

from dataclasses import replace
from math import gamma

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from taylor import check_gradient, entries, interpolated, make_rod
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.inverse.adjoint import adjoint
from l1dolfinx.problem import evolution_of
from l1dolfinx.temporal.modal.position import Substep

UNIFORM, GRADED = l1.TimeGrid.uniform(1.0, 6), l1.TimeGrid(np.linspace(0, 1, 7) ** 3)
CHOSEN = {"grid": l1.TimeGrid([0, 0.3, 1]), "rtol": 3e-2, "method": "stepping"}
STEPS = {"uniform": {}, "graded": {"grid": GRADED}, "rtol": CHOSEN}
long = pytest.mark.long
each_way = pytest.mark.parametrize("options", STEPS.values(), ids=STEPS)


@pytest.fixture
def rod():
    return make_rod()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"grid": GRADED},
        {"scheme": "bdf2"},
        pytest.param({"scheme": "l1-corrected"}, marks=long),
        pytest.param({"scheme": "bdf1"}, marks=long),
        pytest.param({"grid": l1.TimeGrid.uniform(1.0, 150), "memory": "compressed"}, marks=long),
        pytest.param(
            {"grid": l1.TimeGrid.uniform(1.0, 150), "scheme": "bdf2", "memory": "compressed"},
            marks=long,
        ),
        pytest.param(CHOSEN, marks=long),
        pytest.param(CHOSEN | {"method": "krylov", "rtol": 1e-5}, marks=long),
    ],
)
def test_order_constant_fields_boundary_data_and_initial_value(rod, options):
    controls = [rod.alpha, rod.speed, rod.k, rod.f, rod.inflow, rod.u]
    rod.check(rod.F, controls, [l1.Probe(rod.term, [0.5])], **options)


def test_chosen_substeps_are_frozen(rod):
    rod.check(rod.F, [rod.alpha], **CHOSEN)


@pytest.mark.parametrize("grid", [UNIFORM, pytest.param(GRADED, marks=long)])
def test_a_kernels_parameters(rod, grid):
    rate, rates, amplitudes = map(rod.constant, (2.0, [0.5, 7.0], [1.0, 2.0]))
    for kernel, controls in (
        (l1.kernels.tempered(rod.alpha, rate), [rod.alpha, rate]),
        (l1.kernels.truncated(1 - rod.alpha, rate * rod.alpha), [rod.alpha, rate]),
        (l1.kernels.exponentials(rates, amplitudes), [rates, amplitudes]),
    ):
        rod.check(l1.caputo(rod.u, kernel=kernel) * rod.v * dx + rod.rest, controls, grid=grid)


@pytest.mark.parametrize("memory", ["full", pytest.param("compressed", marks=long)])
@pytest.mark.parametrize("kernel", [l1.kernels.tempered, l1.kernels.truncated])
@pytest.mark.parametrize("rate", [1e-5, 30.0])
def test_a_rate_of_any_size(rod, kernel, rate, memory):
    rate = rod.constant(rate)
    F = l1.caputo(rod.u, kernel=kernel(rod.alpha, rate)) * rod.v * dx + rod.rest
    grid = l1.TimeGrid.uniform(2 / float(rate), 6 if memory == "full" else 80)
    rod.check(F, [rate], check={"rtol": 2e-5}, grid=grid, memory=memory)


@long
def test_the_ends_of_a_distributed_order(rod):
    low, high = rod.constant(0.2), rod.constant(0.9)
    kernel = l1.kernels.distributed(lambda alpha: 1 + alpha, low, high)
    rod.check(l1.caputo(rod.u, kernel=kernel) * rod.v * dx + rod.rest, [low, high])


@long
def test_views_tensor_entries_and_data_in_time(rod):
    u, t, x, pair, power = rod.u, rod.t, rod.x, rod.constant([0.3, 0.7]), rod.constant(1.5)
    space = fem.functionspace(rod.domain, ("Lagrange", 1, (2,)))
    field = interpolated(space, lambda x: np.array([1 + x[0], 2 - x[0]]))
    terms = l1.caputo(u, ufl.conditional(x < 0.5, pair[0], pair[1] * rod.alpha))
    terms += (field.sub(0) * (1 + ufl.sin(pair[0] * t)) + ufl.cos(field[1] * t)) * u + t**power
    probes, controls = [l1.Probe(field.sub(1), [0.3])], [pair, field, power, rod.alpha]
    rod.check(terms * rod.v * dx + rod.rest, controls, probes, scheme="bdf2")


def test_an_order_in_space(rod):
    order = interpolated(rod.V, lambda x: 0.4 + 0.3 * x[0])
    rod.check(l1.caputo(rod.u, order) * rod.v * dx + rod.rest, [order])


def test_a_wave_with_its_velocity(rod):
    order, velocity = rod.constant(1.5), interpolated(rod.V, lambda x: x[0] * (1 - x[0]))
    term = l1.caputo(rod.u, order, velocity=velocity)
    controls = [order, velocity, rod.k, rod.inflow, rod.u]
    rod.check(term * rod.v * dx + rod.rest, controls, [l1.Probe(term, [0.5])])


@pytest.mark.parametrize("grid", [UNIFORM, GRADED])
def test_order_one_has_the_derivative_from_below(rod, grid):
    rod.alpha.value = 1.0
    rod.check(rod.F, [rod.alpha], check={"downward": True}, grid=grid)


@long
@pytest.mark.parametrize("options", [*STEPS.values(), {"scheme": "bdf2"}])
def test_nonlinear_form_and_functional(rod, options):
    u, signal = rod.u, rod.constant([1.0, 0.5])
    F = rod.F + (rod.speed * u**3 - (signal[0] * ufl.sin(rod.t) + signal[1]) * rod.f) * rod.v * dx
    F += ufl.conditional(u > 1.2, u - 1.2, 0) ** 2 * rod.v * dx
    probe = l1.Probe(rod.speed * rod.k * (1 + rod.t) * u**2 * dx)
    rod.check(F, [rod.alpha, rod.speed, rod.k, signal, u], [probe], {"step": 1e-4}, **options)


@long
@each_way
@pytest.mark.parametrize("probed", [False, True])
def test_operands_that_hold_controls(rod, options, probed):
    u, capacity = rod.u, rod.constant(1.2)
    stored = l1.caputo(u + rod.speed * rod.k * u**3, rod.alpha)
    linear = l1.caputo(capacity * rod.k * u, rod.alpha)
    probes = [l1.Probe(stored * rod.x * dx), l1.Probe(linear, [0.4])] if probed else []
    controls = [rod.alpha, rod.speed, rod.k, capacity, u]
    rod.check((stored + linear) * rod.v * dx + rod.rest, controls, probes, **options)


@long
@each_way
def test_riemann_liouville_terms(rod, options):
    u, alpha, other = rod.u, rod.alpha, rod.speed
    terms = l1.rl_derivative(u, alpha) + l1.rl_integral(u, alpha * other)
    terms += l1.rl_integral(rod.f, other)
    rod.check(terms * rod.v * dx + rod.rest, [alpha, other, rod.f, u], **options)


@long
@each_way
def test_orders_on_cells_and_in_time(rod, options):
    layers = interpolated(rod.cells, lambda x: 0.4 + 0.3 * (x[0] > 0.5))
    rod.check(l1.caputo(rod.u, layers) * rod.v * dx + rod.rest, [layers], **options)
    split = l1.caputo(rod.u, ufl.conditional(rod.x < 0.5, rod.alpha, 0.8))
    rod.check(split * rod.v * dx + rod.rest, [rod.alpha], [l1.Probe(split * dx)], **options)
    order = interpolated(rod.V, lambda x: 0.4 + 0.3 * x[0])
    term = l1.caputo(rod.u, order * (1 - rod.speed * rod.t)) + l1.rl_derivative(rod.u, order)
    rod.check(term * rod.v * dx + rod.rest, [order, rod.speed], **options)


@long
def test_a_wave_with_chosen_steps(rod):
    order = rod.constant(1.5)
    F = rod.F + l1.caputo(rod.u, order, velocity=rod.speed**2 * rod.x) * rod.v * dx
    bcs = [fem.dirichletbc(1.0, rod.left, rod.V)]
    rod.check(F, [order, rod.speed, rod.alpha, rod.k], bcs=bcs, **CHOSEN)


@long
@pytest.mark.parametrize("order", [1.9, 2.0])
def test_a_wave_through_very_short_substeps(rod, order):
    F = l1.caputo(rod.u, order) * rod.v * dx + rod.rest
    short = 0.5 + np.cumsum(0.02 / 1.7 ** np.arange(56))
    times = [*np.linspace(0, 0.5, 11)[1:], *short, *(2 * short[-1] - short[-2::-1]), 0.6, 0.7]
    with rod.problem(F, l1.TimeGrid([0, 0.5, 0.7]), rtol=1e-6, method="stepping") as problem:
        schedule = [Substep(time, time, 2, k == 0) for k, time in enumerate(times)]
        scene, initial = evolution_of(problem).scene, rod.u.x.array.copy()
        scene.request = replace(scene.request, schedule=schedule)
        (slope,) = l1.gradient(problem, [rod.speed], {rod.points: np.ones_like})
        sums = []
        for rod.speed.value in 0.301, 0.299:
            rod.u.x.array[:] = initial
            problem.reset()
            problem.solve(probes=[rod.points])
            sums.append(rod.points.values.sum())
    assert slope == pytest.approx((sums[0] - sums[1]) / 0.002, rel=1e-5)


def test_chosen_substeps_suit_a_source_that_starts_at_zero(rod):
    rod.u.x.array[:] = rod.f.x.array[:] = 0
    with rod.problem(rod.F, l1.TimeGrid([0, 1]), rtol=1e-4, bcs=[]) as problem:
        (slopes,) = l1.gradient(problem, [rod.f], {rod.points: [[1, 0, 0]]})
    assert not rod.f.x.array.any() and not rod.points.values.any()
    # A uniform source raises u by t^alpha / Gamma(1 + alpha).
    assert rod.domain.comm.allreduce(entries(slopes).sum()) == pytest.approx(
        1 / gamma(1.6), rel=1e-4
    )


@long
@each_way
def test_update_may_set_other_data(rod, options):
    decay, order = rod.constant(0.0), rod.constant(0.5)

    def update(time):
        decay.value, order.value = np.cos(time), 0.5 + 0.2 * time

    F = rod.F + (decay * rod.speed * rod.u + l1.caputo(rod.u, order * rod.alpha)) * rod.v * dx
    controls = [rod.speed, rod.alpha, rod.k, rod.u]
    # The order has so little effect that the rounding of the runs shows in their differences.
    rod.check(F, controls, (), {"rtol": 1e-5}, update=update, **options)


@long
@each_way
def test_bounds_hold_their_dofs(rod, options):
    lower, sink = rod.constant(0.3), 4 * rod.v * dx
    check = {"step": 1e-5, "rtol": 1e-4}
    rod.check(
        rod.F + sink, [rod.k, lower, rod.u], (), check, bounds=(lower, None), bcs=[], **options
    )


@long
def test_an_operator_is_transposed(rod):
    fixed = fem.locate_dofs_geometrical(rod.V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    options = {"bcs": [fem.dirichletbc(0.0, fixed, rod.V)], "scheme": "bdf2"}
    operator = l1.riemann_liouville(rod.V, 1.6)
    rod.check(rod.F, [rod.alpha, rod.k, rod.u], operator=operator, **options)
    operator.destroy()


@long
@pytest.mark.parametrize("order", [0.7, 1.4])
def test_a_system_whose_fields_differ_in_size(order):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
    element = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    w.sub(0).interpolate(lambda x: 1e5 * np.cos(3 * x[0] + x[1]))
    (u, p), alpha = ufl.split(w), fem.Constant(domain, order)
    k = interpolated(fem.functionspace(domain, ("DG", 0)), lambda x: 1 + x[0] * x[1])
    tensor = fem.Constant(domain, np.array([[1.0, 0.2], [0.1, 0.7]]))
    term = l1.caputo(u, alpha)
    F = (term * v + inner(tensor * grad(u), grad(v)) + 1e9 * p * v) * dx
    F += (k * inner(grad(p), grad(q)) + (p - 1e-9 * u) * q) * dx + k * p * q * ufl.ds
    probes = [l1.Probe(w.sub(1), [[0.3, 0.4], [0.8, 0.1]]), l1.Probe(1e-9 * term * k * ufl.ds)]
    with l1.FractionalProblem(F, w, l1.TimeGrid.uniform(0.5, 80)) as problem:
        check_gradient(problem, [alpha, k, tensor, w], probes)


@pytest.mark.parametrize(
    "options",
    [
        {"grid": l1.TimeGrid.uniform(1.0, 300), "scheme": "bdf2", "memory": "compressed"},
        pytest.param(
            {"grid": l1.TimeGrid(np.linspace(0, 1, 400) ** 2), "memory": "compressed"}, marks=long
        ),
        pytest.param({"grid": l1.TimeGrid.uniform(1.0, 600), "rtol": 1e-3}, marks=long),
    ],
)
def test_a_run_that_is_taken_again_in_pieces_gives_the_same(rod, options, monkeypatch):
    weights = {rod.points: np.sin}
    with l1.FractionalProblem(rod.F, rod.u, t=rod.t, bcs=rod.bcs, **options) as problem:
        results, solves = [], []
        for budget in (10**6, 0):
            monkeypatch.setattr(adjoint, "_budget", lambda _, budget=budget: budget)
            before = problem.stats.solves
            results.append(l1.gradient(problem, [rod.alpha, rod.speed, rod.inflow], weights))
            solves.append(problem.stats.solves - before)
    assert np.allclose(*results, rtol=1e-8, atol=0)
    assert solves[0] < solves[1] < 2 * solves[0]
