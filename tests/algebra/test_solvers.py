"""The default KSP, and what overrides it."""

import cases
import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.optimize import brentq
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.algebra import choice
from l1dolfinx.algebra.choice import Workload, choose

GRID = l1.TimeGrid.uniform(1.0, 10)


def solution(V, grid=GRID, **options):
    with cases.heat(V, 0.5, grid, method="stepping", **options) as problem:
        values = cases.whole(problem.solve())
        return values, (problem.solver.getType(), problem.solver.getPC().getType()), problem.stats


@pytest.mark.parametrize(
    ("options", "types"),
    [
        ({"ksp_type": "preonly", "pc_type": "lu"}, ("preonly", "lu")),
        ({"ksp_type": "cg", "pc_type": "jacobi"}, ("cg", "jacobi")),
        ({"pc_type": "gamg"}, ("gmres", "gamg")),
        ({"pc_factor_mat_solver_type": "mumps"}, ("preonly", "lu")),
    ],
)
def test_options_override_the_default_and_leave_no_trace(options, types):
    V = cases.space(2, 8)
    values, used, _ = solution(V, petsc_options=options, petsc_options_prefix="mine_")
    assert used == types
    assert cases.distance(values, solution(V)[0]) < 1e-10
    assert not [key for key in PETSc.Options().getAll() if key.startswith(("mine_", "l1dolfinx"))]


def test_the_solver_can_be_set_up_by_hand():
    with cases.heat(cases.space(2, 8), 0.5, GRID) as problem:
        problem.solver.setType("bcgs")
        problem.solver.getPC().setType("jacobi")
        values = cases.whole(problem.solve())
    assert problem.stats.solver == "bcgs with jacobi"
    assert cases.distance(values, solution(cases.space(2, 8))[0]) < 1e-10


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("ksp", "pc"), [("cg", "gamg"), (None, "jacobi"), (None, "sor"), ("bcgs", None)]
)
def test_the_solver_can_be_changed_between_steps(ksp, pc, nonlinear):
    V = cases.space(2, 8)

    def form(u, d, v, t):
        return (d[0] + (u**3 if nonlinear else u)) * v * dx + inner(grad(u), grad(v)) * dx

    case = Case(V, form, (0.5,), lambda x: x[0], cases.dirichlet(V))
    with case.problem(GRID) as problem:
        for _ in range(3):
            problem.step()
        solver = problem.solver.getKSP() if nonlinear else problem.solver
        wanted = ksp or "gmres", pc or solver.getPC().getType()
        if ksp:
            solver.setType(ksp)
        if pc == "sor":
            solver.setPC(PETSc.PC().create(V.mesh.comm))
        if pc:
            solver.getPC().setType(pc)
        assert cases.distance(cases.whole(problem.solve()), case.reference(GRID)[-1]) < 1e-10
        assert (solver.getType(), solver.getPC().getType()) == wanted


@pytest.mark.long
def test_3d_gets_multigrid_with_an_extrapolated_guess():
    V, grid = cases.space(3, 24), l1.TimeGrid.uniform(1.0, 60)
    values, types, stats = solution(V, grid)
    assert types == ("cg", "gamg")
    assert stats.factorizations == 1
    first = solution(V, l1.TimeGrid.uniform(grid.times[1], 1))[2].iterations
    assert stats.iterations < 0.75 * first * grid.steps
    direct = solution(V, grid, petsc_options={"pc_factor_mat_solver_type": "mumps"})[0]
    assert cases.distance(values, direct) < 1e-10


@pytest.mark.parametrize(("across", "smoother"), [(1.0, "icc"), (0.03, None), (1e-3, "sor")])
def test_multigrid_changes_its_smoother_if_that_diverges(across, smoother, monkeypatch):
    V, grid = cases.space(2, 64), l1.TimeGrid.uniform(1.0, 3)
    along, rest = ufl.as_vector([0.8, 0.6]), fem.Constant(V.mesh, across)

    def form(u, d, v, t):
        flux = rest * grad(u) + inner(along, grad(u)) * along
        return (d[0] * v + inner(flux, grad(v))) * dx

    case = Case(V, form, (0.5,), lambda x: 1.0 * (x[0] < 0.5), cases.dirichlet(V))
    direct = case.trajectory(grid)[-1]
    monkeypatch.setitem(choice._LARGEST_FACTOR, 2, 0)
    with case.problem(grid) as problem:
        assert cases.distance(cases.whole(problem.solve()), direct) < 1e-10
        assert problem.stats.solver == "cg with GAMG multigrid"
        used = problem.solver.getPC().getMGSmoother(1).getPC().getType()
    assert smoother in (None, used) if V.mesh.comm.size == 1 else used == "sor"


@pytest.mark.parametrize(
    ("dimension", "unknowns", "ranks", "solves", "name"),
    [
        (1, 10**6, 1, 100, "PETSc cholesky"),
        (2, 66_049, 1, 3000, "PETSc cholesky"),
        (2, 66_049, 2, 3000, "PETSc cholesky on rank 0"),
        (2, 10**6, 1, 5, "GAMG multigrid"),
        (2, 10**6, 256, 3000, "GAMG multigrid"),
        (2, 10**7, 1, 3000, "GAMG multigrid"),
        (3, 10**5, 1, 3000, "GAMG multigrid"),
    ],
)
def test_the_choice_follows_size_ranks_and_steps(dimension, unknowns, ranks, solves, name):
    work = Workload(dimension, unknowns, ranks, True, 1.0)
    assert choose(work, solves, warm=True, symmetric=True, positive=True).name == name


