"""`operator=`, and the Riemann-Liouville matrix."""

import contextlib
import functools
from math import gamma

import cases
import mpmath
import numpy as np
import pytest
import ufl
from cases import Case, whole
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from plain import rates
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.verification import l2_error

GRID = l1.TimeGrid.uniform(0.1, 40)
WEIGHTS = (0.3, 1.1)


def mass_only(u, d, v, t):
    return d[0] * v * dx


def with_terms(u, d, v, t):
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0]
    return ((1 + x) * d[0] + u.dx(0) - t) * v * dx + 0.01 * (1 + x) * u.dx(0) * v.dx(0) * dx


def cubic(u, d, v, t):
    return (d[0] + u**3) * v * dx


def bump(x):
    return 1.0 * (x[0] > 0.2) * (x[0] < 0.6)


def dense_operator(V, beta, side="left"):
    """Straight from the fourth difference, in high precision."""
    x = whole(cases.function(V, lambda x: x[0]))
    h = np.ptp(x) / (x.size - 1)
    nodes = np.rint((x - x.min()) / h).astype(int)

    @functools.cache
    def entry(k):
        with mpmath.workdps(40):
            terms = zip(range(k - 2, k + 3), (1, -4, 6, -4, 1), strict=True)
            return float(sum(c * mpmath.mpf(max(j, 0)) ** (3 - mpmath.mpf(beta)) for j, c in terms))

    matrix = np.array([[entry(int(i - j)) for j in nodes] for i in nodes])
    inside = (nodes > 0) & (nodes < x.size - 1)
    matrix *= -(h ** (1 - beta)) / gamma(4 - beta) * np.outer(inside, inside)
    left, right = {"left": (1, 0), "right": (0, 1), "both": WEIGHTS}[side]
    return left * matrix + right * matrix.T


def operator(V, beta, side):
    weights = {"weights": WEIGHTS} if side == "both" else {}
    return l1.riemann_liouville(V, beta, side=side, **weights)


@pytest.mark.parametrize("side", ["left", "right", "both"])
@pytest.mark.parametrize("cells", [2, 37])
def test_products_on_any_interval(comm, side, cells):
    V = fem.functionspace(mesh.create_interval(comm, cells, [-2.0, 5.0]), ("Lagrange", 1))
    A, exact = operator(V, 1.3, side), 3 * dense_operator(V, 1.3, side)
    A.scale(3.0)
    x, y = A.createVecs()
    x.array[:] = np.random.default_rng(comm.rank).normal(size=x.getLocalSize())
    for product, matrix in ((A.mult, exact), (A.multTranspose, exact.T)):
        product(x, y)
        assert cases.gather(V, y.array) == pytest.approx(
            matrix @ cases.gather(V, x.array), abs=1e-13
        )
    assert cases.gather(V, A.getDiagonal().array) == pytest.approx(exact.diagonal())


@pytest.mark.parametrize("form", [mass_only, with_terms, cubic])
@pytest.mark.parametrize(
    ("beta", "side"),
    [
        (1.1, "left"),
        pytest.param(1.4, "both", marks=pytest.mark.long),
        pytest.param(1.8, "right", marks=pytest.mark.long),
    ],
)
def test_every_path_matches_the_dense_operator(form, beta, side):
    V = cases.space(1, 60)
    case = Case(V, form, (0.7,), bump, cases.dirichlet(V), extra=dense_operator(V, beta, side))
    A = operator(V, beta, side)
    for grid, scheme in ((GRID, "bdf2"), (l1.TimeGrid.graded(0.1, 40, 2), "l1")):
        reference = case.reference(grid, scheme)
        for memory, method in [
            ("full", "stepping"),
            ("compressed", "stepping"),
            ("auto", "krylov"),
        ]:
            if form is not cubic or method != "krylov":
                values = case.trajectory(
                    grid, operator=A, scheme=scheme, memory=memory, method=method
                )
                assert cases.worst_distance(values, reference) < 1e-10


