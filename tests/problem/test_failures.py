"""Bad input and failed steps raise on every rank, and lose nothing."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import l1dolfinx as l1

GRID = l1.TimeGrid.uniform(1.0, 8)


@pytest.fixture
def last(comm):
    return comm.rank == comm.size - 1


@pytest.mark.parametrize("alpha", [0, -0.5, 2.001, 2.5, np.nan, np.inf, "0.5", None])
def test_a_bad_order(alpha, last):
    with pytest.raises((ValueError, TypeError), match="alpha"):
        l1.caputo(fem.Function(cases.space(1, 8)), alpha if last else 0.5)


def test_bad_forms():
    V = cases.space(1, 8)
    u, v, w = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    d = l1.caputo(u, 0.5)
    for F, message in [
        (u * v * dx, "no time derivative"),
        (d * dx, "arity 1"),
        (d * v * dx + w * v * dx, "arity 1"),
        (d * v * dx + u * dx, "linear in the test function"),
        (d * v, "UFL form"),
        (d * v * dx == 0, "UFL form"),
        (l1.caputo(fem.Function(V), 0.5) * v * dx, "another function"),
        (d * ufl.TestFunction(fem.functionspace(V.mesh, ("P", 2))) * dx, "function space of u"),
        (l1.caputo(u, 1.5) ** 2 * v * dx, "linear in its caputo terms"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            l1.FractionalProblem(F, u, GRID)
    with pytest.raises(ValueError, match="velocity"):
        l1.caputo(u, 0.5, velocity=1.0)


def test_views_of_a_mixed_function_are_not_mistaken_for_data():
    W = cases.pair_space(cases.space(1, 8).mesh)
    u, v = fem.Function(W), ufl.TestFunction(W)
    d = l1.caputo(u, 0.5)
    with pytest.raises(ValueError, match=r"ufl\.split"):
        l1.FractionalProblem(inner(d, v) * dx + u.sub(0) * v[0] * dx, u, GRID)
    for misuse in (d.split, lambda: l1.caputo(u.sub(0), 0.5), lambda: l1.caputo(2 * u.sub(0), 0.5)):
        with pytest.raises(TypeError, match=r"ufl\.split"):
            misuse()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "l2"}, "l1-corrected"),
        ({"memory": "none"}, "compressed"),
        ({"method": "fast"}, "krylov"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"t": 0.0}, "scalar constant"),
        ({"update": 3}, "function of the time"),
        ({"operator": np.eye(9)}, "PETSc.Mat"),
    ],
)
def test_a_bad_option_on_one_rank(options, message, last):
    with pytest.raises((ValueError, TypeError), match=message):
        cases.heat(cases.space(1, 8), 0.5, GRID, **(options if last else {}))


def test_other_bad_arguments(comm, last):
    V = cases.space(1, 8)
    u = fem.Function(V)
    F = cases.heat_form(u, 0.5)
    with pytest.raises(ValueError, match="another function space"):
        l1.FractionalProblem(F, u, GRID, bcs=cases.dirichlet(cases.space(1, 3)))
    with pytest.raises(ValueError, match='no pc_type "magic"'):
        l1.FractionalProblem(F, u, GRID, petsc_options={"pc_type": "magic"})
    if comm.size > 1:
        with pytest.raises(ValueError, match="grid differs between ranks"):
            l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 5 + comm.rank))
        with pytest.raises(ValueError, match="update differs between ranks"):
            l1.FractionalProblem(F, u, GRID, update=print if last else None)
    u.x.array[0] = np.nan if last else 0
    with pytest.raises(ValueError, match="initial value u is not finite"):
        l1.FractionalProblem(F, u, GRID)
    with pytest.raises(MemoryError, match=r'GB.*memory="compressed"'):
        cases.heat(cases.space(2, 300), 0.5, l1.TimeGrid.uniform(1, 10**7), memory="full")


class Mishap(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("when", [1, 3])
@pytest.mark.parametrize("what", ["source", "conductivity", "edge", "callback"])
def test_a_failure_on_one_rank_leaves_the_last_good_step(what, when, nonlinear, scheme, last):
    V, armed = cases.space(2, 6), []
    data = {name: fem.Function(V) for name in ("source", "conductivity", "edge")}

    def update(time):
        for function in data.values():
            function.x.array[:] = 1.0
        if armed and last and time == GRID.times[when]:
            if what == "callback":
                raise Mishap("no", "data")
            data[what].x.array[:] = np.nan

    def build():
        u, v, t = cases.rough(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
        bulk = l1.caputo(u, 0.5) - data["source"] + (u**3 if nonlinear else u)
        F = (bulk * v + data["conductivity"] * inner(grad(u), grad(v))) * dx
        bcs = cases.dirichlet(V, data["edge"])
        return l1.FractionalProblem(F, u, GRID, bcs=bcs, t=t, update=update, scheme=scheme), t

    with build()[0] as unbroken:
        states = [unbroken.u.x.array.copy()] + [unbroken.u.x.array.copy() for _ in unbroken.steps()]
    armed.append(True)
    problem, t = build()
    kind, message = l1.SolverError, rf"step {when} \(t = {when / 8}\).*finite"
    with problem:
        with pytest.raises(Mishap if what == "callback" else kind) as caught:
            problem.solve()
        caught.match("no data" if what == "callback" else message)
        assert (problem.stats.steps, float(t.value)) == (when - 1, GRID.times[when - 1])
        assert np.array_equal(problem.u.x.array, states[when - 1])
        armed.clear()
        assert problem.solve().x.array == pytest.approx(states[-1], abs=1e-10)


@pytest.mark.parametrize("steps", [8, 1000])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}, "DIVERGED_(MAX_IT|ITS)"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "relative residual"),
        ({"pc_type": "none", "ksp_max_it": 1, "ksp_error_if_not_converged": None}, "DIVERGED"),
    ],
)
def test_a_solver_that_does_not_solve_is_caught(options, message, steps):
    V, grid = cases.space(2, 6), l1.TimeGrid.uniform(1.0, steps)
    with cases.heat(V, 0.5, grid, petsc_options=options) as problem:
        with pytest.raises(l1.SolverError, match=f"step 1 .*{message}"):
            problem.solve()
        assert np.array_equal(problem.u.x.array, cases.rough(V).x.array)


def test_a_singular_matrix_is_caught_and_can_be_mended():
    V = cases.space(2, 6)
    u, v, porosity = cases.rough(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    F = ((porosity * l1.caputo(u, 1) - 1) * v + inner(grad(u), grad(v))) * dx
    before = cases.integral(u * dx)
    with l1.FractionalProblem(F, u, GRID) as problem:
        with pytest.raises(l1.SolverError, match="step 1"):
            problem.step()
        porosity.value = 1.0
        assert cases.integral(problem.solve() * dx) == pytest.approx(before + 1)


def test_a_blow_up_says_what_to_try():
    V = cases.space(1, 8)
    u, v = l1.project(1.0, V), ufl.TestFunction(V)
    F = (l1.caputo(u, 0.5) - u**2) * v * dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 100)) as problem:
        with pytest.raises(l1.SolverError, match=r"Newton.*DIVERGED.*more steps"):
            for _ in problem.steps():
                good = u.x.array.copy()
        assert np.array_equal(u.x.array, good)


def test_a_source_that_is_infinite_at_zero_needs_the_plain_scheme():
    V = cases.space(1, 8)
    case = cases.Case(V, lambda u, d, v, t: (d[0] - t**-0.2) * v * dx, (0.5,), lambda x: x[0])
    assert (
        cases.worst_distance(case.trajectory(GRID, method="krylov"), case.reference(GRID)) < 1e-10
    )
    with pytest.raises(l1.SolverError, match="at t = 0"):
        case.trajectory(GRID, scheme="l1-corrected")


def test_a_jacobian_that_is_not_finite_is_named_and_can_be_mended():
    V = cases.space(1, 8)
    c = fem.Constant(V.mesh, 1.0)

    def form(u, d, v, t):
        return (d[0] + ufl.acos(1 - c / (2 + u**2))) * v * dx + inner(grad(u), grad(v)) * dx

    case = cases.Case(V, form, (0.5,), lambda x: x[0])
    with case.problem(GRID) as problem:
        problem.step()
        c.value = 0
        with pytest.raises(l1.SolverError, match=r"step 2 .*the matrix is not finite"):
            problem.step()
        c.value = 1
        assert cases.distance(cases.whole(problem.solve()), case.reference(GRID)[-1]) < 1e-10
