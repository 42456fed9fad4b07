"""The error in time against the cost, for every scheme. Writes accuracy.png.

The error is relative to the norm of the initial data, at t = 1, against BDF2 with 100,000 steps.
"""

import numpy as np
from common.model import ALPHA, Model
from common.report import report
from matplotlib.figure import Figure

import l1dolfinx as l1

model = Model(64)
reference = model.solve(100_000, scheme="bdf2", tolerance=1e-12)[1]
SCHEMES = ["l1", "bdf1", "l1, graded", "l1-corrected", "bdf2"]


def run(name, steps):
    grid = l1.TimeGrid.graded(1.0, steps, alpha=ALPHA) if "graded" in name else steps
    seconds, values, _ = model.solve(grid, scheme=name.split(",")[0], method="stepping")
    return seconds, np.linalg.norm(values - reference) / np.linalg.norm(model.initial.x.array)


def steps_for(name, error):
    """The first count in a fine sequence from which on the error stays below the bound."""
    needed = None
    for steps in np.geomspace(16_000, 4, 73).astype(int).tolist():
        if run(name, steps)[1] > error:
            return needed
        needed = steps
    return needed


plain, corrected = steps_for("l1", 1e-6), steps_for("l1-corrected", 1e-6)
note = f"{plain:,} against {corrected:,}"
report("steps for an error of 1e-6, l1 / l1-corrected", plain / corrected, at_least=20, note=note)

figure = Figure(figsize=(9, 3.6), layout="constrained")
by_steps, by_time = figure.subplots(1, 2, sharey=True)
counts = [10 * 2**k for k in range(10)]
for name, marker in zip(SCHEMES, "osD^v", strict=True):
    seconds, errors = np.transpose([run(name, steps) for steps in counts])
    by_steps.loglog(counts, errors, marker=marker, markersize=4, label=name)
    by_time.loglog(seconds, errors, marker=marker, markersize=4)
by_steps.set(xlabel="steps", ylabel="error at t = 1")
by_time.set(xlabel="seconds of stepping, set-up included")
by_steps.legend(frameon=False)
figure.suptitle(f"α = {ALPHA}, discontinuous data, {model.unknowns:,} unknowns")
figure.savefig("accuracy.png", dpi=100)
