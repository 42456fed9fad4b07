"""Chosen steps against fixed grids, on Allen-Cahn with alpha = 0.7 from rough data.

First in 1D with a lumped mass, which pycaputo can solve too; that writes work.png. Then in 2D, at
four times over three decades. The best fixed grid is found on a coarse mesh, and run on the fine.
"""

import functools

import numpy as np
import ufl
from common import everyday
from common.model import Model, distance, stopwatch
from common.report import report
from matplotlib.figure import Figure

import l1dolfinx as l1

ALPHA, CELLS, TIMES = 0.7, 32, np.geomspace(0.01, 10, 4)


def lumped(model, u, v, t):
    vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    return (l1.caputo(u, ALPHA) + u**3 - u) * v * vertices + everyday.diffusion(u, v, 0.01), {}


def pycaputo_run(model, name, change):
    """Jannelli's controller, which keeps a measure of each step's change near `change`."""
    from pycaputo.controller import make_jannelli_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepAccepted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    inner = np.argsort(model.V.tabulate_dof_coordinates()[:, 0])[1:-1]
    size = inner.size
    matrix = 0.01 * CELLS**2 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(ALPHA),) * size,
        control=make_jannelli_controller(0.0, 1.0, dtmin=1e-9, chimin=change / 4, chimax=change),
        source=lambda t, y: matrix @ y + y - y**3,
        source_jac=lambda t, y: matrix + np.diag(1 - 3 * y**2),
        y0=(model.initial.x.array[inner],),
    )
    values, steps = np.zeros(size + 2), 0
    with stopwatch() as watch:
        for event in evolve(method, dtinit=1e-7):
            steps += 1
            if isinstance(event, StepAccepted):
                values[inner] = event.y
    return steps, watch.seconds, values


def work_and_precision():
    model, end = Model(CELLS, dim=1), l1.TimeGrid([0, 1])

    def ours(grid, **options):
        seconds, values, stats = everyday.solve(model, lumped, grid, **options)
        return stats.substeps or stats.steps, seconds, values

    reference, counts = ours(end, rtol=1e-11)[2], [10 * 3**k for k in range(7)]
    curves = {"rtol": [ours(end, rtol=10.0**-k) for k in range(2, 10)]}
    for scheme in ("l1", "bdf1", "l1-corrected", "bdf2"):
        curves[scheme] = [ours(count, scheme=scheme) for count in counts]
    curves["l1, graded"] = [ours(l1.TimeGrid.graded(1, n, alpha=ALPHA)) for n in counts]
    curves["pycaputo, adaptive"] = [
        pycaputo_run(model, "Trapezoidal", 2.0**-k) for k in range(3, 9)
    ]

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for (name, runs), marker in zip(curves.items(), "*osD^vx", strict=True):
        errors = [distance(run[2], reference) for run in runs]
        print(f"  {name:<20}{runs[-1][0]:>7} steps, {runs[-1][1]:6.2f} s, error {errors[-1]:.1e}")
        for k, panel in enumerate(panels):
            panel.loglog([run[k] for run in runs], errors, marker=marker, markersize=5, label=name)
    panels[0].set(xlabel="steps, rejected ones included", ylabel="relative error at t = 1")
    panels[1].set(xlabel="seconds, set-up included")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.suptitle(f"Allen-Cahn in 1D from rough data, α = {ALPHA}")
    figure.savefig("work.png", dpi=100)


def at_the_times(model, times, **options):
    """Seconds, the solution at each of TIMES, and the statistics."""
    form = functools.partial(everyday.allen_cahn, alpha=ALPHA)
    with stopwatch() as watch, everyday.build(model, form, l1.TimeGrid(times), **options) as run:
        wanted = {int(np.abs(np.asarray(times) - time).argmin()) for time in TIMES}
        values = [run.u.x.array.copy() for step in run.steps() if step.index in wanted]
    return watch.seconds, values, run.stats


def graded(steps, exponent):
    """A graded grid that holds TIMES. With exponent 1 it is uniform."""
    ends = (np.append(0, TIMES) / TIMES[-1]) ** (1 / exponent)
    pairs = zip(ends, ends[1:], np.ceil(steps * np.diff(ends) - 1e-6).astype(int), strict=False)
    parts = [np.linspace(a, b, count, endpoint=False) for a, b, count in pairs]
    return TIMES[-1] * np.concatenate([*parts, [1]]) ** exponent


def against_the_best_grid():
    def error(values, reference):
        return max(map(distance, values, reference))

    coarse, needed = Model(16), {}
    reference = at_the_times(coarse, [0, *TIMES], rtol=1e-9)[1]
    rivals = [("l1", 3), ("l1", 4), ("l1", 5), ("l1-corrected", 1), ("bdf2", 1)]
    for scheme, exponent in rivals:
        counts = (8000, 16_000) if exponent == 1 else (1000, 2000)
        first, second = (
            error(at_the_times(coarse, graded(n, exponent), scheme=scheme)[1], reference)
            for n in counts
        )
        needed[scheme, exponent] = counts[1] * (second / 1e-6) ** (1 / np.log2(first / second))
        print(f"  {scheme}, exponent {exponent}: about {needed[scheme, exponent]:,.0f} steps")
    (scheme, exponent), fine = min(needed, key=needed.get), Model(128)
    seconds, values, stats = at_the_times(fine, [0, *TIMES], rtol=1e-6)
    reference = at_the_times(fine, [0, *TIMES], rtol=1e-8)[1]
    report("substeps", stats.substeps, at_most=400, note=f"{seconds:.1f} s")
    report("  their error", error(values, reference), at_most=1e-6)
    grid = graded(int(round(needed[scheme, exponent], -3)), exponent)
    theirs, values, _ = at_the_times(fine, grid, scheme=scheme)
    note = (
        f"{theirs:.0f} s, {scheme}, {grid.size - 1:,} steps, error {error(values, reference):.1e}"
    )
    report("the best fixed grid / rtol, 16,641 unknowns", theirs / seconds, at_least=10, note=note)


if __name__ == "__main__":
    work_and_precision()
    against_the_best_grid()
