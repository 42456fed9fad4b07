"""`fractional_laplacian`, against dense eigendecompositions and exact modes."""

import cases
import mpmath
import numpy as np
import plain
import pytest
import ufl
from cases import Case, whole
from dolfinx import fem, mesh
from scipy.linalg import eigh
from ufl import ds, dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.verification import mittag_leffler

GRID = l1.TimeGrid.uniform(0.1, 5)
long = pytest.mark.long


def constants(V, *values):
    return [fem.Constant(V.mesh, float(value)) for value in values]


def energy(V, *values):
    """Diffusion with a slope, reaction, a Robin term and advection; and those five constants."""
    w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k, slope, reaction, robin, speed = data = constants(V, *values, *[0] * (5 - len(values)))
    volume = (k + slope * x[0]) * inner(grad(w), grad(v)) + (reaction * w + speed * w.dx(0)) * v
    return volume * dx + robin * w * v * ds, data


def dense_power(V, s, bcs=(), form=None, nullity=0):
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M = cases.dense(fem.form(inner(w, v) * dx))
    K = cases.dense(fem.form(inner(grad(w), grad(v)) * dx if form is None else form))
    marks = fem.Function(V).x.array + 1
    for bc in bcs:
        bc.set(marks)
    free = np.ix_(*[cases.gather(V, marks) == 1] * 2)
    values, modes = eigh(K[free], M[free])
    values[:nullity] = 0
    power = np.zeros_like(M)
    power[free] = (M[free] @ modes) * values**s @ (M[free] @ modes).T
    return power


def product_error(V, A, exact):
    x, y = A.createVecs()
    x.array[:] = np.random.default_rng(V.mesh.comm.rank).normal(1, 1, x.getLocalSize())
    errors = []
    for product in (A.mult, A.multTranspose):
        product(x, y)
        errors.append(cases.distance(cases.gather(V, y.array), exact @ cases.gather(V, x.array)))
    return max(errors)


def model(*values):
    """A form with these sizes of capacity's contrast, diffusion and advection."""

    def form(u, d, v, t):
        V = v.ufl_function_space()
        contrast, diffusion, speed = constants(V, *values)
        capacity = ufl.exp(contrast * ufl.SpatialCoordinate(V.mesh)[0])
        terms = (capacity * d[0] + speed * u.dx(0)) * v + diffusion * inner(grad(u), grad(v))
        return terms * dx

    return form


def cubic(u, d, v, t):
    return (d[0] + 3 * (u**3 - u)) * v * dx


def box(x):
    return 1.0 * (abs(x[0] - 0.4) < 0.21) * (abs(x[1] - 0.5) < 0.3)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize(
    ("dim", "cells", "degree"),
    [
        (2, 8, 1),
        (3, 3, 1),
        pytest.param(1, 2, 1, marks=long),
        pytest.param(1, 9, 7, marks=long),
        pytest.param(2, 3, 4, marks=long),
        pytest.param(3, 3, 2, marks=long),
    ],
)
def test_products(dim, cells, degree, fixed):
    V = cases.space(dim, cells, degree)
    bcs = cases.dirichlet(V) if fixed else []
    for s in (0.1, 0.75):
        exact = dense_power(V, s, bcs, nullity=not fixed)
        assert product_error(V, l1.fractional_laplacian(V, s, bcs=bcs), exact) < 1e-10


@pytest.mark.parametrize(("size", "origin", "k"), [(1e-6, 0, 1e-14), (3e3, 5e6, 1e7)])
def test_any_units(comm, size, origin, k):
    corners = origin + size * np.array([[0, 0], [1, 0.4]])
    V = fem.functionspace(mesh.create_rectangle(comm, corners, [9, 5]), ("Lagrange", 1))
    form = energy(V, k)[0]
    A = l1.fractional_laplacian(V, 0.2, form=form)
    assert product_error(V, A, dense_power(V, 0.2, form=form, nullity=1)) < 1e-10


