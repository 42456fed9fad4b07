"""The peak memory of a history over a whole run, in vectors, as tracemalloc sees it."""

import tracemalloc

import numpy as np
from common.report import report

import l1dolfinx as l1

for steps, length, limit, orders in [
    (10**4, 66_049, 64, (0.01, 0.5, 0.999)),
    (10**6, 8192, 96, (0.999,)),
]:
    for alpha in orders:
        grid, values = l1.TimeGrid.uniform(1.0, steps), np.ones(length)
        tracemalloc.start()
        history = l1.L1History(alpha, values, grid)
        for _ in range(steps):
            np.divide(history.sum(), history.leading + 1, out=values)
            history.append(values)
        peak = tracemalloc.get_traced_memory()[1] / values.nbytes
        tracemalloc.stop()
        report(f"vectors, N = {steps:,}, alpha = {alpha}", peak, at_most=limit)
