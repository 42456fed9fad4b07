"""Ten times the unknowns with multigrid, and two ranks against one. Medians of three rounds."""

from itertools import product

import numpy as np
from report import measure, report


def compare(first, second):
    """The median ratios of time and memory, second to first, and the last pair of runs."""
    ratios = []
    for _ in range(3):
        a, b = measure(**first), measure(**second)
        # The memory of Python and the libraries would flatter the ratio.
        memory = (b["megabytes"] - b["imported"]) / (a["megabytes"] - a["imported"])
        ratios.append((b["seconds"] / a["seconds"], memory))
    return *np.median(ratios, axis=0), a, b


# The cube of 50,000 unknowns partly fits in the cache, which makes its pair the hardest.
for (dim, *sizes), (method, steps) in product(
    [(2, 256, 812), (3, 36, 79), (3, 46, 100)], [("stepping", 100), ("auto", 1000)]
):
    run = {"dim": dim, "steps": steps, "method": method, "multigrid": True}
    time, memory, small, large = compare(*(run | {"cells": cells} for cells in sizes))
    print(f"  {dim}D, {large['method']}, {steps} steps, {large['solver']}")
    note = f"{small['unknowns']:,} to {large['unknowns']:,}, {large['seconds']:.1f} s"
    report("time for 10 x the unknowns", time, at_most=14, note=note)
    report("memory for 10 x the unknowns", memory, at_most=11, note=f"{large['megabytes']:.0f} MB")

for dim, cells, method, steps in [
    (3, 64, "stepping", 100),
    (3, 64, "auto", 1000),
    (2, 256, "stepping", 3000),
    (2, 256, "auto", 10_000),
]:
    run = {"dim": dim, "cells": cells, "steps": steps, "method": method}
    time, _, one, two = compare(run, run | {"ranks": 2})
    name = f"{dim}D, {two['unknowns']:,} unknowns, {two['method']}"
    note = f"{one['seconds']:.2f} s and {two['seconds']:.2f} s, {two['solver']}"
    if dim == 3:
        report(f"{name}: 1 rank / 2", 1 / time, at_least=1.4, note=note)
    else:
        report(f"{name}: 2 ranks / 1", time, at_most=1.1, note=note)
    report("  relative difference in the norm", abs(two["norm"] / one["norm"] - 1), at_most=1e-10)