def test_each_piece_of_a_mesh_keeps_its_mass(comm):
    whole_mesh = cases.space(2, 10).mesh
    cells = mesh.locate_entities(whole_mesh, 2, lambda x: abs(abs(x[0] - 0.5) - 0.15) > 0.04)
    cells = cells[abs(abs(mesh.compute_midpoints(whole_mesh, 2, cells)[:, 0] - 0.5) - 0.15) > 0.05]
    V = fem.functionspace(mesh.create_submesh(whole_mesh, 2, cells)[0], ("Lagrange", 1))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.99), V)]
    A = l1.fractional_laplacian(V, 0.1, bcs=bcs)
    assert product_error(V, A, dense_power(V, 0.1, bcs, nullity=2)) < 1e-10

    case = Case(V, model(0, 0, 0), (0.6,), box, bcs)
    M = cases.dense(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx))
    x, start = (whole(cases.function(V, f)) for f in (lambda x: x[0], box))
    end = case.trajectory(l1.TimeGrid.uniform(1e3, 4), operator=A, tolerance=1e-4)[-1]
    for piece in (x < 0.35, abs(x - 0.5) < 0.15):
        assert piece @ M @ end == pytest.approx(piece @ M @ start, rel=1e-13)


@long
def test_each_field_has_its_own_constants():
    domain = cases.space(2, 4).mesh
    for V in (fem.functionspace(domain, ("Lagrange", 1, (2,))), cases.pair_space(domain, (1, 2))):
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, facets), V.sub(0))]
        A = l1.fractional_laplacian(V, 0.3, bcs=bcs)
        assert product_error(V, A, dense_power(V, 0.3, bcs, nullity=1)) < 1e-10


def test_a_form_is_followed_and_checked():
    V = cases.space(2, 8)
    form, data = energy(V, 1)
    A = l1.fractional_laplacian(V, 0.3, form=form)

    def error(*values):
        for constant, value in zip(data, values, strict=True):
            constant.value = value
        return product_error(V, A, dense_power(V, 0.3, (), form, not any(values[2:])))

    for values in [(1, 50, 0, 0, 0), (1, 0, 0.1, 0, 0), (2, 0, 0, 3, 0), (1, 0, -1, 3, 0)]:
        assert error(*values) < 1e-10
    for values, message in [
        ((1, 0, 0, 0, 1e-3), "not symmetric"),
        ((1, 0, -1e-3, 0, 0), "not positive semidefinite"),
        ((1, 0, -40, 5, 0), "not positive semidefinite"),
        ((1, -1.2, 0, 0, 0), "not positive semidefinite"),
        ((0, 0, 0, 1, 0), "more functions than the constants"),
        ((np.nan, 0, 0, 0, 0), "form is not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            l1.fractional_laplacian(V, 0.3, form=energy(V, *values)[0])
    assert error(3, 0, 0, 0, 0) < 1e-10


@long
@pytest.mark.parametrize("dim", [2, 3])
def test_hidden_negative_and_zero_modes_are_found(dim):
    V = cases.space(dim, 6)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for form, bcs in [(w.dx(0) * v.dx(0) * dx, []), (energy(V, 1, 0, -45)[0], cases.dirichlet(V))]:
        with pytest.raises(ValueError, match="not positive semidefinite"):
            l1.fractional_laplacian(V, 0.5, bcs=bcs, form=form)


@pytest.mark.filterwarnings("ignore:method=.krylov. gives way")
@pytest.mark.parametrize("method", ["stepping", "krylov"])
@pytest.mark.parametrize("change", ["scale", "constant"])
def test_changes_between_steps_take_effect(method, change):
    V = cases.space(2, 8)
    bcs, (form, data) = cases.dirichlet(V), energy(V, 1)
    A = l1.fractional_laplacian(V, 0.5, bcs=bcs, form=form)
    case = Case(V, model(0, 0, 0), (1,), box, bcs)
    M = cases.dense(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx))
    power = dense_power(V, 0.5, bcs)
    free = power.diagonal() > 0
    with case.problem(GRID, operator=A, method=method) as problem:
        u = whole(problem.u)
        for step in problem.steps():
            matrix = M + 0.02 * (3 if step.index > 2 else 1) * power
            u[free] = np.linalg.solve(matrix[np.ix_(free, free)], (M @ u)[free])
            assert cases.distance(whole(problem.u), u) < 1e-10
            if step.index == 2 and change == "scale":
                A.scale(3.0)
            elif step.index == 2:
                data[0].value = 9.0


def test_a_form_may_hold_the_time():
    V, grid = cases.space(2, 8), l1.TimeGrid.uniform(0.2, 4)
    bcs, (form, data) = cases.dirichlet(V), energy(V, 1)
    M = cases.dense(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx))
    power, u = dense_power(V, 0.5, bcs), cases.function(V, box)
    free, exact = np.ix_(*[power.diagonal() > 0] * 2), whole(u)
    A, F = (
        l1.fractional_laplacian(V, 0.5, bcs=bcs, form=form),
        l1.caputo(u, 1) * ufl.TestFunction(V),
    )
    # The time is the slope of the coefficient.
    with l1.FractionalProblem(F * dx, u, grid, bcs=bcs, t=data[1], operator=A) as problem:
        problem.solve()
    for data[1].value in grid.times[1:]:
        matrix = M + 0.05 * dense_power(V, 0.5, bcs, form)
        exact[free[1][0]] = np.linalg.solve(matrix[free], (M @ exact)[free[1][0]])
    assert cases.distance(whole(u), exact) < 1e-10


