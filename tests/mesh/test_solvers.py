"""The default KSP, and what overrides it."""

import cases
import numpy as np
import pytest
import ufl
from cases import Case
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.solvers.choice import Workload, choose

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


def test_3d_gets_multigrid_with_an_extrapolated_guess():
    V, grid = cases.space(3, 24), l1.TimeGrid.uniform(1.0, 60)
    values, types, stats = solution(V, grid)
    assert types == ("cg", "gamg")
    assert stats.factorizations == 1
    first = solution(V, l1.TimeGrid.uniform(grid.times[1], 1))[2].iterations
    assert stats.iterations < 0.75 * first * grid.steps
    direct = solution(V, grid, petsc_options={"pc_factor_mat_solver_type": "mumps"})[0]
    assert cases.distance(values, direct) < 1e-10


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
