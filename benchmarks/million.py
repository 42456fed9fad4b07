"""A million unknowns for 10,000 steps, by `solve()` and by stepping. Takes 15 minutes."""

from common.report import measure, report

norms = []
for method in ("auto", "stepping"):
    run = measure(cells=1000, steps=10_000, method=method)
    note = f"{run['megabytes']:.0f} MB, {run['solves']} solves, {run['solver']}"
    report(f"seconds, {run['unknowns']:,} unknowns, {run['method']}", run["seconds"], note=note)
    norms.append(run["norm"])
report("relative difference in the norm", abs(norms[0] / norms[1] - 1), at_most=1e-10)
