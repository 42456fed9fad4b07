"""Printing a figure beside its target, and measuring in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np


def report(name, value, *, at_most=None, at_least=None, note=""):
    verdict = ""
    if at_most is not None:
        verdict = f"{'ok' if value <= at_most else 'MISSED'} (at most {at_most:g})"
    if at_least is not None:
        verdict = f"{'ok' if value >= at_least else 'MISSED'} (at least {at_least:g})"
    print(f"  {name:<52}{value:>10.3g}  {verdict:<22}{note}", flush=True)


def measure(ranks=1, **arguments):
    """Seconds, peak megabytes and counts of one solve; see single.py."""
    command = [sys.executable, "-m", "common.single", json.dumps(arguments)]
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    folder = Path(__file__).resolve().parents[1]
    output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def compare(first, second):
    """The median ratios of time and memory, second to first, and the last pair of runs."""
    ratios = []
    for _ in range(3):
        a, b = measure(**first), measure(**second)
        # The memory of Python and the libraries would flatter the ratio.
        memory = (b["megabytes"] - b["imported"]) / (a["megabytes"] - a["imported"])
        ratios.append((b["seconds"] / a["seconds"], memory))
    return *np.median(ratios, axis=0), a, b
