"""Nonlinear forms, coefficients and boundary data in time, two materials, and kernels.

The nonlinear floor is one assembly of the residual and one substitution a step. Medians of three.
"""

import numpy as np
import ufl
from common import everyday
from common.everyday import diffusion, solve
from common.model import Model, distance
from common.report import report
from common.rivals import Floor
from dolfinx import fem

import l1dolfinx as l1


def ratio(floor, form, steps, **options):
    """Our time over the floor's, which is measured half before and half after."""
    solve(model, form, 3, **options)  # compiles
    ratios = []
    for _ in range(3):
        before = floor(form, steps // 2)
        seconds, values, stats = solve(model, form, steps, **options)
        ratios.append(seconds / (before + floor(form, steps // 2)))
    note = f"{seconds:.2f} s, {stats.method}, {stats.solves} solves, {stats.factorizations} factors"
    return float(np.median(ratios)), values, note


def linear_floor(form, steps):
    return bare.seconds(steps)


def nonlinear_floor(form, steps):
    return bare.seconds(steps, product=False) + everyday.residual_seconds(model, form, steps)


def with_term(term):
    return lambda model, u, v, t: (term(u) * v * ufl.dx + diffusion(u, v), {})


model = Model(128)
bare, x = Floor(model), ufl.SpatialCoordinate(model.V.mesh)
print(f"  {model.unknowns:,} unknowns")
for name, form, floor, steps, limit in [
    ("Allen-Cahn / nonlinear floor", everyday.allen_cahn, nonlinear_floor, 400, 2.5),
    ("k(u) = 1 + u^2 / nonlinear floor", everyday.conductivity, nonlinear_floor, 400, 2.5),
    ("k(t) = 2 + sin 3t / floor", everyday.timed, linear_floor, 1000, 4),
]:
    value, values, note = ratio(floor, form, steps)
    report(name, value, at_most=limit, note=note)
    exact = everyday.by_hand(model, form, steps)
    report("  distance from a plain loop", distance(values, exact), at_most=1e-10)

cells = fem.Function(fem.functionspace(model.V.mesh, ("DG", 0)))
cells.interpolate(lambda x: np.where(x[1] < 0.5, 0.4, 0.8))
many = cells.copy()
many.interpolate(lambda x: 0.4 + 0.4 * x[1] * x[0])
for name, order in [("smooth", 0.4 + 0.4 * x[1]), ("two values", cells), ("one per cell", many)]:
    form = with_term(lambda u, order=order: l1.caputo(u, order))
    value, _, note = ratio(nonlinear_floor, form, 400, method="stepping")
    report(f"an order in space, {name} / nonlinear floor", value, at_most=2, note=note)

KERNELS = {
    "tempered": l1.kernels.tempered(0.5, 3.0),
    "truncated": l1.kernels.truncated(0.5, 3.0),
    "distributed": l1.kernels.distributed(lambda alpha: 6 * alpha * (1 - alpha)),
    "exponentials": l1.kernels.exponentials([0.1, 3, 100], [1, 5, 30]),
    "from_function": l1.kernels.from_function(lambda t: np.exp(-np.sqrt(t)) / np.sqrt(t)),
}
for name, kernel in KERNELS.items():
    form = with_term(lambda u, kernel=kernel: l1.caputo(u, kernel=kernel))

    def power_law(form, steps):
        return solve(model, everyday.plain, 2 * steps, method="stepping")[0] / 2

    value, _, note = ratio(power_law, form, 2000, method="stepping")
    report(f"{name} / power law, stepping", value, at_most=1.3, note=note)

model = Model(256)
bare = Floor(model)
print(f"  {model.unknowns:,} unknowns, 10,000 steps")
for name, form, least in [
    ("floor / an inlet and a probe", everyday.inlet, 25),
    ("floor / two materials", everyday.two_materials, 15),
]:
    value, values, note = ratio(lambda _, n: 10 * bare.seconds(n // 10), form, 10_000, probe=True)
    report(name, 1 / value, at_least=least, note=note)
    stepped = solve(model, form, 10_000, method="stepping")[1]
    report("  distance from stepping", distance(values, stepped), at_most=1e-10)
