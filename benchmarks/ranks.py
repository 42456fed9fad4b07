"""Two ranks against one. Medians of three rounds."""

from common.report import compare, report

for dim, cells, method, steps, form in [
    (3, 64, "stepping", 100, ""),
    (3, 64, "auto", 1000, ""),
    (3, 62, "stepping", 20, "allen_cahn"),
    (2, 256, "stepping", 3000, ""),
    (2, 256, "auto", 10_000, ""),
]:
    run = {"dim": dim, "cells": cells, "steps": steps, "method": method, "form": form}
    time, _, one, two = compare(run, run | {"ranks": 2})
    name = f"{dim}D, {two['unknowns']:,} unknowns, {form or two['method']}"
    note = f"{one['seconds']:.2f} s and {two['seconds']:.2f} s, {two['solver']}"
    if dim == 3:
        report(f"{name}: 1 rank / 2", 1 / time, at_least=1.4, note=note)
    else:
        report(f"{name}: 2 ranks / 1", time, at_most=1.1, note=note)
    report("  relative difference in the norm", abs(two["norm"] / one["norm"] - 1), at_most=1e-10)