@pytest.mark.parametrize(("form", "limit"), [(mass_only, 2), (with_terms, 25)])
@pytest.mark.parametrize("beta", [1.05, 1.5, 1.95])
def test_iterations_stay_flat(form, limit, beta):
    for cells in (256, 16384):
        V = cases.space(1, cells)
        case = Case(V, form, (0.5,), bump, cases.dirichlet(V))
        with case.problem(GRID, operator=l1.riemann_liouville(V, beta)) as problem:
            problem.step()
        assert problem.stats.iterations <= limit


@pytest.mark.parametrize("form", [mass_only, with_terms])
@pytest.mark.parametrize(("beta", "left"), [(1.05, 0.9), (1.95, 0.99)])
def test_iterations_stay_flat_on_both_sides(form, beta, left):
    for cells in (256, 16384):
        V = cases.space(1, cells)
        A = l1.riemann_liouville(V, beta, side="both", weights=(left, 1 - left))
        with Case(V, form, (0.5,), bump, cases.dirichlet(V)).problem(GRID, operator=A) as problem:
            problem.step()
        assert problem.stats.iterations <= 25


@pytest.mark.parametrize("factor", [1e5, 1e12])
def test_a_stiff_step_is_right_relative_to_what_it_leaves(factor):
    V, grid = cases.space(1, 60), l1.TimeGrid([0, 1])
    extra = factor * dense_operator(V, 1.5, "both")
    case = Case(V, mass_only, (0.5,), bump, cases.dirichlet(V), extra=extra)
    values = case.trajectory(grid, operator=factor * operator(V, 1.5, "both"), method="stepping")
    assert cases.worst_distance(values, case.reference(grid)) < 1e-10


def test_the_ritz_projection_on_both_sides():
    # x - x^2 is its own mirror image, and the energy products follow from each power.
    V, beta = cases.space(1, 60), 1.2
    x = whole(cases.function(V, lambda x: x[0]))

    def load(x):
        y = np.maximum(x + np.array([[-1], [0], [1]]) / 60, 0)
        integral = y ** (3 - beta) / gamma(4 - beta) - 2 * y ** (4 - beta) / gamma(5 - beta)
        return 60 * (np.array([-1, 2, -1]) @ integral) * (x * (1 - x) > 0)

    u = l1.ritz_project(lambda x: x[0] - x[0] ** 2, V, operator=operator(V, beta, "both"))
    exact = WEIGHTS[0] * load(x) + WEIGHTS[1] * load(1 - x)
    assert dense_operator(V, beta, "both") @ whole(u) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_ritz_projection(side):
    # The energy products of x^2 - x^3 follow from the integral of order 2 - beta of each power.
    V, beta = cases.space(1, 60), 1.6
    A, flip = l1.riemann_liouville(V, beta, side=side), side == "right"
    x = abs(flip - whole(cases.function(V, lambda x: x[0])))

    def integral(x):
        x = np.maximum(x, 0)
        return 2 * x ** (4 - beta) / gamma(5 - beta) - 6 * x ** (5 - beta) / gamma(6 - beta)

    load = 60 * (2 * integral(x) - integral(x - 1 / 60) - integral(x + 1 / 60)) * (x * (1 - x) > 0)

    def data(x):
        return abs(flip - x[0]) ** 2 - abs(flip - x[0]) ** 3

    for expression in (data, data(ufl.SpatialCoordinate(V.mesh) * 1)):
        u = l1.ritz_project(expression, V, operator=A)
        assert dense_operator(V, beta, side) @ whole(u) == pytest.approx(load, abs=1e-11)


@pytest.mark.parametrize("beta", [1.25, 1.5, 1.75])
def test_the_spatial_rate_is_beta_minus_one_half(beta):
    # One backward Euler step of length 1e12 leaves the steady state, (x^(beta-1) - x^beta) / c.
    errors = []
    for cells in (256, 512):
        V = cases.space(1, cells)
        case = Case(V, lambda u, d, v, t: (d[0] - 1) * v * dx, (1,), bump, cases.dirichlet(V))
        with case.problem(
            l1.TimeGrid([0, 1e12]), operator=l1.riemann_liouville(V, beta)
        ) as problem:
            u = problem.solve()
        errors.append(l2_error(u, lambda x: (x[0] ** (beta - 1) - x[0] ** beta) / gamma(beta + 1)))
    assert rates(errors) == pytest.approx(beta - 0.5, abs=0.05)


