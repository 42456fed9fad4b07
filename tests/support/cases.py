"""Small problems, and a dense solver that steps them with the plain sum."""

import functools
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import numpy as np
import plain
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, grad, inner

import l1dolfinx as l1

WORLD = MPI.COMM_WORLD


@functools.cache
def space(dim, cells, degree=1, comm_size=WORLD.size):
    """Cached, because every mesh and space costs communicators."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    comm = WORLD if comm_size == WORLD.size else MPI.COMM_SELF
    return fem.functionspace(create(comm, *[cells] * dim), ("Lagrange", degree))


def pair_space(domain, degrees=(1, 1)):
    elements = [basix.ufl.element("Lagrange", domain.basix_cell(), k) for k in degrees]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def boundary_dofs(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def dirichlet(V, value=0.0):
    if isinstance(value, fem.Function):
        return [fem.dirichletbc(value, boundary_dofs(V))]
    return [fem.dirichletbc(value, boundary_dofs(V), V)]


def function(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def owned(V):
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def gather(V, array):
    return np.concatenate(V.mesh.comm.allgather(array[: owned(V)]))


def whole(u):
    return gather(u.function_space, u.x.array)


def by_position(u):
    """The values of a scalar Lagrange function in an order that no partition changes."""
    V = u.function_space
    points = V.tabulate_dof_coordinates()[: owned(V)]
    return whole(u)[np.lexsort(np.concatenate(V.mesh.comm.allgather(points)).round(9).T)]


def scatter(u, values):
    first = u.function_space.dofmap.index_map.local_range[0] * u.function_space.dofmap.index_map_bs
    u.x.array[: owned(u.function_space)] = values[first : first + owned(u.function_space)]
    u.x.scatter_forward()


def dense(form, comm=WORLD):
    matrix = assemble_matrix(form)
    matrix.assemble()
    rows = np.zeros((matrix.getLocalSize()[0], matrix.getSize()[1]))
    starts, columns, values = matrix.getValuesCSR()
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    matrix.destroy()
    return np.concatenate(comm.allgather(rows))


def integral(expression):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression)))


def distance(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def heat_form(u, alpha):
    v = ufl.TestFunction(u.function_space)
    return l1.caputo(u, alpha) * v * dx + inner(grad(u), grad(v)) * dx


def rough(V):
    """A step function that is zero on the boundary."""
    u = function(V, lambda x: 1.0 * (x[0] < 0.51))
    u.x.array[boundary_dofs(V)] = 0
    return u


def heat(V, alpha, grid, **options):
    u = rough(V)
    return l1.FractionalProblem(heat_form(u, alpha), u, grid, bcs=dirichlet(V), **options)


@dataclass
class Case:
    """A residual `form(u, derivatives, v, t)`, to be solved by the library and by the plain sum."""

    V: object
    form: object
    orders: tuple
    initial: object
    bcs: list = field(default_factory=list)
    update: object = None
    velocity: object = None
    extra: object = None  # a dense matrix that adds to the stiffness
    terms: object = None  # from u and t, the library's memory terms in place of plain derivatives
    weigh: object = plain.derivative  # what the plain sum takes for each of `orders`
    options: dict = field(default_factory=dict)  # from t, arguments that only the library gets

    def problem(self, grid, **options):
        u, t = function(self.V, self.initial), fem.Constant(self.V.mesh, 0.0)
        derivatives = [
            l1.caputo(u, a, velocity=self.velocity if a > 1 else None) for a in self.orders
        ]
        derivatives = self.terms(u, t) if self.terms else derivatives
        F = self.form(u, derivatives, ufl.TestFunction(self.V), t)
        given = {name: make(t) for name, make in self.options.items()}
        options = {"bcs": self.bcs, "t": t, "update": self.update} | given | options
        return l1.FractionalProblem(F, u, grid, **options)

    def trajectory(self, grid, **options):
        with self.problem(grid, **options) as problem:
            return np.array([whole(problem.u) for _ in problem.steps()])

    def reference(self, grid, scheme="l1"):
        """The values at steps 1 to N, from Newton's method with dense matrices."""
        V, times, wave = self.V, grid.times, max(self.orders) > 1
        u, t = function(V, self.initial), fem.Constant(V.mesh, 0.0)
        derivatives = [fem.Function(V) for _ in self.orders]
        F = self.form(u, derivatives, ufl.TestFunction(V), t)
        compiled = fem.form(F)
        jacobians = [fem.form(ufl.derivative(F, w)) for w in (u, *derivatives)]
        past = [whole(u)]
        extra = np.zeros((past[0].size,) * 2) if self.extra is None else self.extra
        velocity = 0.0 if self.velocity is None else whole(self.velocity)

        def residual(values, rates, time):
            t.value = time
            if self.update:
                self.update(time)
            for target, source in zip((u, *derivatives), (values, *rates), strict=True):
                scatter(target, source)
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return gather(V, vector.array) + extra @ values

        for n in range(1, grid.steps + 1):
            parts = [self.weigh(scheme, a, times, past, velocity) for a in self.orders]
            x = past[-1].copy()
            for _ in range(30):
                rates = [leading * x - known for leading, known in parts]
                r = 0
                if wave:
                    r = residual(past[-1], rates, times[n - 1])
                elif n == 1 and scheme in ("l1-corrected", "bdf2"):
                    r = residual(past[0], [0 * x] * len(parts), 0.0) / 2
                r = r + residual(x, rates, times[n])
                J = dense(jacobians[0]) + extra
                for (leading, _), jacobian in zip(parts, jacobians[1:], strict=True):
                    J += (1 + wave) * leading * dense(jacobian)
                data = np.full(u.x.array.size, np.nan)
                for bc in self.bcs:
                    bc.set(data)
                fixed = np.isfinite(data := gather(V, data))
                if (x != data)[fixed].any():  # linearizing a jump of the data leads to other roots
                    x[fixed] = data[fixed]
                    continue
                J[fixed], r[fixed] = np.eye(x.size)[fixed], (x - data)[fixed]
                scale = np.abs(J).max(axis=1)
                change = np.linalg.solve(J / scale[:, None], r / scale)
                x = np.where(fixed, data, x - change)
                if np.linalg.norm(change) <= 1e-9 * np.linalg.norm(x):
                    break
            past.append(x)
        return np.array(past[1:])


def worst_distance(trajectory, reference):
    return max(distance(*pair) for pair in zip(trajectory, reference, strict=True))
