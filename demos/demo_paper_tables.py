"""Tables 1 to 6 of Jin, Lazarov and Zhou, recomputed at the paper's own resolution.

    python demo_paper_tables.py

The paper is "An analysis of the L1 scheme for the subdiffusion equation with nonsmooth data". Each
entry is the L2 error of the L1 scheme for D^alpha u = D_x^beta u on (0, 1) with zero ends, divided
by the norm of the initial data; beta = 2 is the Laplacian. paper_tables.csv holds the printed
numbers, and an independent recomputation against the exact solution of the semidiscrete problem.
"""

import argparse
import csv
import functools
import itertools
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import l1dolfinx as l1
from l1dolfinx.verification import l2_error

# Each initial value with its L2 norm.
DATA = {
    "indicator(0,1/2)": (lambda x: x[0] < 0.5, np.sqrt(1 / 2)),
    "x(1-x)": (lambda x: x[0] * (1 - x[0]), np.sqrt(1 / 30)),
    "sin(2 pi x)": (lambda x: np.sin(2 * np.pi * x[0]), np.sqrt(1 / 2)),
    "x^(-1/4)": (lambda x: x[0] ** -0.25, np.sqrt(2)),
}
comm = MPI.COMM_WORLD


def say(text=""):
    if comm.rank == 0:
        print(text, flush=True)


@functools.cache
def initial_value(initial, cells):
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
    ends = fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) < 1e-12)
    bcs = [fem.dirichletbc(0.0, ends, V)]
    return l1.project(DATA[initial][0], V, bcs=bcs), bcs


def solve(initial, alpha, beta, t, cells, steps, scheme):
    start, bcs = initial_value(initial, cells)
    u, v = start.copy(), ufl.TestFunction(start.function_space)
    F, operator = l1.caputo(u, alpha) * v * ufl.dx, None
    if beta == 2:
        F += ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    else:
        operator = l1.riemann_liouville(u.function_space, beta)
    grid = l1.TimeGrid.uniform(t, steps)
    with l1.FractionalProblem(F, u, grid, bcs=bcs, operator=operator, scheme=scheme) as problem:
        problem.solve()
    if operator is not None:
        operator.destroy()
    return u


@functools.lru_cache(maxsize=1)
def reference(*case):
    # As in the paper this is BDF2, but with four times its 1,000 steps.
    return solve(*case, 4000, "bdf2")


def error(row):
    case = (row["initial"], *(float(row[key]) for key in ("alpha", "beta", "t")), int(row["cells"]))
    return l2_error(solve(*case, int(row["steps"]), "l1"), reference(*case)) / DATA[case[0]][1]


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--tables", nargs="+", choices=list("123456"), default=list("123456"))
tables, began, deviations = parser.parse_args().tables, time.perf_counter(), []
with Path(__file__).with_name("paper_tables.csv").open(newline="") as file:
    entries = list(csv.DictReader(file))

for table in tables:
    # Tables 3 and 6 keep the number of steps and let t go to zero; the others refine the steps.
    varied, fixed = ("t", "steps") if table in "36" else ("steps", "t")
    keys = ("initial", "alpha", "beta", fixed)
    say(f"Table {table}")
    rows = [row for row in entries if row["table"] == table]
    for values, group in itertools.groupby(rows, key=lambda row: [row[key] for key in keys]):
        group = list(group)
        computed = np.array([error(row) for row in group])
        deviations += list(abs(computed / [float(row["recomputed"]) for row in group] - 1))
        rates = abs(np.diff(np.log(computed)) / np.diff(np.log([float(r[varied]) for r in group])))
        say("  " + ", ".join(f"{key} = {value}" for key, value in zip(keys, values, strict=True)))
        for label, cells in [
            (varied, [row[varied] for row in group]),
            ("computed", [f"{value:.3e}" for value in computed]),
            ("published", [row["printed"] + ("*" if row["note"] else " ") for row in group]),
            ("rate", ["", *(f"{rate:.2f}" for rate in rates)]),
        ]:
            say(f"    {label:<10}" + "".join(f"{cell:>11}" for cell in cells))
    say()

say("* an apparent misprint")
say(
    f"{len(deviations)} entries in {time.perf_counter() - began:.0f} s; the largest deviation from "
    f"the independent recomputation is {100 * max(deviations):.3f}%"
)
if not np.max(deviations) < 0.005:
    raise SystemExit("that is more than 0.5%")