@pytest.mark.parametrize("fixed", [True, pytest.param(False, marks=long)])
@pytest.mark.parametrize("form", [model(0, 0, 0), model(5, 0.01, 8), cubic])
def test_every_path_matches_the_dense_operator(form, fixed):
    V = cases.space(2, 8)
    bcs = cases.dirichlet(V) if fixed else []
    A = l1.fractional_laplacian(V, 0.35, bcs=bcs)
    A.scale(2.0)
    case = Case(V, form, (0.7,), box, bcs, extra=2 * dense_power(V, 0.35, bcs, nullity=not fixed))
    for grid, scheme in ((GRID, "bdf2"), (l1.TimeGrid.graded(0.1, 5, 3), "l1")):
        reference = case.reference(grid, scheme)
        for method in ["stepping"] if form is cubic else ["stepping", "krylov"]:
            values = case.trajectory(grid, operator=A, scheme=scheme, method=method)
            assert cases.worst_distance(values, reference) < 1e-10


def test_each_problem_has_its_own_tolerance_and_counts():
    V = cases.space(2, 8)
    bcs = cases.dirichlet(V)
    A, exact = l1.fractional_laplacian(V, 0.5, bcs=bcs), dense_power(V, 0.5, bcs)
    case = Case(V, model(0, 0, 0), (0.5,), box, bcs, extra=exact)
    reference, counts = case.reference(GRID), []
    problems = {
        tolerance: case.problem(GRID, operator=A, method="stepping", tolerance=tolerance)
        for tolerance in (1e-3, 1e-8, 1e-12)
    }
    for tolerance, problem in problems.items():
        with problem:
            assert problem.stats.factorizations == problem.stats.solves == 0
            assert cases.distance(whole(problem.solve()), reference[-1]) < tolerance
        counts.append(problem.stats.factorizations)
        assert problem.stats.solves > 2 * (counts[-1] - 1) * GRID.steps
        assert product_error(V, A, exact) < 1e-10 if tolerance == 1e-8 else counts[-1] < 20
    assert 3 < counts[0] < counts[1] < counts[2]


@pytest.mark.parametrize(
    ("values", "limit"), [((0, 0, 0), 3), ((0, 0.1, 0), 3), ((7, 0, 0), 20), ((0, 0, 30), 30)]
)
def test_iterations_stay_modest(values, limit):
    V = cases.space(2, 32)
    bcs, grid = cases.dirichlet(V), l1.TimeGrid([0, 1e-8, 1e-4, 1])
    A = l1.fractional_laplacian(V, 0.5, bcs=bcs)
    case = Case(V, model(*values), (0.5,), box, bcs)
    with case.problem(grid, operator=A, method="stepping") as problem:
        problem.solve()
    assert problem.stats.iterations <= limit * grid.steps
    assert problem.stats.factorizations <= 35


