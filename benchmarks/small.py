"""Runs of 2,000 steps on 200 unknowns, against the first release. Medians of five.

That release comes from git. With an argument, this prints the seconds of the code on the path.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import everyday
from common.model import Model
from common.report import report

RELEASE, ROOT = "d7bbd56", Path(__file__).resolve().parents[1]
RUNS = {"with a probe": (everyday.plain, True), "Allen-Cahn": (everyday.allen_cahn, False)}


def seconds(source):
    command, environment = [sys.executable, __file__, "once"], os.environ | {"PYTHONPATH": source}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return np.array(json.loads(output.splitlines()[-1]))


if len(sys.argv) > 1:
    model = Model(199, dim=1)
    times = [
        min(everyday.solve(model, form, 2000, probe)[0] for _ in range(3))
        for form, probe in RUNS.values()
    ]
    print(json.dumps(times))
else:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "l1dolfinx"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rounds = np.array([(seconds(folder), seconds(str(ROOT))) for _ in range(5)])
    for name, (old, new) in zip(RUNS, rounds.transpose(2, 1, 0), strict=True):
        note = f"{np.median(new):.3f} s against {np.median(old):.3f} s"
        report(f"{RELEASE} / now, {name}", np.median(old / new), at_least=3, note=note)
