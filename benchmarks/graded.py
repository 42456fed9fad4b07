"""Stepping on a graded grid of 1,000 steps, against the best way to factorize at each step."""

from common.model import ALPHA, Model, distance, stopwatch
from common.report import report
from common.rivals import direct_solvers, refactorizing_loop

import l1dolfinx as l1


def timed(steps, options):
    with stopwatch() as watch:
        values = refactorizing_loop(model, l1.TimeGrid.graded(1.0, steps, alpha=ALPHA), options)
    return watch.seconds, values


model, grid, solvers = Model(256), l1.TimeGrid.graded(1.0, 1000, alpha=ALPHA), direct_solvers()
best = min(solvers, key=lambda name: timed(30, solvers[name])[0])
theirs, reference = timed(grid.steps, solvers[best])
print(f"  factorizing at each step with {best} takes {theirs:.1f} s")
for name, method in (("stepping", "stepping"), ("solve()", "auto")):
    seconds, values, stats = model.solve(grid, method=method)
    note = f"{seconds:.1f} s, {stats.factorizations} factorizations"
    report(f"that / {name}", theirs / seconds, at_least=5, note=note)
    report("  distance between the answers", distance(values, reference), at_most=1e-10)
