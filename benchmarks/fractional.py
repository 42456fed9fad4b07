"""The operators that are fractional in space. Name some parts to run only those.

python benchmarks/fractional.py [dense_lu] [both_sides] [modes] [counts]
"""

import sys

import numpy as np
import ufl
from common import everyday
from common.model import ALPHA, Model, distance, stopwatch
from common.report import measure, report
from common.rivals import weights
from scipy import linalg

import l1dolfinx as l1
from l1dolfinx.operators.fractional_stiffness import stiffness_diagonals
from l1dolfinx.verification import l2_error, mittag_leffler

CELLS, STEPS, BETA = 8192, 100, 1.5


def dense_lu():
    """The left Riemann-Liouville operator against one dense LU."""
    model = Model(CELLS, dim=1)
    inside = np.argsort(model.V.tabulate_dof_coordinates()[:, 0])[1:-1]

    with stopwatch() as dense:
        b, h = weights(STEPS), 1 / CELLS
        diagonals = h ** (1 - BETA) * stiffness_diagonals(BETA, CELLS)
        diagonals[:3] += b[0] * h * np.array([1, 4, 1]) / 6
        row = np.concatenate([diagonals[1::-1], np.zeros(CELLS - 3)])
        factors = linalg.lu_factor(linalg.toeplitz(row, diagonals[1:]).T, True, check_finite=False)
        past = np.tile(model.initial.x.array[inside], (STEPS + 1, 1))
        for n in range(1, STEPS + 1):
            known = np.append(b[n - 1], -np.diff(b[:n])[::-1]) @ past[:n]
            load = np.convolve(known, h * np.array([1, 4, 1]) / 6, "same")
            past[n] = linalg.lu_solve(factors, load, check_finite=False)
    print(f"  M = {CELLS:,} with a dense LU takes {dense.seconds:.1f} s")

    for name, method in (("stepping", "stepping"), ("solve()", "auto")):
        with stopwatch() as ours:
            values = model.solve(
                STEPS, operator=l1.riemann_liouville(model.V, BETA), method=method
            )[1]
        report(
            f"that / {name}",
            dense.seconds / ours.seconds,
            at_least=20,
            note=f"{ours.seconds:.2f} s",
        )
        report("  distance between the answers", distance(values[inside], past[-1]), at_most=1e-8)

    large = measure(dim=1, cells=2**18, steps=STEPS, beta=BETA, method="stepping")
    note = f"{large['seconds']:.1f} s, {large['iterations'] / STEPS:.1f} iterations a step"
    report(
        "megabytes of the whole process, M = 262,144", large["megabytes"], at_most=1000, note=note
    )


def both_sides():
    """The most iterations of a first step, over orders, weights and step sizes."""
    for cells in (256, 4096, 65536):
        model, most = Model(cells, dim=1), 0
        for beta, left in [(1.05, 0.5), (1.05, 0.9), (1.5, 0.5), (1.5, 0.2), (1.95, 0.99)]:
            A = l1.riemann_liouville(model.V, beta, side="both", weights=(left, 1 - left))
            for step in (1e-4, 1e2):
                stats = model.solve(l1.TimeGrid([0, step]), operator=A, method="stepping")[2]
                most = max(most, stats.iterations)
        report(f"iterations on both sides, M = {cells:,}", most, at_most=25)


def modes():
    """The slowest mode of the spectral Laplacian, whose error must be that of P1."""

    def error(model, dim, s):
        def mode(x):
            return np.prod(np.sin(np.pi * x[:dim]), axis=0)

        decay = mittag_leffler(-((dim * np.pi**2) ** s) * 0.1**ALPHA, ALPHA)
        model.initial.interpolate(mode)
        A = l1.fractional_laplacian(model.V, s, bcs=model.bcs)
        grid = l1.TimeGrid.uniform(0.1, 400)
        with model.problem(grid, operator=A, scheme="bdf2", tolerance=1e-7) as problem:
            u = problem.solve(progress=False)
        return l2_error(u, lambda x: decay * mode(x)) / l2_error(u, 0.0)

    for name, dim, cells in (("square", 2, 32), ("cube", 3, 8)):
        models = Model(cells, dim), Model(2 * cells, dim)
        for s in (0.1, 0.5, 0.9):
            coarse, fine = (error(model, dim, s) for model in models)
            note = f"error {fine:.1e} with {2 * cells} cells a side"
            report(f"order in a {name}, s = {s}", np.log2(coarse / fine), at_least=1.8, note=note)


def two_sources(model, u, v, t):
    x = ufl.SpatialCoordinate(model.V.mesh)
    source = x[0] * ufl.sin(5 * t) + ufl.conditional(x[1] < 0.3, 1, 0) * ufl.exp(-t)
    return (l1.caputo(u, ALPHA) - source) * v * ufl.dx, {}


def counts():
    """What the spectral Laplacian costs on 16,641 dofs at the default tolerance."""
    model = Model(128)
    for s in (0.1, 0.5, 0.9):
        A = l1.fractional_laplacian(model.V, s, bcs=model.bcs)
        stats = model.solve(l1.TimeGrid.graded(1.0, 10, 3), operator=A, method="stepping")[2]
        note = f"{stats.iterations / 10:.1f} iterations, {stats.solves / 10:.0f} solves a step"
        report(
            f"factorizations, graded steps, s = {s}", stats.factorizations, at_most=35, note=note
        )
        A.destroy()
        A = l1.fractional_laplacian(model.V, s, bcs=model.bcs)
        for name, grid, rtol in (
            ("1,000 steps", 1000, None),
            ("rtol=1e-8", l1.TimeGrid.geometric(1e-4, 1.0, 40), 1e-8),
        ):
            stats = model.solve(grid, operator=A, rtol=rtol)[2]
            report(f"  sparse solves of the propagator, {name}", stats.solves, at_most=100)
        stats = everyday.solve(model, two_sources, 1000, operator=A)[2]
        report("  the same, 1,000 steps with two sources", stats.solves, at_most=100)
        A.destroy()


PARTS = {part.__name__: part for part in (dense_lu, both_sides, modes, counts)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
