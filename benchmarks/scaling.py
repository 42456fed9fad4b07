"""Ten times the unknowns with multigrid. Medians of three rounds."""

from itertools import product

from common.report import compare, report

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
