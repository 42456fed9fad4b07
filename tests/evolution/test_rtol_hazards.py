"""Models that tempt chosen steps to a wrong answer, a false failure, or an endless run."""

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import point
from test_rtol import ode
from ufl import dx, grad, inner

import l1dolfinx as l1

pytestmark = pytest.mark.filterwarnings("error:the estimated error")


@pytest.mark.filterwarnings("ignore:the estimated error")
def test_a_repeated_run_keeps_a_past_that_update_has_forgotten():
    V, u, v, _ = point()
    u.x.array[:], k, rate = 1, fem.Constant(V.mesh, 1.0), 1.0

    def update(time):
        k.value = rate

    F, grid = (l1.caputo(u, 1) + k * u) * v * dx, l1.TimeGrid.uniform(10, 5)
    with l1.FractionalProblem(F, u, grid, update=update, rtol=1e-3) as problem:
        for step in problem.steps():
            assert u.x.array == pytest.approx(np.exp(2 - 2 * step.t), rel=2e-3)
            rate = 2.0


@pytest.mark.parametrize("cells", [8, pytest.param(50, marks=pytest.mark.long)])
@pytest.mark.parametrize("onset", ["zones", pytest.param("travelling", marks=pytest.mark.long)])
def test_a_pulse_whose_time_depends_on_the_place(onset, cells):
    V = cases.space(1, cells)
    u, v, t = (
        cases.function(V, lambda x: 1 + 0 * x[0]),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 0.0),
    )
    start = cases.function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 5 + (x[0] > 0.5))
    if onset == "travelling":
        start = 5 + 0.01 * ufl.SpatialCoordinate(V.mesh)[0]
    pulse = ufl.conditional(ufl.And(t > start, t < start + 0.01), 100.0, 0.0)
    F = (l1.caputo(u, 1) - pulse) * v * dx + u.dx(0) * v.dx(0) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 8]), t=t, rtol=1e-4) as problem:
        assert cases.integral(problem.solve() * dx) == pytest.approx(2, rel=2e-4)


def test_the_sideways_displacement_of_a_pulled_bar_does_not_stall(comm):
    domain = mesh.create_unit_square(comm, 3, 3, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    stress = ufl.sym(grad(u)) + l1.caputo(ufl.sym(grad(u)), 0.5)
    F = (inner(l1.caputo(u, 2), v) + inner(stress, grad(v)) - v[0]) * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 0.5, 1]), bcs=[bc], rtol=1e-6) as problem:
        for _ in problem.steps():
            along, across = np.abs(cases.whole(u).reshape(-1, 2)).max(axis=0)
            assert across < 1e-12 * along
    assert problem.stats.substeps < 400


def test_a_solution_just_before_its_blow_up():
    values, _ = ode(lambda u, t: u**2, [0.99], initial=1.0, rtol=1e-2)
    assert values == pytest.approx(100, rel=2e-2)


@pytest.mark.long
@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_a_switch_that_chatters_is_an_error(offset):
    def rate(u, t):
        return ufl.conditional(u - offset < 0.5, 1.0, 0.0) - (u - offset)

    if not offset:
        with pytest.raises(l1.SolverError, match=r"stuck near t = 0\.(69|7).*back and forth"):
            ode(rate, [3], initial=1.0, rtol=1e-3)
    with pytest.raises(l1.SolverError, match="step 8 "):
        ode(rate, np.arange(1, 11) / 10, initial=offset + 1, rtol=None)


@pytest.mark.parametrize("method", ["stepping", "krylov"])
def test_a_source_that_balances_the_singularity_of_rl_derivative(method):
    _, u, v, t = point()
    u.x.array[:] = 1
    source = 2 * t + (t**-0.5 + 8 / 3 * t**1.5) / np.sqrt(np.pi)  # for u = 1 + t^2
    F = (l1.caputo(u, 1) + l1.rl_derivative(u, 0.5) - source) * v * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 1]), t=t, rtol=1e-5, method=method) as problem:
        assert problem.solve().x.array == pytest.approx(2, rel=1e-5)
    assert problem.stats.substeps < 800


@pytest.mark.long
def test_a_rate_that_is_a_field_of_its_own_does_not_stall():
    line = mesh.create_interval(cases.space(1, 3).mesh.comm, 40, [-1, 1])
    elements = [basix.ufl.element(family, "interval", 2) for family in ("DG", "Lagrange")]
    W = fem.functionspace(line, basix.ufl.mixed_element(elements))
    u = l1.project([1.0, 0.0], W)
    (p, w), (q, v) = ufl.split(u), ufl.TestFunctions(W)
    alpha = ufl.conditional(ufl.SpatialCoordinate(line)[0] < 0, 0.4, 0.8)
    F = ((w - l1.rl_derivative(p, 1 - alpha)) * q + l1.caputo(p, 1) * v + w.dx(0) * v.dx(0)) * dx
    grid, mass = l1.TimeGrid.geometric(1e-2, 1e3, 21), l1.Probe(p * dx)
    with l1.FractionalProblem(F, u, grid, rtol=1e-6, method="stepping") as problem:
        problem.solve(probes=[mass])
    assert mass.values == pytest.approx(2, rel=1e-9)
    assert problem.stats.substeps < 2000
