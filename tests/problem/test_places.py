"""Terms whose past is kept at quadrature points, on facets, or on a part of the mesh."""

import cases
import numpy as np
import plain
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.kernels.power_law import PowerLaw
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.operation import Operation


def stiffness(w, v):
    return inner(grad(w), grad(v)) * dx


def matrix(V, form):
    return cases.dense(fem.form(form(ufl.TrialFunction(V), ufl.TestFunction(V))))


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
