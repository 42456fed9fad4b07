"""A viscoelastic cantilever that creeps under a load, and slowly recovers once it is removed.

    mpirun -n 2 python demo_beam.py

In a fractional Kelvin-Voigt material, the stress of a displacement u is

    sigma = C strain(u) + tau^alpha C strain(D^alpha u),

with the elastic tensor C and the retardation time tau. Without inertia, -div sigma = f. Both terms
have the same C, so a load switched on at t = 0 gives the elastic displacement times the creep law

    J(t) = 1 - E_alpha(-(t/tau)^alpha),

where E_alpha is the Mittag-Leffler function. Removing the load at t = T subtracts J(t - T). We
check the tip against this law at every step, and take the elastic deflection from beam theory.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.figure import Figure

import l1dolfinx as l1
from l1dolfinx.verification import mittag_leffler

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--alpha", type=float, default=0.5, help="the order, 0 < alpha <= 1")
parser.add_argument("--cells", type=int, default=4, help="the number of cells through the height")
parser.add_argument("--steps", type=int, default=150, help="steps with the load, and again without")
parser.add_argument("--output", type=Path, default=Path("results"), help="the output folder")
args = parser.parse_args()
comm, alpha = MPI.COMM_WORLD, args.alpha
length, height, young, poisson = 1.0, 0.05, 1e5, 0.3
weight, tau, release = 2.0, 1.0, 10.0  # force per volume, retardation time, and T

# Quadratic elements, because linear ones are far too stiff in bending.
corners = [(0, -height / 2), (length, height / 2)]
beam = mesh.create_rectangle(comm, corners, (20 * args.cells, args.cells))
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12), V)


def elastic_stress(w):
    """C strain(w), in plane stress."""
    strain = ufl.sym(ufl.grad(w))
    swelling = poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2)
    return young / (1 + poisson) * (strain + swelling)


# caputo(u, alpha) is a vector field like u, so it can go under a gradient.
u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
f = fem.Constant(beam, np.zeros(2))
sigma = elastic_stress(u) + tau**alpha * elastic_stress(l1.caputo(u, alpha))
F = ufl.inner(sigma, ufl.grad(v)) * ufl.dx - ufl.dot(f, v) * ufl.dx


def update(t):
    f.value[1] = -weight if t <= release else 0.0


# The beam answers each jump of the load like t^alpha, so the steps start short after both.
phase = l1.TimeGrid.graded(release, args.steps, 3).times
grid = l1.TimeGrid(np.append(phase, release + phase[1:]))

# The probe follows the centre line, and its last point is the tip.
line = np.linspace(0, length, 41)
probe = l1.Probe(u, [(x, 0) for x in line])
with l1.FractionalProblem(F, u, grid, bcs=[clamp], update=update) as problem:
    problem.solve(probes=[probe])
times, deflection = probe.times, probe.values[:, :, 1]


def creep(t, order):
    return 1 - mittag_leffler(-((np.maximum(t, 0) / tau) ** order), order)


# Euler-Bernoulli theory. Shear and the clamp change it by about (height / length)^2.
elastic = 1.5 * weight * length**4 / (young * height**2)
tip, law = -deflection[:, -1] / elastic, creep(times, alpha) - creep(times - release, alpha)
gap = abs(tip - law).max()

if comm.rank == 0:
    print(f"tip / elastic at t = {release:g}: {tip[args.steps]:.4f}, law {law[args.steps]:.4f}")
    print(f"largest gap to the creep law: {gap:.2e} (expected below 1e-02)")

    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    moments = np.searchsorted(times, [0, 0.1, 1, release])
    for n, color in zip(moments, colormaps["magma"]([0.85, 0.65, 0.45, 0.2]), strict=True):
        left.plot(line, deflection[n], color=color, linewidth=5, label=f"t = {times[n]:.2g}")
    left.axvspan(-0.05, 0, color="0.7", zorder=3)
    left.set(
        title="the centre line under load", xlabel="x", ylabel="deflection", xlim=(-0.05, 1.03)
    )
    left.legend(frameon=False, loc=(0.08, 0.04))
    right.axvspan(0, release, color="0.94", label="load on")
    right.plot(times, tip, color="#b5367a", linewidth=3, label=f"α = {alpha:g}")
    right.plot(times, law, "k--", linewidth=1, label="creep law")
    right.plot(times, creep(times, 1) - creep(times - release, 1), ":", color="gray", label="α = 1")
    right.set(title="creep and recovery", xlabel="t", ylabel="tip / elastic deflection")
    right.legend(frameon=False)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "beam.png", dpi=100)

if not gap < 1e-2:
    raise SystemExit("check failed: refine with --cells or --steps" if comm.rank == 0 else 1)