@pytest.mark.parametrize("s", [0.6, 0.9])
def test_equal_weights_give_the_integral_laplacian(s):
    # Its solution for a unit source is (x (1 - x))^s / Gamma(1 + 2 s).
    V = cases.space(1, 512)
    A = l1.riemann_liouville(V, 2 * s, side="both") / abs(np.cos(np.pi * s))
    case = Case(V, lambda u, d, v, t: (d[0] - 1) * v * dx, (1,), bump, cases.dirichlet(V))
    with case.problem(l1.TimeGrid([0, 1e12]), operator=A) as problem:
        u = problem.solve()
    assert l2_error(u, lambda x: abs(x[0] * (1 - x[0])) ** s / gamma(1 + 2 * s)) < 1e-3


def test_limits_are_named(comm):
    V = cases.space(1, 8)
    stretched = mesh.create_unit_interval(comm, 8)
    stretched.geometry.x[:] **= 1.1
    for space, beta, message in [
        (V, 2.0, "1 < beta < 2"),
        (V, np.nan, "1 < beta < 2"),
        (cases.space(2, 6), 1.5, "1D"),
        (cases.space(1, 8, 2), 1.5, "P1"),
        (fem.functionspace(V.mesh, ("DG", 1)), 1.5, "P1"),
        (fem.functionspace(V.mesh, ("P", 1, (2,))), 1.5, "P1"),
        (fem.functionspace(stretched, ("P", 1)), 1.5, "uniform mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            l1.riemann_liouville(space, beta)
    for side, weights in [("both", (-1, 2)), ("both", (0, 0)), ("both", 0.5), ("left", (1, 0))]:
        with pytest.raises((TypeError, ValueError), match="weights"):
            l1.riemann_liouville(V, 1.5, side=side, weights=weights)
    A, left = l1.riemann_liouville(V, 1.5), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    for bcs in ([], cases.dirichlet(V, 1.0), [fem.dirichletbc(0.0, left, V)]):
        with pytest.raises(ValueError, match="zero Dirichlet conditions at both ends"):
            Case(V, mass_only, (0.5,), bump, bcs).problem(GRID, operator=A)
    with pytest.raises(ValueError, match="sizes"):
        cases.heat(cases.space(1, 60), 0.5, GRID, operator=A)


class Wrapper:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, shell, x, y):
        self.matrix.mult(x, y)


@pytest.mark.filterwarnings("ignore:method=.krylov. gives way")
@pytest.mark.parametrize("kind", ["aij", "dense", "shell"])
@pytest.mark.parametrize("method", ["stepping", "krylov"])
def test_any_matrix_serves_and_may_change(comm, kind, method):
    V = cases.space(2, 8)
    w, v, scale = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)

    def bilinear(w, v):
        return scale * (inner(grad(w), grad(v)) + 4 * w.dx(0) * v) * dx

    stored = A = assemble_matrix(fem.form(bilinear(w, v)))
    A.assemble()
    if kind == "dense":
        stored = A = A.convert("dense")
    elif kind == "shell":
        A = PETSc.Mat().createPython(A.getSizes(), Wrapper(stored), comm)
        A.setUp()
    bcs, values = cases.dirichlet(V, 0.5), []
    with Case(V, mass_only, (0.5,), bump, bcs).problem(GRID, operator=A, method=method) as problem:
        for step in problem.steps():
            values.append(whole(problem.u))
            if step.index == 20:
                stored.scale(3.0)

    def update(t):
        scale.value = 3.0 if t > GRID.times[20] else 1.0

    same = Case(V, lambda u, d, v, t: d[0] * v * dx + bilinear(u, v), (0.5,), bump, bcs, update)
    assert cases.worst_distance(values, same.reference(GRID)) < 1e-10