@pytest.mark.parametrize(("speed", "reaction"), [(20.0, 0.0), (0.0, -40.0), (0.0, -2000.0)])
def test_nonsymmetric_and_indefinite_matrices(speed, reaction):
    V = cases.space(2, 8)
    b, c = fem.Constant(V.mesh, speed), fem.Constant(V.mesh, reaction)

    def form(u, d, v, t):
        return (d[0] + b * u.dx(0) + c * u) * v * dx + inner(grad(u), grad(v)) * dx

    case = Case(V, form, (0.5,), lambda x: x[0], cases.dirichlet(V))
    with case.problem(GRID) as problem:
        assert cases.distance(cases.whole(problem.solve()), case.reference(GRID)[-1]) < 1e-10
    assert problem.stats.solver.split()[1] == ("cholesky" if reaction == -40 else "lu")


@pytest.mark.parametrize("speed", [300.0, 1e5, 1e8])
def test_a_factorization_that_loses_digits_is_refined(speed):
    V = cases.space(2, 24)
    b = fem.Constant(V.mesh, speed)

    def form(u, d, v, t):
        return (d[0] + b * u.dx(0)) * v * dx + inner(grad(u), grad(v)) * dx

    case, grid = Case(V, form, (0.5,), lambda x: x[0], cases.dirichlet(V)), l1.TimeGrid([0, 0.01])
    assert cases.worst_distance(case.trajectory(grid), case.reference(grid)) < 1e-8


def test_micrometres_give_the_same_answer_as_unit_lengths(comm):
    results = []
    for length in (1.0, 1e-8):
        domain = mesh.create_unit_square(comm, 8, 8)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v, bcs = cases.rough(V), ufl.TestFunction(V), cases.dirichlet(V)
        domain.geometry.x[:] *= length
        diffusivity = fem.Constant(domain, length**2)
        F = l1.caputo(u, 0.5) * v * dx + diffusivity * inner(grad(u), grad(v)) * dx
        with l1.FractionalProblem(F, u, GRID, bcs=bcs) as problem:
            results.append(np.sort(cases.whole(problem.solve())))
        assert problem.stats.factorizations == 1
    assert cases.distance(*results) < 1e-12


def test_a_mesh_with_fewer_cells_than_ranks(comm):
    V = fem.functionspace(l1.polygon_mesh([(0, 0), (1, 0), (0, 1)], 10.0).mesh, ("Lagrange", 1))
    for method in ("stepping", "krylov"):
        u = l1.project(2.0, V)
        with l1.FractionalProblem(cases.heat_form(u, 0.5), u, GRID, method=method) as problem:
            assert cases.whole(problem.solve()) == pytest.approx(2.0)


@pytest.mark.parametrize("penalty", [1e10, 1e16])
def test_newton_converges_on_a_badly_scaled_residual(penalty):
    V = cases.space(1, 8)
    weight = fem.Constant(V.mesh, penalty)

    def form(u, d, v, t):
        return (d[0] + u**3) * v * dx + inner(grad(u), grad(v)) * dx + weight * (u - 1) * v * ufl.ds

    case = Case(V, form, (0.5,), lambda x: 0 * x[0])
    assert cases.worst_distance(case.trajectory(GRID), case.reference(GRID)) < 1e-10


def test_a_line_search_rescues_full_steps_that_diverge():
    V = cases.space(1, 8)
    case = Case(
        V, lambda u, d, v, t: (d[0] + 100 * ufl.atan(u)) * v * dx, (1,), lambda x: 5 + 0 * x[0]
    )
    root = brentq(lambda u: u - 5 + 100 * np.arctan(u), 0, 5, xtol=1e-14)
    assert case.trajectory(l1.TimeGrid([0, 1]))[0] == pytest.approx(root)


def test_ranks_without_boundary_dofs_may_pass_no_conditions():
    V = cases.space(1, 8)
    u, dofs = l1.project(1.0, V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(1.0, dofs, V)][: dofs.size]
    with l1.FractionalProblem(cases.heat_form(u, 0.5), u, GRID, bcs=bcs) as problem:
        assert problem.solve().x.array == pytest.approx(1.0)


def test_another_kind_of_snes():
    V = cases.space(1, 8)
    case = Case(V, lambda u, d, v, t: (d[0] + u**3) * v * dx, (0.5,), lambda x: 1 + x[0])
    values = case.trajectory(GRID, petsc_options={"snes_type": "vinewtonrsls"})
    assert cases.worst_distance(values, case.reference(GRID)) < 1e-9
    with pytest.raises(ValueError, match='no snes_type "magic"'):
        case.problem(GRID, petsc_options={"snes_type": "magic"})


def test_a_coefficient_in_time_needs_few_substitutions_and_factorizations():
    def form(u, d, v, t):
        k = 2 + ufl.sin(3 * t)
        return (d[0] * v + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    V, grid = cases.space(1, 30), l1.TimeGrid.uniform(0.2, 200)
    case = cases.Case(V, form, (0.5,), lambda x: np.sin(np.pi * x[0]), cases.dirichlet(V))
    with case.problem(grid) as problem:
        found = [cases.whole(problem.u) for _ in problem.steps()]
    assert cases.worst_distance(np.array(found), case.reference(grid)) < 1e-10
    assert problem.stats.iterations < 2.5 * grid.steps
    assert problem.stats.factorizations < 20
