import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.evolution.propagation import plan


def transport(V, speed=0.0, reaction=0.0, load=0.0, growth=0.0):
    b, c, f, g = (fem.Constant(V.mesh, value) for value in (speed, reaction, load, growth))
    x = ufl.SpatialCoordinate(V.mesh)

    def form(u, d, v, t):
        source = f * (ufl.exp(g * t) * x[0] + ufl.sin(20 * t) * ufl.conditional(x[1] < 0.3, 1, 0))
        return (d[0] + b * u.dx(0) + c * u - source) * v * dx + inner(grad(u), grad(v)) * dx

    return form


def step(x):
    return 1.0 * (x[0] < 0.5)


def compare(case, grid, tolerance=1e-10, **options):
    """The propagator against stepping with a full history, in the norm that the manual states."""
    plain = case.trajectory(grid, method="stepping", memory="full", **options)
    fast = case.trajectory(grid, method="krylov", tolerance=tolerance, **options)
    norms = np.linalg.norm(plain, axis=1)
    scale = np.maximum(norms, np.maximum.accumulate(norms) / 100)
    assert np.max(np.linalg.norm(fast - plain, axis=1) / scale) < tolerance


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_match_stepping(seed):
    rng, V = np.random.default_rng(seed), cases.space(2, 24)
    alpha = [0.01, 0.3, 0.5, 0.9, 0.999, 1.0][seed % 6]
    speed, reaction, load = rng.choice([0.0, 1.0], 3) * [30, rng.uniform(-3, 5), 10]
    bcs = [[], cases.dirichlet(V), cases.dirichlet(V, 2.0)][rng.integers(3)]
    case = Case(V, transport(V, speed, reaction, load), (alpha,), step, bcs)
    grid, scheme = l1.TimeGrid.uniform(10 ** rng.uniform(-6, 0), 150), "l1"
    if seed % 4 == 3:
        grid = l1.TimeGrid.graded(grid.T, 150, rng.uniform(1, 6))
    else:
        scheme = str(rng.choice(["l1", "l1-corrected", "bdf1", "bdf2"]))
    compare(case, grid, [1e-10, 1e-6][seed % 5 == 0], scheme=scheme)


@pytest.mark.parametrize(
    "options", [{"reaction": -40.0}, {"load": 1.0, "growth": 60.0}], ids=["unstable", "source"]
)
def test_a_growing_solution_is_right_while_it_is_still_small(options):
    V = cases.space(2, 24)
    case = Case(V, transport(V, **options), (0.8,), step, cases.dirichlet(V))
    compare(case, l1.TimeGrid.uniform(1.0, 300))


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_auto_takes_it_for_a_long_run(alpha):
    V, grid, results = cases.space(2, 24), l1.TimeGrid.uniform(1.0, 3000), {}
    for method in ("stepping", "auto"):
        with cases.heat(V, alpha, grid, method=method, memory="full") as problem:
            results[method] = cases.whole(problem.solve())
    assert problem.stats.method == "krylov"
    assert problem.stats.solves <= 100
    assert cases.distance(*results.values()) < 1e-10


def test_auto_steps_when_that_is_cheaper_or_alone_valid():
    V, long = cases.space(2, 24), l1.TimeGrid.uniform(1.0, 300)
    for grid, update, reason in [
        (l1.TimeGrid.uniform(1.0, 10), None, "cheaper"),
        (long, lambda t: None, "update"),
    ]:
        with cases.heat(V, 0.5, grid, update=update) as problem:
            problem.solve()
        assert problem.stats.method == "stepping"
        assert reason in problem.stats.reason


def test_without_convergence_auto_steps_and_krylov_says_so(monkeypatch):
    V, grid = cases.space(2, 24), l1.TimeGrid.uniform(1.0, 400)
    case = Case(V, transport(V, speed=300.0), (0.5,), step)
    exact = case.trajectory(grid, method="stepping")[-1]
    monkeypatch.setattr(plan, "_MOST_VECTORS", 4)
    with case.problem(grid, method="krylov") as problem:
        with pytest.raises(l1.SolverError, match="estimated error"):
            problem.solve()
        assert np.array_equal(cases.whole(problem.u), cases.whole(cases.function(V, step)))
    monkeypatch.undo()
    with case.problem(grid, tolerance=1e-17) as problem:
        assert cases.distance(cases.whole(problem.solve()), exact) < 1e-10
    assert problem.stats.method == "stepping"
    assert "estimated error" in problem.stats.reason


def test_zero_data_stays_zero():
    V = cases.space(2, 24)
    case = Case(V, transport(V), (0.5,), lambda x: 0 * x[0], cases.dirichlet(V))
    assert not case.trajectory(l1.TimeGrid.uniform(1.0, 5), method="krylov").any()


def test_a_source_that_does_not_separate_is_named():
    V = cases.space(1, 8)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    case = Case(V, lambda u, d, v, t: (d[0] + u - ufl.sin(x - t)) * v * dx, (0.5,), step)
    with pytest.raises(ValueError, match="sum of products"):
        case.problem(l1.TimeGrid.uniform(1.0, 5), method="krylov")


@pytest.mark.parametrize("with_operator", [False, True])
def test_a_saddle_point_is_not_projected_wrongly(with_operator):
    domain = cases.space(2, 4).mesh
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    W, results = fem.functionspace(domain, basix.ufl.mixed_element(parts)), []
    for method in ("stepping", "auto"):
        w, (v, q) = (
            l1.project(lambda x: [x[1] ** 2, x[0] * x[1], 0 * x[0]], W),
            ufl.TestFunctions(W),
        )
        (u, p), (d, _) = ufl.split(w), ufl.split(l1.caputo(w, 0.5))
        F = (inner(d, v) + inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
        drag = assemble_matrix(fem.form(inner(ufl.TrialFunctions(W)[0], v) * dx))
        drag.assemble()
        options = {"method": method, "operator": drag if with_operator else None}
        with l1.FractionalProblem(F, w, l1.TimeGrid.uniform(1.0, 500), **options) as problem:
            results.append(cases.whole(problem.solve()))
    assert "saddle point" in problem.stats.reason
    assert cases.distance(*results) < 1e-10


@pytest.mark.parametrize(("dim", "cells"), [(1, 30), (2, 16)])
def test_two_materials_of_high_contrast(dim, cells):
    V = cases.space(dim, cells)
    cellwise = fem.functionspace(V.mesh, ("DG", 0))
    k = cases.function(cellwise, lambda x: np.where(x[0] < 0.5, 1, 1e-7))

    def form(u, d, v, t):
        return k * (d[0] * v + inner(grad(u), grad(v))) * dx

    case = Case(V, form, (0.6,), lambda x: 1.0 * (x[0] > 0.3), cases.dirichlet(V))
    compare(case, l1.TimeGrid.uniform(1.0, 300))
    k.x.array[:] **= 2
    with case.problem(l1.TimeGrid.uniform(1.0, 300)) as problem:
        problem.solve()
    assert problem.stats.method == "stepping"
    assert "differ in size" in problem.stats.reason
