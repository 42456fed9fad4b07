"""What `gradient` refuses, how it takes its weights, and what it leaves behind."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from taylor import check_gradient, make_rod
from ufl import dx

import l1dolfinx as l1
from l1dolfinx.inverse.adjoint.refusals import Switches
from l1dolfinx.inverse.controls import checked_controls
from l1dolfinx.problem import evolution_of


@pytest.fixture
def rod():
    return make_rod()


def refused(rod, problem, controls, match, weights=np.ones_like, kind=ValueError):
    """The call must raise, and leave the problem as it has found it."""
    before = rod.u.x.array.copy(), float(rod.speed), float(rod.alpha)
    with pytest.raises(kind, match=match):
        l1.gradient(problem, controls, {rod.points: weights})
    assert np.array_equal(rod.u.x.array, before[0]) and problem.stats.steps == 0
    assert (float(rod.speed), float(rod.alpha)) == before[1:]


def test_weights_in_every_layout_and_repeated_calls(rod):
    point, weights = l1.Probe(rod.u, [0.3]), np.random.default_rng(0).normal(size=(7, 1))
    weights[0] = 0
    with rod.problem(rod.F) as problem:
        layouts = weights, weights[1:], weights[:, 0], weights[1:, 0].tolist(), lambda _: weights
        found = [l1.gradient(problem, [rod.speed], {point: given})[0] for given in layouts]
        assert found[0].shape == () and np.allclose(found, found[0], rtol=1e-12, atol=0)
        values = point.values
        problem.solve(probes=[point])
        assert np.allclose(values, point.values, rtol=1e-9, atol=0)
        with pytest.warns(UserWarning, match="the end of the last run"):
            l1.gradient(problem, [rod.speed], {point: weights})


def test_bad_weights(rod):
    with rod.problem(rod.F) as problem:
        refused(rod, problem, [rod.speed], r"shape \(3, 7\).*\(7, 3\)", np.ones((3, 7)))
        refused(rod, problem, [rod.speed], "NaN", lambda values: values * np.nan)
        refused(rod, problem, [rod.speed], "real numbers", lambda _: None, TypeError)
        refused(rod, problem, [rod.speed], "division", lambda _: 1 / 0, ZeroDivisionError)
        refused(rod, problem, [rod.t], "the time t")
        (after,) = l1.gradient(problem, [rod.speed], {rod.points: np.ones_like})
    with rod.problem(rod.F) as problem:
        assert np.isclose(after, l1.gradient(problem, [rod.speed], {rod.points: np.ones_like})[0])


@pytest.mark.parametrize("options", [{}, {"rtol": 0.1}])
def test_update_may_depend_on_the_time_alone(rod, options):
    def writes(time):
        rod.speed.value = 0.3

    def reads(time):
        rod.inflow.value = 1 + float(rod.speed) * (time > 0.7)

    def lags(time):
        rod.f.x.array[:] = rod.u.x.array

    def doses(time):
        rod.u.x.array[:] += time > 0.7

    for update, match in (
        (writes, r"update writes to controls\[1\]"),
        (reads, r"update reads controls\[1\]"),
        (lags, "depends on the solution"),
        (doses, "update (changes|must not change) u"),
    ):
        with rod.problem(rod.F, l1.TimeGrid.uniform(1.0, 3), update=update, **options) as problem:
            refused(rod, problem, [rod.alpha, rod.speed], match)


def test_python_functions_may_not_read_a_control(rod):
    kernel = l1.kernels.from_function(lambda t: np.exp(-float(rod.speed) * t))
    wave = l1.caputo(rod.u, 1.5, velocity=lambda x: float(rod.speed) * x[0])
    for term in (l1.caputo(rod.u, kernel=kernel), wave):
        with rod.problem(term * rod.v * dx + rod.rest) as problem:
            refused(rod, problem, [rod.speed], r"Python function.*controls\[0\]")


def test_a_shell_may_not_read_a_control(rod):
    class Decay:
        def mult(self, matrix, x, y):
            y.array_w[:] = float(rod.speed) * x.array_r

        multTranspose = mult

    sizes = rod.V.dofmap.index_map.size_local, None
    operator = PETSc.Mat().createPython((sizes, sizes), Decay(), rod.domain.comm)
    operator.setUp()
    with rod.problem(rod.F, operator=operator) as problem:
        refused(rod, problem, [rod.k, rod.speed], r"operator reads controls\[1\]")
        check_gradient(problem, [rod.k], [rod.points])
    operator.destroy()


def test_a_switching_time_is_refused(rod):
    bcs = [l1.dirichletbc(ufl.conditional(rod.t < rod.speed, 1.0, 0.0), rod.left, rod.V)]
    with rod.problem(rod.F, bcs=bcs) as problem:
        refused(rod, problem, [rod.speed], r"Dirichlet value jumps.*controls\[0\]")


def test_jumps_are_told_from_kinks(rod):
    u, v, c, x, when = rod.u, rod.v, rod.speed, rod.x, ufl.conditional
    flow = (c * ufl.FacetNormal(rod.domain)[0])("+")
    jumps = [
        when(u > 1, 1.0, 0.0),
        when(u > 300, 1e-9 * u, 0.0),
        when(ufl.And(u > 0.4, ufl.eq(rod.k, 7)), u, 0.0),
        when(ufl.dot(ufl.grad(u), ufl.grad(u)) < 1e-6, 2.0, 1.0) * u,
        when(x < c, 2.0, 1.0) * u,
        ufl.sign(u - c),
    ]
    kinks = [
        when(u > c, u - c, 0.0),
        when(u > 0, ufl.sqrt(u), 0.0),
        when(abs(u) < 1, u, ufl.sign(u)),
        when(u < 1, 3 * u**2 - 2 * u**3 - 1, 0.0),
        when(x < 0.5, c, 1.0) * when(rod.t < 0.5, u, 0.0),
        ufl.sign(u) * u**2,
    ]
    kinks = [*(kink * dx for kink in kinks), flow * when(flow > 0, u("+"), u("-")) * ufl.dS]
    with rod.problem(rod.term * v * dx + rod.rest) as problem:
        model = evolution_of(problem).scene.model
        controls = checked_controls(model, [c], ())

        def check(form):
            sensor = type("Uncompiled", (), {"form": form})
            Switches(model, controls, [sensor]).require_continuous(1.0)

        for form in kinks:
            check(form)
        for jump in jumps:
            with pytest.raises(ValueError, match="a probe jumps"):
                check(jump * dx)


def test_orders_with_a_scheme_of_their_own(rod):
    rod.alpha.value = 2.0
    with rod.problem(rod.F) as problem:
        refused(rod, problem, [rod.alpha], "alpha=2")


@pytest.mark.long
def test_controls_in_operators_and_projected_velocities(rod):
    form = rod.speed * ufl.inner(ufl.grad(ufl.TrialFunction(rod.V)), ufl.grad(rod.v)) * dx
    bcs = [fem.dirichletbc(0.0, rod.left, rod.V)]
    operator = l1.fractional_laplacian(rod.V, 0.5, bcs=bcs, form=form)
    with rod.problem(rod.F, bcs=bcs, operator=operator) as problem:
        refused(rod, problem, [rod.speed], "stands in operator")
    operator.destroy()
    with rod.problem(l1.caputo(rod.u, 1.5, velocity=rod.k) * rod.v * dx + rod.rest) as problem:
        refused(rod, problem, [rod.k], "velocity")