@long
@pytest.mark.parametrize("values", [(7, 0, 0), (0, 0, 300)])
def test_tangents_by_multigrid_give_way_to_factors(monkeypatch, values):
    monkeypatch.setattr("l1dolfinx.operators.laplacian_inverse._LARGEST_SOLID", 0)
    V, grid = cases.space(3, 8), l1.TimeGrid([0, 0.1])
    bcs = cases.dirichlet(V)
    case = Case(V, model(*values), (0.5,), box, bcs, extra=dense_power(V, 0.3, bcs))
    found = case.trajectory(grid, operator=l1.fractional_laplacian(V, 0.3, bcs=bcs))
    assert cases.worst_distance(found, case.reference(grid)) < 1e-10


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize(("dim", "cells"), [(2, 8), pytest.param(3, 5, marks=long)])
def test_modes_converge_at_second_order(dim, cells, s):
    errors, grid = [], l1.TimeGrid.uniform(0.05, 40)
    decay = mittag_leffler(-((dim * np.pi**2) ** s) * 0.05**0.6, 0.6)
    for V in (cases.space(dim, cells), cases.space(dim, 2 * cells)):
        bcs = cases.dirichlet(V)
        case = Case(V, model(0, 0, 0), (0.6,), lambda x: np.prod(np.sin(np.pi * x[:dim]), 0), bcs)
        A = l1.fractional_laplacian(V, s, bcs=bcs)
        with case.problem(grid, operator=A, scheme="bdf2", tolerance=1e-6) as problem:
            exact = decay * whole(problem.u)
            errors.append(cases.distance(whole(problem.solve()), exact))
        assert ("multigrid" in problem.stats.solver) == (dim == 3)
    assert errors[1] < min(errors[0] / 3, 0.05)


def test_limits_are_named():
    V = cases.space(2, 8)
    bcs, v, elsewhere = cases.dirichlet(V), ufl.TestFunction(V), fem.Function(cases.space(2, 10))
    for space, s, options, message in [
        (V, 1.0, {}, "0 < s < 1"),
        (V, 0.5, {"form": elsewhere * ufl.TrialFunction(V) * v * dx(V.mesh)}, "another mesh"),
        (fem.functionspace(V.mesh, ("DG", 1)), 0.5, {}, "continuous"),
        (V, 0.5, {"bcs": cases.dirichlet(V, 1.0)}, "zero Dirichlet"),
        (V, 0.5, {"form": v * dx}, "bilinear"),
        (cases.space(2, 10), 0.5, {"form": energy(V, 1)[0]}, "on V"),
    ]:
        with pytest.raises(ValueError, match=message):
            l1.fractional_laplacian(space, s, **options)
    for own, other, message in [
        (bcs, [], "same bcs"),
        ([], bcs, "same bcs"),
        (bcs, cases.dirichlet(V, 1.0), "zero Dirichlet"),
    ]:
        A = l1.fractional_laplacian(V, 0.5, bcs=own)
        with pytest.raises(ValueError, match=message):
            Case(V, model(0, 0, 0), (0.5,), box, other).problem(GRID, operator=A)
    with pytest.raises(ValueError, match="for fractional_laplacian, use project"):
        l1.ritz_project(0.0, V, operator=A)


@long
def test_a_form_must_not_hold_the_solution():
    V = cases.space(2, 8)
    u, k = (cases.function(V, lambda x: 1 + x[0]) for _ in range(2))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = l1.fractional_laplacian(V, 0.5, form=k * inner(grad(w), grad(v)) * dx)
    l1.FractionalProblem(l1.caputo(u, 0.5) * v * dx, u, GRID, operator=A).destroy()
    with pytest.raises(ValueError, match=r"form of fractional_laplacian .* being solved for"):
        l1.FractionalProblem(l1.caputo(k, 0.5) * v * dx, k, GRID, operator=A)


