"""Terms so steep that Newton's corrections are tiny far from the root."""

from math import gamma

import cases
import numpy as np
import plain
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import l1dolfinx as l1

CELLS, ALPHA, GRID = 12, 0.7, l1.TimeGrid.uniform(1.0, 4)
LUMPED = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
SNES = {"snes_max_it": 100}


def by_bisection(stored, sink):
    """A clean column with an inlet of 1, by sweeps that bisect at each node on a log scale."""
    coupling, past = 0.01 * CELLS**2, [np.zeros(CELLS)]
    u = np.eye(CELLS + 1)[0]
    for n in range(1, GRID.steps + 1):
        weights = plain.l1_weights(ALPHA, GRID.times, n)
        known = weights[:-1] @ np.diff(past, axis=0) - weights[-1] * past[-1]
        for _ in range(60):
            neighbours = u[:-1] + np.append(u[2:], u[-2])
            low, high = np.full(CELLS, -700.0), np.zeros(CELLS)
            for _ in range(60):
                x = np.exp(middle := (low + high) / 2)
                above = weights[-1] * stored(x) + known + sink(x) > coupling * (neighbours - 2 * x)
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            u[1:] = x
        past.append(stored(x))
    return u


def solve(stored, sink, offset=0.0, **options):
    V = cases.space(1, CELLS)
    u, v, level = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, offset)
    u.x.array[:] = offset
    inlet = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    excess = u - level if offset else u
    F = (l1.caputo(stored(excess), ALPHA) + sink(excess)) * v * LUMPED
    F += 0.01 * u.dx(0) * v.dx(0) * dx
    bcs = [fem.dirichletbc(offset + 1, inlet, V)]
    with l1.FractionalProblem(F, u, GRID, bcs=bcs, **options) as problem:
        return cases.by_position(problem.solve()) - offset


def nothing(u):
    return 0


@pytest.mark.parametrize("is_stored", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_front_passes_a_term_that_saturates_at_once(is_stored):
    K = fem.Constant(cases.space(1, CELLS).mesh, 1.0)

    def terms(K):
        def langmuir(u):
            return 0.1 * u / (K + abs(u))

        return (lambda u: u + langmuir(u), nothing) if is_stored else (lambda u: u, langmuir)

    for K.value, tolerance, options in ((1e-8, 1e-6, {}), (1e-11, 1e-10, {}), (1e-12, 1e-6, SNES)):
        values = solve(*terms(K), tolerance=tolerance, petsc_options=options)
        assert cases.distance(values, by_bisection(*terms(float(K.value)))) < 10 * tolerance


@pytest.mark.long
def test_latent_heat_in_kelvin():
    values = solve(lambda u: u + 0.1 * ufl.atan(u / 1e-6), nothing, offset=273.15)
    exact = by_bisection(lambda u: u + 0.1 * np.arctan(u / 1e-6), nothing)
    assert np.abs(values - exact).max() < 1e-7


@pytest.mark.filterwarnings("error:Newton")
def test_a_small_power_stores_nothing_ahead_of_the_front():
    power = fem.Constant(cases.space(1, CELLS).mesh, 1.0)
    for power.value, options in (
        (0.2, {}),
        (0.3, {"petsc_options": SNES}),
        (0.7, {"bounds": (0, 1)}),
    ):
        values = solve(lambda u: u + 0.1 * u**power, nothing, **options)
        exact = by_bisection(lambda u: u + 0.1 * u ** float(power.value), nothing)
        assert cases.distance(values, exact) < 1e-8


@pytest.mark.long
def test_a_small_power_between_the_nodes_keeps_the_solute_or_warns():
    # The solute is the fractional integral of the source.
    V, rule = cases.space(2, 12), dx(metadata={"quadrature_degree": 4})
    u, v = fem.Function(V), ufl.TestFunction(V)
    t, power = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.5)
    zone = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.25, 1, 0)
    F = (l1.caputo(u + u**power, 0.7) - zone * t**0.3 / gamma(1.3)) * v * rule
    F += 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 10), t=t) as problem:
        problem.solve()
        solute = cases.integral((u + ufl.sign(u) * abs(u) ** power) * rule)
        assert solute == pytest.approx(0.25, rel=1e-9)
        u.x.array[:], power.value = 0, 0.2
        problem.reset()
        with pytest.warns(UserWarning, match="very steep term"):
            problem.solve()


@pytest.mark.long
def test_a_front_on_a_fine_mesh_meets_a_loose_tolerance():
    # The solute is the fractional integral of the inflow.
    V = cases.space(1, 200)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    inflow = (1 - ufl.SpatialCoordinate(V.mesh)[0]) * 0.3 * t**0.3 / gamma(1.3)
    solute = u + 0.1 * u / (1e-8 + abs(u))
    F = l1.caputo(solute, 0.7) * v * LUMPED + 0.1 * u.dx(0) * v.dx(0) * dx - inflow * v * ufl.ds
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 6), t=t, tolerance=1e-4) as problem:
        problem.solve()
    assert cases.integral(solute * LUMPED) == pytest.approx(0.3, rel=1e-4)


@pytest.mark.long
def test_bounds_that_go_to_and_fro_end_an_attempt():
    V = cases.space(1, 20)
    u, v = cases.function(V, lambda x: np.maximum(1 - 4 * x[0] ** 2, 0)), ufl.TestFunction(V)
    power, grid = fem.Constant(V.mesh, 0.5), l1.TimeGrid.uniform(1.0, 10)
    F = (l1.caputo(u, 0.7) + 3 * ufl.max_value(u, 0) ** power) * v * dx(degree=3)
    F += 0.05 * u.dx(0) * v.dx(0) * dx
    with l1.FractionalProblem(F, u, grid, bounds=(0, None), tolerance=1e-6) as problem:
        # The sum is that of projected Gauss-Seidel, with a bracketed root at each node.
        assert cases.whole(problem.solve()).sum() == pytest.approx(0.101827147896, rel=1e-6)
    assert problem.stats.solves < 2000
