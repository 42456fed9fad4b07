"""Fractional powers of an unknown that is 0 in places."""

from math import gamma

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import point
from ufl import dx

import l1dolfinx as l1


def solve(F, u, steps=None, **options):
    grid = l1.TimeGrid.uniform(1.0, steps or 1)
    with l1.FractionalProblem(F, u, grid, **options) as problem:
        return cases.whole(problem.solve())


def test_a_root_as_an_operand_starts_from_zero():
    # The operand is t, which L1 differentiates exactly.
    V, u, v, t = point()
    power = fem.Constant(V.mesh, 0.7)
    F = (l1.caputo((u / 1e-6) ** power, 0.6) - 2 * t**0.4 / gamma(1.4)) * v * dx
    for power.value, start, exact in ((0.7, 0, 2 ** (1 / 0.7)), (0.5, 0, 4), (2, -1, -(3**0.5))):
        u.x.array[:] = 1e-6 * start
        assert solve(F, u, 4, t=t) == pytest.approx(1e-6 * exact, rel=1e-9, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"steps": 20}, {"rtol": 1e-3}], ids=["l1", "rtol"])
def test_freundlich_sorption_enters_a_clean_column(options):
    # The solute is the fractional integral of the inflow.
    V, rule = cases.space(1, 30), dx(metadata={"quadrature_degree": 4})
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    inflow = (1 - ufl.SpatialCoordinate(V.mesh)[0]) * 0.1 * t**0.3 / gamma(1.3)
    F = l1.caputo(u + u**0.7, 0.7) * v * rule + 0.01 * u.dx(0) * v.dx(0) * dx - inflow * v * ufl.ds
    values = solve(F, u, t=t, **options)
    assert cases.integral((u + ufl.sign(u) * abs(u) ** 0.7) * rule) == pytest.approx(0.1, rel=1e-7)
    assert np.sum(np.abs(values) < 1e-6) > 10


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"steps": 10}, {"steps": 10, "petsc_options": {"snes_max_it": 100}}, {"rtol": 1e-5}],
    ids=["l1", "snes", "rtol"],
)
def test_a_source_fills_the_far_tail_of_a_plume(options):
    # The tail is about 1e-40, where the root is so steep that the first corrections are tiny.
    V = cases.space(1, 12)
    rule = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    u, v = cases.function(V, lambda x: np.exp(-100 * x[0] ** 2)), ufl.TestFunction(V)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    source = ufl.conditional(ufl.And(x > 0.7, t > 0.5), 1, 0)
    F = (l1.caputo(u + ufl.sqrt(u), 1) - source) * v * rule + 1e-3 * u.dx(0) * v.dx(0) * dx
    solute = (u + ufl.sign(u) * ufl.sqrt(abs(u))) * rule
    before = cases.integral(solute)
    solve(F, u, t=t, **options)
    assert cases.integral(solute) - before == pytest.approx(0.5 * 3.5 / 12, rel=1e-6)


@pytest.mark.long
def test_a_porous_medium_follows_barenblatt():
    V = cases.space(1, 100)

    def barenblatt(t):
        return lambda x: t**-0.4 * np.maximum(0.01 - x[0] ** 2 * t**-0.8 / 15, 0) ** 2

    u, v = cases.function(V, barenblatt(1.0)), ufl.TestFunction(V)
    F = (l1.caputo(u, 1) * v + 1.5 * ufl.sqrt(ufl.max_value(u, 0)) * u.dx(0) * v.dx(0)) * dx
    exact = cases.whole(cases.function(V, barenblatt(2.0)))
    assert cases.distance(solve(F, u, rtol=1e-4), exact) < 1e-3


@pytest.mark.long
def test_a_root_of_what_is_truly_negative_fails():
    _, u, v, _ = point()
    u.x.array[:] = 0.1
    with pytest.raises(l1.SolverError):
        solve((l1.caputo(u, 0.5) + ufl.sqrt(u) + 1) * v * dx, u, 4)
    assert cases.whole(u) == pytest.approx(0.1)


@pytest.mark.long
def test_growth_by_a_root_leaves_a_tiny_start_or_fails():
    _, u, v, _ = point()
    u.x.array[:] = 1e-40
    F = (l1.caputo(u, 1) - ufl.max_value(u, 0) ** (2 / 3)) * v * dx
    with pytest.raises(l1.SolverError):
        solve(F, u, 10)
    assert solve(F, u, rtol=1e-3) == pytest.approx(1 / 27, rel=2e-3)