@long
def test_a_brief_pulse_in_a_form_is_found():
    V = cases.space(1, 4)
    w, v, (t,) = ufl.TrialFunction(V), ufl.TestFunction(V), constants(V, 0)
    k = ufl.conditional(abs(t - 0.7) < 1e-6, 1e10, 1e-2)
    A = l1.fractional_laplacian(V, 0.5, form=k * w.dx(0) * v.dx(0) * dx)
    u = cases.function(V, lambda x: np.cos(np.pi * x[0]))
    initial, F = whole(u), l1.caputo(u, 1) * v * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 1]), t=t, operator=A, rtol=1e-3) as problem:
        problem.solve()
    eigenvalue = 96 * (1 - np.cos(np.pi / 4)) / (2 + np.cos(np.pi / 4))
    assert cases.distance(whole(u), np.exp(-0.3 * eigenvalue**0.5) * initial) < 1e-3


def test_the_propagator_weighs_the_stiff_rows_of_a_penalty_term_or_refuses():
    V, grid = cases.space(2, 8), l1.TimeGrid.uniform(0.1, 20)
    form, (*_, penalty, _) = energy(V, 1, 0, 0, 1e8)
    A = l1.fractional_laplacian(V, 0.9, form=form)

    def solved(method):
        u = cases.function(V, lambda x: 1.0 * (x[0] < 0.4))
        F = l1.caputo(u, 0.6) * ufl.TestFunction(V) * dx
        with l1.FractionalProblem(F, u, grid, operator=A, method=method) as problem:
            return whole(problem.solve())

    assert cases.distance(solved("krylov"), solved("stepping")) < 1e-10
    penalty.value = 1e12
    with pytest.raises(l1.SolverError, match="rows of the matrix differ in size"):
        solved("krylov")


@long
def test_a_penalty_term_costs_no_digits():
    V = cases.space(2, 4)
    w, v, form = ufl.TrialFunction(V), ufl.TestFunction(V), energy(V, 1, 0, 0, 1e12)[0]
    M, K = cases.dense(fem.form(w * v * dx)), cases.dense(fem.form(form))
    with mpmath.workdps(40):
        root = mpmath.cholesky(mpmath.matrix((M + M.T) / 2))
        values, modes = mpmath.eigsy(root**-1 * mpmath.matrix((K + K.T) / 2) * root.T**-1)
        decays = mpmath.diag([(1 + 0.02 * value**0.4) ** -5 for value in values])
        exact = np.array((root.T**-1 * modes * decays * modes.T * root.T).tolist(), dtype=float)
    A = l1.fractional_laplacian(V, 0.4, form=form)
    for method in ("auto", "krylov"):
        with Case(V, model(0, 0, 0), (1,), box, []).problem(GRID, operator=A, method=method) as run:
            initial = whole(run.u)
            assert cases.distance(whole(run.solve()), exact @ initial) < 1e-9


def test_a_fit_finds_the_order_and_a_coefficient_inside_the_power():
    V = cases.space(1, 8)
    form, (k, *_) = energy(V, 0.5)
    u, (alpha,) = cases.function(V, lambda x: np.cos(np.pi * x[0])), constants(V, 0.9)
    A, end = l1.fractional_laplacian(V, 0.4, form=form), l1.Probe(u, [0.0])
    eigenvalue = 384 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    grid, F = l1.TimeGrid.uniform(2.0, 8), l1.caputo(u, alpha) * ufl.TestFunction(V) * dx
    history = [1.0]
    for _ in range(grid.steps):
        leading, known = plain.derivative("l1", 0.6, grid.times, np.array(history))
        history.append(known / (leading + (0.2 * eigenvalue) ** 0.4))
    with l1.FractionalProblem(F, u, grid, operator=A) as problem:
        result = l1.fit(problem, [alpha, k], {end: history})
        with pytest.raises(ValueError, match="stands in operator"):
            l1.gradient(problem, [k], {end: np.ones_like})
    assert result.values == pytest.approx([0.6, 0.2], rel=1e-6)
