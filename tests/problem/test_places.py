"""Terms whose past is kept at quadrature points, on facets, or on a part of the mesh."""

from math import gamma

import basix.ufl
import cases
import numpy as np
import plain
import pytest
import ufl
from dolfinx import fem, mesh
from models import invert
from ufl import dS, ds, dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.kernels.power_law import PowerLaw
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.operation import Operation


def stiffness(w, v):
    return inner(grad(w), grad(v)) * dx


def matrix(V, form):
    return cases.dense(fem.form(form(ufl.TrialFunction(V), ufl.TestFunction(V))))


def transformed(u, terms):
    """u at t = 1, for pairs of a bilinear form and the order of its Caputo derivative, or None."""
    parts, start = [(matrix(u.function_space, form), a) for form, a in terms], cases.whole(u)

    def transform(s):
        memory = sum(s**a * part for part, a in parts if a)
        return np.linalg.solve(memory + sum(part for part, a in parts if not a), memory @ start / s)

    return invert(transform, 1.0)


def final(F, u, **options):
    grid = l1.TimeGrid([0, 1]) if "rtol" in options else l1.TimeGrid.uniform(1.0, 6)
    with l1.FractionalProblem(F, u, grid, **options) as problem:
        return cases.whole(problem.solve())


@pytest.mark.parametrize("kind", ["caputo", "rl_integral", "rl_derivative"])
def test_blocks_of_steps_are_the_plain_sum(kind):
    random, grid = np.random.default_rng(3), l1.TimeGrid.uniform(2e4, 70)
    orders, step = random.choice([0.05, 0.5, 0.93], 700), grid.times[1]
    operation = Operation(kind, PowerLaw(0.95), None, True, orders)
    recipe = Discretization.choose("l1", grid, [operation], "auto", 1e-12)
    past = random.normal(size=(71, 700))
    (history,), before = recipe.start([past[0]]), 0.0
    for n in range(1, 71):
        weights = {a: plain.l1_weights(a, grid.times, n) for a in set(orders)}
        increments = np.diff(past[: n + 1], axis=0) if kind == "caputo" else step * past[1 : n + 1]
        exact = np.sum(np.transpose([weights[a] for a in orders]) * increments, axis=0)
        if kind == "rl_derivative":
            exact, before = (exact - before) / step, exact
        values = history.leading * past[n] - history.sum()
        assert np.abs((values - exact) / history.leading).max() < 1e-9
        history.append(past[n])
        if n in (18, 45):
            (history,) = recipe.resume([history.snapshot()], recipe.plans, n)
        if n == 24 and kind == "caputo":
            history.amend(np.ones(700))
            past[n] += 1


@pytest.mark.long
@pytest.mark.parametrize("exponent", [1, 2])
def test_an_order_per_cell_takes_one_solve_and_no_residual(exponent):
    V, grid = cases.space(1, 8), l1.TimeGrid.graded(1.0, 40, exponent)
    Q, u = fem.functionspace(V.mesh, ("DG", 0)), cases.function(V, lambda x: 1 + x[0] ** 2)
    order, porosity = cases.function(Q, lambda x: 0.2 + 0.7 * x[0]), fem.Constant(V.mesh, 2.0)
    orders, masses, part = cases.whole(order), [], fem.Function(Q)
    for row in np.eye(8):
        cases.scatter(part, row)
        masses.append(matrix(V, lambda w, v: part * w * v * dx))
    past, A = [cases.whole(u)], matrix(V, stiffness)
    fixed = cases.whole(cases.function(V, lambda x: x[0] * (1 - x[0]))) < 1e-9
    v = ufl.TestFunction(V)
    F = porosity * l1.caputo(u, order) * v * dx + stiffness(u, v)
    with l1.FractionalProblem(F, u, grid, bcs=cases.dirichlet(V, 3.0)) as problem:
        for n in range(40):
            porosity.value = 2.0 if n < 25 else 5.0
            pairs = [plain.derivative("l1", a, grid.times, past) for a in orders]
            system = A + porosity.value * sum(
                M * pair[0] for M, pair in zip(masses, pairs, strict=True)
            )
            b = porosity.value * sum(M @ pair[1] for M, pair in zip(masses, pairs, strict=True))
            system[fixed], b[fixed] = np.eye(9)[fixed], 3
            past.append(np.linalg.solve(system, b))
            problem.step()
            assert cases.distance(cases.whole(u), past[-1]) < 1e-10
        assert (problem.stats.solves, problem.stats.vector_assemblies) == (40, 0)


