"""Newton's method finds the root that it would from the last step, in each field, to rounding."""

import itertools

import cases
import numpy as np
import plain
import pytest
import ufl
from cases import Case
from dolfinx import fem, mesh
from models import matrices
from petsc4py import PETSc
from ufl import dx, grad, inner

import l1dolfinx as l1

GRID = l1.TimeGrid.uniform(1.0, 20)
REACTIONS = {
    "square": lambda u: (100 * u**2, 1),
    "fisher": lambda u: (30 * (u + 1) * u, 1),  # for the excess over the capacity
    "monod": lambda u: (60 * u / (0.5 + u), 1),
    "radiation": lambda u: (100 * u**4, 1),
    "conductivity": lambda u: (10 * u, 0.05 + u),
}


def zero(x):
    return 0 * x[0]


def switched_off(name, alpha, inlet):
    V = cases.space(1, 8)
    load, edge = fem.Constant(V.mesh, 0.0 if inlet else 100.0), fem.Constant(V.mesh, 1.0)

    def form(u, d, v, t):
        reaction, k = REACTIONS[name](u)
        source = ufl.conditional(t < 0.501, load, 0)
        return (d[0] + reaction - source) * v * dx + k * inner(grad(u), grad(v)) * dx

    def update(t):
        edge.value = t < 0.501

    return Case(
        V, form, (alpha,), zero, cases.dirichlet(V, edge) * inlet, update if inlet else None
    )


def test_a_guess_does_not_change_the_root():
    assert switched_off("square", 0.5, False).trajectory(GRID)[-1] == pytest.approx(
        0.0491, abs=5e-5
    )


@pytest.mark.parametrize(
    "name", [n if n == "monod" else pytest.param(n, marks=pytest.mark.long) for n in REACTIONS]
)
def test_data_that_switches_off(name):
    for alpha, inlet in itertools.product((0.2, 0.5, 0.9), (False, True)):
        case = switched_off(name, alpha, inlet)
        assert cases.worst_distance(case.trajectory(GRID), case.reference(GRID)) < 1e-10


def test_a_kept_jacobian_cannot_hide_a_released_penalty():
    V = cases.space(1, 8)

    def form(u, d, v, t):
        x = ufl.SpatialCoordinate(V.mesh)[0]
        stiff = ufl.conditional(ufl.And(t < 0.5, x < 0.3), 1e13, 0.0)
        return (d[0] + (stiff + 1) * (u + u**3) - 1) * v * dx + 0.1 * u.dx(0) * v.dx(0) * dx

    case = Case(V, form, (0.7,), zero)
    assert cases.worst_distance(case.trajectory(GRID), case.reference(GRID)) < 1e-10


@pytest.mark.parametrize("options", [None, {"snes_max_it": 50}], ids=["ours", "snes"])
@pytest.mark.parametrize("load", [1.0, 0.0])
def test_rounding_where_u_is_small_is_no_failure(load, options):
    V = cases.space(1, 8)
    c = fem.Constant(V.mesh, load)

    def case(expm1):
        def form(u, d, v, t):
            source = c * t * ufl.SpatialCoordinate(V.mesh)[0]
            return (d[0] + 20 * expm1(u) - source) * v * dx(degree=4) + u.dx(0) * v.dx(0) * dx

        return Case(V, form, (0.5 if load else 1,), lambda x: (1 - load) * (1 + x[0]))

    grid = l1.TimeGrid.graded(1, 60, alpha=0.5) if load else l1.TimeGrid.uniform(4.0, 60)
    values = case(lambda u: ufl.exp(u) - 1).trajectory(grid, petsc_options=options)
    exact = case(lambda u: 2 * ufl.exp(u / 2) * ufl.sinh(u / 2)).reference(grid)
    assert np.abs(values - exact).max() < 1e-11
    assert np.abs(values - exact)[np.abs(exact) < 1e-6].max() < 1e-14


