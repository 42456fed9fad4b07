"""Communicators, memory and threads."""

import ctypes
import gc
import os
import weakref
from pathlib import Path

from mpi4py import MPI

import cases
import pytest
import ufl
from dolfinx import fem, mesh
from threadpoolctl import threadpool_info, threadpool_limits

import l1dolfinx as l1
from l1dolfinx.runtime.machine import share_cores

GRID = l1.TimeGrid.uniform(1.0, 3)


def resident_megabytes():
    # glibc keeps freed memory, tens of megabytes of it by chance, until it is told to give it back.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.long
def test_a_sweep_of_2000_problems_leaks_nothing(comm):
    # MPICH aborts at about 2,000 live communicators, and each function holds two.
    V, marks = cases.space(1, 2000), []
    bcs, count = cases.dirichlet(V), 2000 if comm.size > 1 else 400
    for k in range(count):
        u = cases.rough(V)
        F = cases.heat_form(u, 0.1 + 0.8 * k / count)
        if k % 10 == 0:
            F += u**3 * ufl.TestFunction(V) * ufl.dx
        method = "krylov" if k % 10 == 5 else "auto"
        with l1.FractionalProblem(F, u, GRID, bcs=bcs, method=method) as problem:
            problem.solve()
        if k in (count // 4, count - 1):
            gc.collect()
            marks.append(resident_megabytes())
    assert marks[1] - marks[0] < 10


def test_an_ensemble_runs_side_by_side(comm, folder):
    def run(group, alpha, steps):
        V = fem.functionspace(mesh.create_unit_square(group, 6, 6), ("Lagrange", 1))
        with cases.heat(V, alpha, l1.TimeGrid.uniform(1.0, steps)) as problem:
            path = folder / f"{alpha}-{group.size}"
            return cases.by_position(problem.solve(f"{path}.xdmf", every=steps, checkpoint=path))

    members = [(0.3, 7), (0.8, 400)][: comm.size]
    together = [run(comm, *member) for member in members]
    group = comm.Split(comm.rank)
    assert cases.distance(run(group, *members[comm.rank]), together[comm.rank]) < 1e-10
    group.Free()


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="one rank may have all cores")
def test_blas_threads_do_not_oversubscribe(comm):
    share_cores.cache_clear()
    with threadpool_limits(os.cpu_count(), "blas"):
        cases.heat(cases.space(1, 8), 0.5, GRID).destroy()
        threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    # The reference BLAS has no threads, and is not listed.
    assert max(threads, default=1) * comm.size <= max(comm.size, os.cpu_count())


@pytest.mark.parametrize("power", [1, 3])
def test_a_problem_that_is_never_destroyed_is_collected(power):
    V = cases.space(1, 8)
    for _ in range(2):  # the first round compiles, and the compiler's caches keep its form
        u = cases.rough(V)
        F = cases.heat_form(u, 0.5) + u**power * ufl.TestFunction(V) * ufl.dx
        reference = weakref.ref(l1.FractionalProblem(F, u, GRID).solve())
    del u, F
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("options", [None, {"pc_factor_mat_solver_type": "mumps"}])
def test_one_rank_may_hold_on_to_a_part_of_the_solver(options, comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1))
    held, results = [], []
    for _ in range(3):
        with cases.heat(V, 0.5, GRID, petsc_options=options) as problem:
            results.append(cases.whole(problem.solve()))
            if comm.rank == 0:
                held.append(problem.solver.getPC())
    assert cases.distance(results[2], results[0]) < 1e-14