@pytest.mark.long
def test_an_order_on_cells_in_cell_and_facet_integrals_with_update():
    V = cases.space(2, 2)
    u, v = cases.function(V, lambda x: 1 + x[0] * x[1]), ufl.TestFunction(V)
    right = cases.function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] > 0.5))
    D = l1.caputo(u, 0.2 + 0.7 * right)

    def storage(w, v):
        return w * v * dx + 2 * w * v * ds + ufl.avg(w * v) * dS

    terms = [(lambda w, v: storage(right * w, v), 0.9), (stiffness, None)]
    exact = transformed(u, [*terms, (lambda w, v: storage((1 - right) * w, v), 0.2)])
    values = final(storage(D, v) + stiffness(u, v), u, rtol=1e-5, update=lambda time: None)
    assert cases.distance(values, exact) < 2e-5


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=["l1", "rtol"])
def test_expressions_as_operands_on_the_boundary(options):
    # The square of u is (1 + x)^2 (1 + t), which every scheme differentiates exactly.
    V = cases.space(2, 2)
    u, v, t = cases.function(V, lambda x: 1 + x[0]), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    x, n = ufl.SpatialCoordinate(V.mesh)[0], ufl.FacetNormal(V.mesh)[0]
    side, exact = ufl.conditional(x < 0.5, 1.0, 3.0), cases.whole(u) * np.sqrt(2)
    D, rate = l1.caputo(side * u**2 - t, 0.5), (side * (1 + x) ** 2 - 1) / gamma(1.5)
    F = (D - rate * ufl.sqrt(t) - n * ufl.sqrt(1 + t)) * v * ds + stiffness(u, v)
    assert cases.distance(final(F, u, t=t, **options), exact) < 2e-6
    assert cases.integral(D * ds) == pytest.approx(cases.integral(rate * ds), rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["order", "order with update", "smooth order", "operand"])
def test_data_need_not_be_valid_outside_the_measure(name):
    V = cases.space(1, 8)
    u, v = cases.function(V, lambda x: 1 + x[0]), ufl.TestFunction(V)
    cells = np.arange(V.mesh.topology.index_map(1).size_local, dtype=np.int32)
    tags = 1 + (mesh.compute_midpoints(V.mesh, 1, cells)[:, 0] > 0.5).astype(np.int32)
    part = dx(domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, cells, tags))
    left = cases.function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] < 0.5))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    term = {
        "smooth order": l1.caputo(u, ufl.min_value(0.5, 5.5 - 10 * x)),
        "operand": l1.caputo(ufl.sqrt(u**2 / left), 0.5),
    }.get(name, l1.caputo(u, 0.5 * left))
    masses = [(lambda w, v: w * v * part(1), 0.5), (lambda w, v: w * v * part(2), 1)]
    exact, rest = transformed(u, [*masses, (stiffness, None)]), stiffness(u, v)
    rest += l1.caputo(u, 1) * v * part(2)
    options = {"rtol": 1e-4, "update": (lambda time: None) if "update" in name else None}
    assert cases.distance(final(term * v * part(1) + rest, u, **options), exact) < 2e-4
    with pytest.raises((ValueError, l1.SolverError), match=r"at x = \(|operand .* not finite"):
        final(term * v * part(2) + rest, u, **options)


@pytest.mark.long
@pytest.mark.parametrize("update", [None, lambda time: None], ids=["split", "points"])
def test_terms_show_the_jumps_of_their_order(update):
    domain = cases.space(2, 2).mesh
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    u, v, x = fem.Function(W), ufl.TestFunction(W), ufl.SpatialCoordinate(domain)
    order, rate = ufl.conditional(x[0] < 0.5, 0.3, 0.7), ufl.as_vector([x[1] ** 2, 2, 1 + x[0]])
    whole, twice = l1.caputo(u, order), l1.caputo(2 * u[2], order)
    idle = fem.Constant(domain, 0.0) * (inner(whole, v) + twice * v[2])
    final((inner(l1.caputo(u, 1) - rate, v) + idle) * dx, u, update=update)
    exact = rate * ufl.conditional(x[0] < 0.5, 1 / gamma(1.7), 1 / gamma(1.3))
    vector, scalar = ufl.split(whole)
    for shown, k in ((vector[0], 0), (vector[1], 1), (scalar, 2), (twice / 2, 2)):
        assert cases.integral((shown - exact[k]) ** 2 * dx) < 1e-18


@pytest.mark.long
def test_an_operand_with_a_kink_on_the_boundary_has_its_exact_jacobian():
    V = cases.space(2, 4)
    u, v = (
        cases.function(V, lambda x: np.maximum(2 * x[0] - 1 + 0.3 * x[1], 0)),
        ufl.TestFunction(V),
    )
    capacity, start, probe = fem.Constant(V.mesh, 2.0), u.x.array.copy(), l1.Probe(u**2 * dx)
    F = l1.caputo(u, 1) * v * dx + 0.1 * stiffness(u, v)
    F += l1.caputo(u + capacity * ufl.max_value(u - 0.5, 0), 0.5) * v * ds
    sums = []
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 5)) as problem:
        (slope,) = l1.gradient(problem, [capacity], {probe: np.ones(6)})
        for capacity.value in (2 + 1e-5, 2 - 1e-5):
            problem.reset()
            u.x.array[:] = start
            problem.solve(probes=[probe])
            sums.append(probe.values.sum())
    assert slope == pytest.approx((sums[0] - sums[1]) / 2e-5, rel=1e-6)
