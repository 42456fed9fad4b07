"""A diffusion wave: a pulse that travels and reflects like a wave, but spreads like heat.

    mpirun -n 2 python demo_wave.py

We solve D^alpha u = u_xx on (0, 1) with zero ends, for 1 < alpha < 2. An order above 1 needs an
initial velocity as well as an initial value. We take a Gaussian pulse g and the velocity -g', with
which the ordinary wave equation, alpha = 2, would carry the pulse to the right unchanged.

If g and -g' have the sine coefficients a_k and b_k, for k = pi, 2 pi, ..., the exact solution is

    u = sum of (a_k E_{alpha,1}(-k^2 t^alpha) + b_k t E_{alpha,2}(-k^2 t^alpha)) sin(k x),

where E is the Mittag-Leffler function. We check against it at five times.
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
from l1dolfinx.verification import l2_error, mittag_leffler

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--alpha", type=float, default=1.8, help="the order, 1 < alpha < 2")
parser.add_argument("--cells", type=int, default=200, help="the number of cells")
parser.add_argument("--steps", type=int, default=2000, help="the number of time steps")
parser.add_argument("--output", type=Path, default=Path("results"), help="the output folder")
args = parser.parse_args()
comm, alpha = MPI.COMM_WORLD, args.alpha
centre, width, end = 0.3, 0.07, 1.25


def pulse(x):
    return np.exp(-(((x[0] - centre) / width) ** 2))


def velocity(x):
    return 2 * (x[0] - centre) / width**2 * pulse(x)


def exact(t):
    # The pulse is negligible at the ends, so its Fourier transform gives the coefficients.
    k = np.pi * np.arange(1, 61)
    spectrum = 2 * np.sqrt(np.pi) * width * np.exp(-((k * width / 2) ** 2))
    a, b = spectrum * np.sin(k * centre), spectrum * k * np.cos(k * centre)
    z = -(k**2) * t**alpha
    modes = a * mittag_leffler(z, alpha) + b * t * mittag_leffler(z, alpha, 2)
    return lambda x: modes @ np.sin(np.outer(k, x[0]))


V = fem.functionspace(mesh.create_unit_interval(comm, args.cells), ("Lagrange", 2))
ends = fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) < 1e-12)
bcs = [fem.dirichletbc(0.0, ends, V)]

# Only the order and the velocity set this form apart from subdiffusion.
u, v = l1.project(pulse, V, bcs=bcs), ufl.TestFunction(V)
F = l1.caputo(u, alpha, velocity=velocity) * v * ufl.dx
F += ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

# Orders above 1 need a uniform grid, on which the error falls as step^(3 - alpha).
grid = l1.TimeGrid.uniform(end, args.steps)
moments = [round(share * args.steps) for share in (0.04, 0.16, 0.32, 0.64, 1.0)]

# A probe along the whole interval records the solution in space and time.
line = np.linspace(0, 1, 201)
probe = l1.Probe(u, line)
probe.record(0.0)

errors = []
with l1.FractionalProblem(F, u, grid, bcs=bcs) as problem:
    for step in problem.steps():
        probe.record(step.t)
        if step.index in moments:
            errors.append(l2_error(u, exact(step.t)) / l2_error(u, 0.0))
worst = np.max(errors)

if comm.rank == 0:
    print(f"largest relative L2 error: {worst:.2e} (expected below 2e-02)")

    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.3])
    times, values = probe.times, probe.values
    levels = np.linspace(-0.63, 0.63, 22)
    image = left.contourf(line, times, values, levels, cmap="RdBu_r", extend="both")
    left.set(title=f"u for α = {alpha:g}", xlabel="x", ylabel="t")
    figure.colorbar(image, ax=left, ticks=[-0.6, -0.3, 0, 0.3, 0.6])

    right.fill_between(line, values[0], color="0.92", label="t = 0")
    for n, color in zip(moments, colormaps["magma"](np.linspace(0.8, 0.2, 5)), strict=True):
        right.plot(line, values[n], color=color, linewidth=2, label=f"t = {times[n]:.3g}")
        dots = right.plot(line[::8], exact(times[n])([line[::8]]), "k.", markersize=3)
    dots[0].set_label("exact")
    right.set(title="the pulse turns over at the right end", xlabel="x", ylabel="u")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "wave.png", dpi=100)

if not worst < 2e-2:
    raise SystemExit("check failed: refine with --cells or --steps" if comm.rank == 0 else 1)
