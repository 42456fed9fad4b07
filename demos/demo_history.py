"""L1History in a time loop of your own, written with plain DOLFINx and PETSc.

    mpirun -n 2 python demo_history.py

We solve D^alpha u = div grad u on the unit square with u = 0 on the boundary. The exact solution is

    u = E_alpha(-2 pi^2 t^alpha) sin(pi x) sin(pi y),

where E_alpha is the Mittag-Leffler function. On each step the L1 scheme replaces D^alpha u with
`history.leading * u - history.sum()`. With the mass matrix M and the stiffness matrix K, a step is

    (leading M + K) u = M sum,

which is backward Euler with other numbers. The loop runs on a uniform grid and on a graded one,
because the solution starts like t^alpha and equal steps cannot follow that.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from petsc4py import PETSc

import l1dolfinx as l1
from l1dolfinx.verification import mittag_leffler

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--alpha", type=float, default=0.5, help="the order, 0 < alpha <= 1")
parser.add_argument("--cells", type=int, default=24, help="the number of cells along a side")
parser.add_argument("--steps", type=int, default=200, help="the number of time steps")
parser.add_argument("--output", type=Path, default=Path("results"), help="the output folder")
args = parser.parse_args()
comm, alpha = MPI.COMM_WORLD, args.alpha

square = mesh.create_unit_square(comm, args.cells, args.cells)
V = fem.functionspace(square, ("Lagrange", 2))
square.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
bcs = [fem.dirichletbc(0.0, edge, V)]

# The boundary rows become rows of the identity, so boundary values that start at zero stay there.
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
M = assemble_matrix(fem.form(w * v * ufl.dx), bcs=bcs)
K = assemble_matrix(fem.form(ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx), bcs=bcs)
M.assemble()
K.assemble()
A = K.copy()
past, rhs = M.createVecs()

solver = PETSc.KSP().create(comm)
solver.setType("preonly")
solver.getPC().setType("cholesky")
solver.getPC().setFactorSolverType("mumps")
solver.setErrorIfNotConverged(True)

u, amplitude = fem.Function(V), fem.Constant(square, 1.0)
x = ufl.SpatialCoordinate(square)
exact = amplitude * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
squared_error = fem.form((u - exact) ** 2 * ufl.dx)


def march(grid):
    """Take all steps of `grid`, and return the L2 error after each."""
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    # The history never mixes entries, so each rank gives it just the ones that it owns.
    history = l1.L1History(alpha, u.x.petsc_vec.array_r, grid)
    leading, errors = None, []
    for t in grid.times[1:]:
        # The factor depends on the step's length, so a uniform grid needs only one matrix.
        if history.leading != leading:
            leading = history.leading
            K.copy(A)
            A.axpy(leading, M)
            solver.setOperators(A)

        past.array_w[:] = history.sum()
        M.mult(past, rhs)
        solver.solve(rhs, u.x.petsc_vec)
        u.x.scatter_forward()
        history.append(u.x.petsc_vec.array_r)

        amplitude.value = mittag_leffler(-2 * np.pi**2 * t**alpha, alpha)
        errors.append(np.sqrt(comm.allreduce(fem.assemble_scalar(squared_error))))
    return np.array(errors)


grids = {
    "uniform": l1.TimeGrid.uniform(0.1, args.steps),
    "graded": l1.TimeGrid.graded(0.1, args.steps, alpha=alpha),
}
errors = {name: march(grid) for name, grid in grids.items()}
worst = errors["graded"].max()
for thing in (solver, A, M, K, past, rhs):
    thing.destroy()

if comm.rank == 0:
    print(f"largest L2 error on the uniform grid: {errors['uniform'].max():.2e}")
    print(f"largest L2 error on the graded grid: {worst:.2e} (expected below 2e-03)")

    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, grid), color in zip(grids.items(), ("#3b6fb6", "#b5367a"), strict=True):
        axes.loglog(grid.times[1:], errors[name], ".-", color=color, markersize=4, label=name)
    axes.set(title=f"{args.steps} steps, α = {alpha:g}", xlabel="t", ylabel="L2 error")
    axes.legend(frameon=False)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "history.png", dpi=100)

if not worst < 2e-3:
    raise SystemExit("check failed: refine with --cells or --steps" if comm.rank == 0 else 1)