@pytest.mark.long
def test_a_ramped_neo_hookean_beam(comm):
    domain = mesh.create_rectangle(comm, [[0, 0], [1.0, 0.1]], [10, 2])
    V = fem.functionspace(domain, ("P", 1, (2,)))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]

    def form(u, d, v, t):
        F = ufl.Identity(2) + grad(u)
        stress = 1e6 * (F + (ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T) + 1e5 * grad(d[0])
        return (inner(stress, grad(v)) + 1e3 * t**2 * v[1]) * dx(degree=2)

    case, grid = Case(V, form, (0.5,), lambda x: 0 * x[:2], bcs), l1.TimeGrid.graded(1, 40, 4)
    values, exact = case.trajectory(grid), case.reference(grid)
    assert np.abs(values - exact).max() < 1e-10 * np.abs(exact).max()
    assert cases.distance(case.trajectory(l1.TimeGrid([0, 1]), rtol=1e-5)[0], exact[-1]) < 0.01


@pytest.mark.parametrize("options", [None, {"snes_max_it": 50}], ids=["ours", "snes"])
@pytest.mark.parametrize("size", [1e-6, 1e-14])
def test_a_small_field_is_solved_to_its_own_size(size, options):
    V = cases.space(1, 8)
    W, unit = fem.functionspace(V.mesh, ("P", 1, (2,))), fem.Constant(V.mesh, size)

    def alone(u, d, v, scale):
        return (d + 5 * u.dx(0) + 9 * u**2 / scale) * v * dx + u.dx(0) * v.dx(0) * dx

    def both(u, d, v, t):
        return (d[0][0] * v[0] + u[0].dx(0) * v[0].dx(0)) * dx + alone(u[1], d[0][1], v[1], unit)

    exact = Case(V, lambda u, d, v, t: alone(u, d[0], v, 1), (0.5,), lambda x: x[0]).reference(GRID)
    case = Case(W, both, (0.5,), lambda x: [1e7 * (1 + x[0]), size * x[0]])
    values = case.trajectory(GRID, petsc_options=options)
    assert cases.worst_distance(values[:, 1::2] / size, exact) < 1e-10


def cubic(u, d, v, t):
    return (d[0] + u**3 - u) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx


def test_the_jacobian_is_kept():
    case, grid = Case(cases.space(1, 8), cubic, (0.7,), lambda x: x[0]), l1.TimeGrid.uniform(1, 400)
    with case.problem(grid) as problem:
        problem.solve()
    assert problem.stats.vector_assemblies < 2 * grid.steps
    assert problem.stats.matrix_assemblies < 15


@pytest.mark.parametrize("setter", ["setJacobian", "setFunction"])
@pytest.mark.parametrize("steps", [0, 1])
def test_callbacks_of_the_users_are_refused(setter, steps):
    with Case(cases.space(1, 8), cubic, (0.7,), lambda x: x[0]).problem(GRID) as problem:
        for _ in range(steps):
            problem.step()
        getattr(problem.solver, setter)(lambda *_: None)
        with pytest.raises(ValueError, match=f"{setter} cannot be honoured"):
            problem.step()
        assert problem.stats.steps == steps


def obstacle_reference(V, grid, alpha, lower):
    """Projected Gauss-Seidel for D u = u'' - 8 + 16 x, from u = 1/2."""

    mass, stiffness, _ = matrices(V)
    load = mass @ (16 * cases.whole(cases.function(V, lambda x: x[0])) - 8)
    past = [np.full(len(mass), 0.5)]
    for _ in range(grid.steps):
        leading, known = plain.derivative("l1", alpha, grid.times, past)
        A, b, x = leading * mass + stiffness, load + mass @ known, past[-1].copy()
        for _, i in itertools.product(range(400), range(len(x))):
            x[i] = np.clip(x[i] + 1.3 * (b[i] - A[i] @ x) / A[i, i], lower[i], 0.9)
        past.append(x)
    return np.array(past[1:])


@pytest.mark.parametrize("way", ["bounds", "bounds and snes", "by hand"])
def test_bounds_on_a_linear_form(way):
    V, grid = cases.space(1, 8), l1.TimeGrid.uniform(0.5, 6)
    lower = cases.function(V, lambda x: 0.3 - x[0])

    def form(u, d, v, t):
        return (d[0] + 8 - 16 * ufl.SpatialCoordinate(V.mesh)[0]) * v * dx + u.dx(0) * v.dx(0) * dx

    options = {"bounds": (lower, 0.9)} if "bounds" in way else {}
    if way != "bounds":
        options["petsc_options"] = {"snes_type": "vinewtonrsls"}
    with Case(V, form, (0.6,), lambda x: 0.5 + 0 * x[0]).problem(grid, **options) as problem:
        if way == "by hand":
            upper = lower.x.petsc_vec.duplicate()
            upper.set(0.9)
            problem.solver.setVariableBounds(lower.x.petsc_vec, upper)
        values = [cases.whole(problem.u) for _ in problem.steps()]
        assert isinstance(problem.solver, PETSc.SNES)
    exact = obstacle_reference(V, grid, 0.6, cases.whole(lower))
    assert {0.3, 0.9} <= set(exact[-1].round(12))
    assert cases.worst_distance(values, exact) < 1e-10


def test_bad_bounds():
    V = cases.space(1, 8)
    for bounds, message in [
        ((1, 0), "lower <= upper"),
        ((np.nan, None), "lower <= upper"),
        (0.0, "a pair"),
        (("0", None), "a number"),
        ((fem.Function(cases.space(1, 3)), None), "function space of u"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            cases.heat(V, 0.5, GRID, bounds=bounds)
    with pytest.raises(ValueError, match="bounds"):
        cases.heat(V, 0.5, GRID, bounds=(0, None), method="krylov")


def test_a_change_of_u_outdates_the_jacobian():
    V = cases.space(1, 2)
    u, load = cases.function(V, lambda x: 1 + 0 * x[0]), fem.Constant(V.mesh, np.exp(25) + 1)
    F = (l1.caputo(u, 1) + ufl.exp(25 * u) + u - load) * ufl.TestFunction(V) * dx
    with l1.FractionalProblem(F, u, GRID) as problem:
        for _ in range(4):
            problem.step()
        u.x.array[:], load.value = -1, 0
        problem.step()
        assert u.x.array == pytest.approx(-20 / 21, rel=1e-9)


@pytest.mark.parametrize(
    "grid", [GRID, l1.TimeGrid.graded(1, 30, alpha=0.5)], ids=["even", "graded"]
)
def test_a_field_that_is_only_rounding_is_no_failure(grid, comm):
    domain = mesh.create_rectangle(comm, [[0, 0], [1, 0.2]], [6, 2], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", 1, (2,)))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]

    def form(u, d, v, t):
        F = ufl.Identity(2) + grad(u)
        return (inner(d[0], v) + 10 * inner(F - ufl.inv(F).T, grad(v)) - t * v[0]) * dx(degree=2)

    case = Case(V, form, (0.5,), lambda x: 0 * x[:2], bcs)
    assert np.abs(case.trajectory(grid) - case.reference(grid)).max() < 1e-12


@pytest.mark.parametrize("way", ["bounds", "bounds and snes", "by hand"])
def test_a_free_boundary_that_crosses_many_cells(way):
    V = cases.space(1, 1000)
    u, v = fem.Function(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    F = (l1.caputo(u, 1) + 4 + 1e-12 * u**2) * v * dx + u.dx(0) * v.dx(0) * dx
    bounds = None if way == "by hand" else (0, None)
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 1e9]), bcs=[bc], bounds=bounds) as problem:
        if way == "by hand":
            lower, upper = (cases.function(V, lambda x, c=c: c + 0 * x[0]) for c in (0, 9))
            problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
            if not hasattr(PETSc.SNES, "getVariableBounds"):
                with pytest.raises(l1.SolverError, match=r"setVariableBounds.*bounds=\(lower"):
                    problem.solve()
                return
        elif way == "bounds and snes":
            problem.solver.setTolerances(max_it=10)
        problem.solve()
    steady = cases.function(V, lambda x: 2 * np.maximum(0.5**0.5 - x[0], 0) ** 2)
    assert np.abs(cases.whole(u) - cases.whole(steady)).max() < 1e-6
    assert way != "bounds" or problem.stats.solves < 100


def test_the_snes_shows_a_solve_that_it_has_not_made():
    with Case(cases.space(1, 8), cubic, (0.7,), lambda x: x[0]).problem(GRID) as problem:
        problem.step()
        solution, size = problem.solver.getSolution().array, cases.owned(problem.u.function_space)
        assert np.array_equal(solution, problem.u.x.array[:size])
        assert problem.solver.getJacobian()[0].getSize() == (9, 9)
        problem.step()
