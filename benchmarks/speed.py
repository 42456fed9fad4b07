"""Stepping and `solve()` against the floor, on the 256 x 256 square. Writes speed.png."""

import numpy as np
from common.model import Model, distance, stopwatch
from common.report import report
from common.rivals import Floor
from matplotlib.figure import Figure

model = Model(256)
floor, rows = Floor(model), {}
print(f"  {model.unknowns:,} unknowns; the floor uses {floor.name}")
for steps in (100, 300, 1000, 3000, 10_000):
    rounds = []
    for _ in range(3):
        # Half of the floor before and half after, so that a drifting machine favours neither.
        before = floor.seconds(steps // 2)
        stepping, stepped, _ = model.solve(steps, method="stepping")
        solving, solved, stats = model.solve(steps)
        rounds.append((before + floor.seconds(steps // 2), stepping, solving))
    rows[steps] = bare, stepping, solving = np.median(rounds, axis=0)
    ratios = np.median(np.array(rounds) / np.array(rounds)[:, :1], axis=0)
    if steps >= 3000:
        note = f"{stepping:.2f} s against {bare:.2f} s"
        report(f"stepping / floor, N = {steps:,}", ratios[1], at_most=1.35, note=note)
report("floor / solve(), N = 10,000", 1 / ratios[2], at_least=25, note=f"{solving:.2f} s")
report("its solves", stats.solves, at_most=100, note=f"{stats.method}, {stats.solver}")
report("its distance from stepping", distance(solved, stepped), at_most=1e-10)
report("time for 10 x the steps, stepping", rows[10_000][1] / rows[1000][1], at_most=11)
report("time for 10 x the steps, solve()", rows[10_000][2] / rows[1000][2], at_most=11)

attended = []
for _ in range(3):
    before = floor.seconds(1500)
    with stopwatch() as watch, model.problem(3000) as problem:
        for _ in problem.steps():
            pass
    attended.append(watch.seconds / (before + floor.seconds(1500)))
report("a loop over steps() / floor, N = 3,000", np.median(attended))

figure = Figure(figsize=(5.5, 3.6), layout="constrained")
axes = figure.subplots()
labels = ("floor: N products and back-substitutions", 'method="stepping"', "solve()")
for seconds, label, style in zip(
    np.transpose(list(rows.values())), labels, ("k--", "o-", "s-"), strict=True
):
    axes.loglog(list(rows), seconds, style, label=label)
axes.set(xlabel="steps N", ylabel="seconds, set-up included", title="66,049 unknowns, one core")
axes.legend(frameon=False)
figure.savefig("speed.png", dpi=110)
