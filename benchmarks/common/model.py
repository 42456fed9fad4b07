"""The problem that the benchmarks share: P1, alpha = 0.5, discontinuous data, T = 1."""

import resource
import time
from contextlib import contextmanager
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import l1dolfinx as l1

ALPHA = 0.5
comm = MPI.COMM_WORLD


@contextmanager
def stopwatch():
    """Its `seconds` is the wall time of the block, on the slowest rank."""
    watch = SimpleNamespace()
    comm.barrier()
    began = time.perf_counter()
    yield watch
    comm.barrier()
    watch.seconds = time.perf_counter() - began


def peak_megabytes():
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)


def distance(values, reference):
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def make_ksp(matrix, options):
    ksp, database = PETSc.KSP().create(comm), PETSc.Options("benchmark_")
    ksp.setOptionsPrefix("benchmark_")
    ksp.setOperators(matrix)
    options = {"ksp_type": "preonly"} | options
    for key, value in options.items():
        database[key] = value
    ksp.setFromOptions()
    ksp.solve(*matrix.createVecs())  # nested solvers read their options as late as this
    for key in options:
        del database[key]
    return ksp


class Model:
    def __init__(self, cells, dim=2):
        create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
        domain = create[dim - 1](comm, *[cells] * dim)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        domain.topology.create_connectivity(dim - 1, dim)
        facets = mesh.exterior_facet_indices(domain.topology)
        self.fixed = fem.locate_dofs_topological(self.V, dim - 1, facets)
        self.bcs = [fem.dirichletbc(0.0, self.fixed, self.V)]
        self.initial = fem.Function(self.V)
        self.initial.interpolate(lambda x: 1.0 * (x[0] < 0.5))
        self.initial.x.array[self.fixed] = 0
        self.unknowns = self.V.dofmap.index_map.size_global
        w, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.mass, self.stiffness = w * v * ufl.dx, ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
        # Nobody's time should include the C compiler, which runs once per machine.
        fem.form([self.mass, self.stiffness])
        self.problem(1).destroy()

    def problem(self, grid, **options):
        u, v = self.initial.copy(), ufl.TestFunction(self.V)
        F = l1.caputo(u, ALPHA) * v * ufl.dx
        if "operator" not in options:
            F += ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        grid = l1.TimeGrid.uniform(1.0, grid) if isinstance(grid, int) else grid
        return l1.FractionalProblem(F, u, grid, bcs=self.bcs, **options)

    def solve(self, grid, **options):
        """Seconds from building the problem to its last step, the values, and the statistics."""
        with stopwatch() as watch, self.problem(grid, **options) as problem:
            problem.solve(progress=False)
        return watch.seconds, problem.u.x.array, problem.stats

    def matrices(self, leading):
        """The mass matrix, and the matrix of a step with its boundary conditions."""
        mass = assemble_matrix(fem.form(self.mass))
        mass.assemble()
        form = fem.Constant(self.V.mesh, float(leading)) * self.mass + self.stiffness
        system = assemble_matrix(fem.form(form), bcs=self.bcs)
        system.assemble()
        return mass, system
