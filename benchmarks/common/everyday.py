"""Models beside the plain one: each is a function from a `Model` to a form and its options."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it first)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, grad, inner

import l1dolfinx as l1
from common.model import ALPHA, make_ksp, stopwatch


def diffusion(u, v, k=1):
    return k * inner(grad(u), grad(v)) * dx


def plain(model, u, v, t):
    return l1.caputo(u, ALPHA) * v * dx + diffusion(u, v), {}


def allen_cahn(model, u, v, t, alpha=ALPHA):
    return (l1.caputo(u, alpha) + u**3 - u) * v * dx + diffusion(u, v, 0.01), {}


def conductivity(model, u, v, t):
    return l1.caputo(u, ALPHA) * v * dx + diffusion(u, v, 1 + u**2), {}


def timed(model, u, v, t):
    return l1.caputo(u, ALPHA) * v * dx + diffusion(u, v, 2 + ufl.sin(3 * t)), {}


def inlet(model, u, v, t):
    u.x.array[:] = 0
    dofs = fem.locate_dofs_geometrical(model.V, lambda x: x[0] < 1e-9)
    value = ufl.SpatialCoordinate(model.V.mesh)[1] * ufl.sin(5 * t)
    return plain(model, u, v, t)[0], {"bcs": [l1.dirichletbc(value, dofs, model.V)]}


def two_materials(model, u, v, t):
    left = ufl.SpatialCoordinate(model.V.mesh)[1] < 0.5
    mobile, immobile = ufl.conditional(left, 0.3, 1.0), ufl.conditional(left, 2.0, 0.1)
    return (mobile * l1.caputo(u, 1) + immobile * l1.caputo(u, 0.6)) * v * dx + diffusion(u, v), {}


def build(model, form, grid, **options):
    u, t = model.initial.copy(), fem.Constant(model.V.mesh, 0.0)
    F, own = form(model, u, ufl.TestFunction(model.V), t)
    grid = l1.TimeGrid.uniform(1.0, grid) if isinstance(grid, int) else grid
    return l1.FractionalProblem(F, u, grid, **{"bcs": model.bcs, "t": t} | own | options)


def solve(model, form, grid, probe=False, **options):
    """Seconds from building the problem to its last step, the values, and the statistics."""
    with stopwatch() as watch, build(model, form, grid, **options) as problem:
        point = [[0.3] * model.V.mesh.geometry.dim]
        problem.solve(progress=False, probes=[l1.Probe(problem.u, point)] if probe else [])
    return watch.seconds, problem.u.x.array, problem.stats


def residual_seconds(model, form, count):
    """For that many assemblies of the residual as it is written."""
    u, t = model.initial.copy(), fem.Constant(model.V.mesh, 0.0)
    compiled = fem.form(form(model, u, ufl.TestFunction(model.V), t)[0])
    vector = np.zeros_like(u.x.array)
    with stopwatch() as watch:
        for _ in range(count):
            vector[:] = 0
            fem.assemble_vector(vector, compiled)
    return watch.seconds


def by_hand(model, form, steps):
    """A plain loop with a full history, and Newton's method to rounding at each step."""
    u, t = model.initial.copy(), fem.Constant(model.V.mesh, 0.0)
    F, _ = form(model, u, ufl.TestFunction(model.V), t)
    (term,) = (c for c in F.coefficients() if c is not u)
    grid, past = l1.TimeGrid.uniform(1.0, steps), fem.Function(model.V)
    history = l1.L1History(ALPHA, u.x.array, grid, memory="full")
    F = ufl.replace(F, {term: fem.Constant(model.V.mesh, history.leading) * u - past})
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
    for n, t.value in enumerate(grid.times[1:]):
        past.x.array[:] = history.sum()
        for count in range(100):
            if count % 6 == 5 or n == count == 0:
                matrix = assemble_matrix(jacobian, bcs=model.bcs)
                matrix.assemble()
                ksp, (b, x) = make_ksp(matrix, {"pc_type": "lu"}), matrix.createVecs()
            b.array[:] = fem.assemble_vector(residual).array
            b.array[model.fixed] = 0
            ksp.solve(b, x)
            u.x.array[:] -= x.array
            if x.norm() < 1e-13 * np.linalg.norm(u.x.array):
                break
        history.append(u.x.array)
    return u.x.array