@pytest.mark.parametrize(
    ("steps", "rate"), [(300, lambda t: t), (2048, lambda t: 100.0 * (t == 3 / 2048))]
)
def test_a_shell_may_read_the_time(comm, steps, rate):
    V, grid = cases.space(1, 8), l1.TimeGrid.uniform(1.0, steps)
    t, u, v = fem.Constant(V.mesh, 0.0), l1.project(1.0, V), ufl.TestFunction(V)
    mass = assemble_matrix(fem.form(ufl.TrialFunction(V) * v * dx))
    mass.assemble()

    class Timed(Wrapper):
        def mult(self, shell, x, y):
            super().mult(shell, x, y)
            y.scale(rate(float(t.value)))

    A = PETSc.Mat().createPython(mass.getSizes(), Timed(mass), comm)
    A.setUp()
    with l1.FractionalProblem(l1.caputo(u, 1) * v * dx, u, grid, t=t, operator=A) as problem:
        exact = np.prod(1 / (1 + rate(grid.times) / steps))
        assert problem.solve().x.array == pytest.approx(exact)


@pytest.mark.parametrize("form", [with_terms, cubic])
@pytest.mark.parametrize("good_products", [1, 2, 4])
def test_a_run_continues_after_its_shell_has_raised(comm, form, good_products):
    V, grid = cases.space(1, 8), l1.TimeGrid.uniform(0.1, 3)
    mass = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx)
    matrix, left = assemble_matrix(mass), [np.inf]
    matrix.assemble()

    class Failing(Wrapper):
        def mult(self, shell, x, y):
            left[0] -= 1
            if left[0] < 0:
                raise OSError("the table is missing")
            super().mult(shell, x, y)

    A = PETSc.Mat().createPython(matrix.getSizes(), Failing(matrix), comm)
    A.setUp()
    case = Case(V, form, (0.5,), bump, extra=cases.dense(mass))
    with case.problem(grid, operator=A) as problem:
        problem.step()
        left[0] = good_products
        with pytest.raises(l1.SolverError, match=r"step 2 .*the table is missing"):
            problem.step()
        left[0] = np.inf
        assert cases.distance(whole(problem.solve()), case.reference(grid)[-1]) < 1e-10


@pytest.mark.parametrize(
    ("side", "options"), [("left", {}), ("both", {}), ("even", {"ksp_type": "cg"})]
)
def test_a_heavy_zone_hides_no_error_in_the_rest(side, options):
    V, grid = cases.space(1, 40), l1.TimeGrid.uniform(1.0, 4)
    penalty, capacity = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)

    def form(u, d, v, t):
        zone = ufl.conditional(abs(ufl.SpatialCoordinate(V.mesh)[0] - 0.5) < 0.05, 1, 0)
        return (d[0] + zone * (penalty * (u - 1) + capacity * d[0])) * v * dx

    if side == "even":
        A, left = l1.riemann_liouville(V, 1.5, side="both"), dense_operator(V, 1.5)
        extra = (left + left.T) / 2
    else:
        A, extra = operator(V, 1.5, side), dense_operator(V, 1.5, side)
    case = Case(V, form, (0.6,), bump, cases.dirichlet(V), extra=extra)
    for penalty.value, capacity.value in ((1e12, 0), (0, 1e12)):
        values = case.trajectory(grid, operator=A, petsc_options=options)
        assert cases.worst_distance(values, case.reference(grid)) < 1e-10


def test_a_penalty_in_a_shell_is_solved_or_refused(comm):
    V, grid = cases.space(1, 30), l1.TimeGrid.uniform(1.0, 30)
    w, v, penalty = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    inlet = penalty * (1 - ufl.SpatialCoordinate(V.mesh)[0])
    bilinear = fem.form(w.dx(0) * v.dx(0) * dx + inlet * w * v * ufl.ds)

    def form(u, d, v, t):
        return d[0] * v * dx - (1 + ufl.sin(3 * t)) * inlet * v * ufl.ds

    def error(size, method):
        penalty.value = size
        stored = assemble_matrix(bilinear)
        stored.assemble()
        A = PETSc.Mat().createPython(stored.getSizes(), Wrapper(stored), comm)
        A.setUp()
        case = Case(V, form, (0.6,), lambda x: 0 * x[0], extra=cases.dense(bilinear))
        with case.problem(grid, operator=A, method=method, tolerance=1e-5) as problem:
            return cases.distance(whole(problem.solve()), case.reference(grid)[-1])

    assert error(1e6, "stepping") < 1e-5
    for size, method in ((1e12, "auto"), (1e20, "stepping")):
        with contextlib.suppress(l1.SolverError):
            assert error(size, method) < 1e-5
