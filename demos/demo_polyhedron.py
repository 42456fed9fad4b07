"""Subdiffusion in a polyhedron, with boundary values that change in time.

    mpirun -n 2 python demo_polyhedron.py

We solve D^alpha u = div grad u in a truncated pyramid. Let phi be the product of sines that
vanishes on the pyramid's bounding box, so that -div grad phi = lambda phi. Then

    u = E_alpha(-lambda t^alpha) phi

solves the equation, where E_alpha is the Mittag-Leffler function. We prescribe it at t = 0 and on
the boundary, and check it inside. To look in, open polyhedron.xdmf in ParaView and clip it.
"""

import argparse
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import l1dolfinx as l1
from l1dolfinx.verification import l2_error, mittag_leffler

PYRAMID = Path(__file__).resolve().parents[1] / "meshes" / "polyhedron.geo"

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--alpha", type=float, default=0.7, help="the order, 0 < alpha < 1")
parser.add_argument("--mesh", type=Path, default=PYRAMID, help="tetrahedra in a .geo or .msh file")
parser.add_argument("--size", type=float, help="the mesh size, in place of the .geo file's own")
parser.add_argument("--steps", type=int, default=200, help="the number of time steps")
parser.add_argument("--output", type=Path, default=Path("results"), help="the output folder")
args = parser.parse_args()
comm, alpha = MPI.COMM_WORLD, args.alpha

# Rank 0 runs gmsh or reads the file, and the cells are spread over the ranks.
domain = l1.read_mesh(args.mesh, size=args.size)
if domain.mesh.topology.cell_name() != "tetrahedron":
    raise SystemExit(f"{args.mesh} is not a mesh of tetrahedra" if comm.rank == 0 else 1)
V = fem.functionspace(domain.mesh, ("Lagrange", 2))

low = np.min(comm.allgather(domain.mesh.geometry.x.min(axis=0, initial=np.inf)), axis=0)
high = np.max(comm.allgather(domain.mesh.geometry.x.max(axis=0, initial=-np.inf)), axis=0)
eigenvalue = np.sum((np.pi / (high - low)) ** 2)
# Stop after one time constant, while the inside still depends on more than the boundary values.
end = eigenvalue ** (-1 / alpha)


def exact(t):
    amplitude = mittag_leffler(-eigenvalue * t**alpha, alpha)
    return lambda x: amplitude * np.sin(np.pi * (x.T - low) / (high - low)).prod(axis=1)


# Smooth data may simply be interpolated.
u, initial, boundary = fem.Function(V, name="u"), fem.Function(V), fem.Function(V)
initial.interpolate(exact(0))
u.interpolate(initial)
bc = fem.dirichletbc(boundary, fem.locate_dofs_topological(V, 2, domain.boundary_facets()))


def update(t):
    """The problem calls this before each step, and notices the new boundary values."""
    boundary.x.array[:] = mittag_leffler(-eigenvalue * t**alpha, alpha) * initial.x.array


v = ufl.TestFunction(V)
F = l1.caputo(u, alpha) * v * ufl.dx + ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

# The solution starts like t^alpha, which holds plain L1 to order 1. The correction changes only
# the first step, and restores order 2 - alpha.
grid = l1.TimeGrid.uniform(end, args.steps)
with l1.FractionalProblem(F, u, grid, bcs=[bc], update=update, scheme="l1-corrected") as problem:
    problem.solve(args.output / "polyhedron.xdmf", every=max(1, args.steps // 10))
error = l2_error(u, exact(end)) / l2_error(u, 0.0)

# For the picture, rank 0 collects the corners of every cell: x, y, z and u.
linear = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
linear.interpolate(u)
nodes = np.column_stack([linear.function_space.tabulate_dof_coordinates(), linear.x.array])
owned = domain.mesh.topology.index_map(3).size_local
pieces = comm.gather(nodes[linear.function_space.dofmap.list[:owned]])

if comm.rank == 0:
    print(f"{V.dofmap.index_map.size_global:,} unknowns\n{problem.stats}")
    print(f"relative L2 error at t = {end:.3g}: {error:.2e} (expected below 5e-03)")

    cells = np.concatenate(pieces)
    behind = cells[:, :, 1].mean(axis=1) > (low[1] + high[1]) / 2
    figure = Figure(figsize=(8.5, 3.9), layout="constrained")
    for k, (title, part) in enumerate({"the boundary": cells, "cut open": cells[behind]}.items()):
        # The visible faces are those that belong to one cell only.
        faces = part[:, list(combinations(range(4), 3))].reshape(-1, 3, 4)
        centres = np.sort(faces[:, :, :3], axis=1).sum(axis=1)
        _, first, count = np.unique(centres, axis=0, return_index=True, return_counts=True)
        faces = faces[first[count == 1]]
        surface = Poly3DCollection(faces[:, :, :3], cmap="magma", edgecolor="#fff5", linewidth=0.3)
        surface.set(array=faces[:, :, 3].mean(axis=1), clim=(0, cells[:, :, 3].max()))
        axes = figure.add_subplot(1, 2, k + 1, projection="3d", elev=20, azim=-65)
        axes.add_collection3d(surface)
        axes.auto_scale_xyz(*np.column_stack([low, high]))
        axes.set_box_aspect(high - low, zoom=1.2)
        axes.set(title=title)
        axes.set_axis_off()
    figure.colorbar(surface, ax=figure.axes, shrink=0.8, label=f"u at t = {end:.3g}, α = {alpha:g}")
    figure.savefig(args.output / "polyhedron.png", dpi=100)

if not error < 5e-3:
    raise SystemExit("check failed: refine with --size or --steps" if comm.rank == 0 else 1)
