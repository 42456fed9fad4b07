"""A fit of three constants to 120 times on 401 dofs, against a loop around the first release.

The rival is what that release allows: SciPy's finite differences around 2,000 BDF2 steps, and
interpolation to the measured times. Each side compiles its forms before the clock starts. Its
error is the distance from the fit of the exact solution to the same data, in standard errors.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common.report import report
from dolfinx import fem, mesh
from scipy.optimize import least_squares

import l1dolfinx as l1

ROOT, RELEASE = Path(__file__).resolve().parents[1], "d7bbd56"
sys.path.append(str(ROOT / "tests" / "support"))
from column import GUESS, LENGTH, OUTLET, PULSE, TRUTH, Column, breakthrough  # noqa: E402

CELLS, TIMES = 200, 1.5 * np.arange(1, 121)
MEASURED = breakthrough(TIMES, *TRUTH) + np.random.default_rng(0).normal(0, 0.005, TIMES.size)


def with_fit(rtol):
    Column(TIMES[:2], CELLS, rtol=rtol).problem.solve()
    start = time.process_time()
    result = Column(TIMES, CELLS, rtol=rtol).fit(MEASURED)
    return time.process_time() - start, result.runs, list(result.values)


def by_hand():
    line = mesh.create_interval(MPI.COMM_WORLD, CELLS, [0, LENGTH])
    V = fem.functionspace(line, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    speed, dispersion, level = (fem.Constant(line, 0.0) for _ in range(3))
    inlet = fem.dirichletbc(level, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12), V)
    runs = []

    def update(t):
        level.value = float(t < PULSE)

    def residuals(values, steps=2000):
        alpha, speed.value, dispersion.value = values
        u.x.array[:] = 0
        F = (l1.caputo(u, alpha) + speed * u.dx(0)) * v * ufl.dx
        F += dispersion * u.dx(0) * v.dx(0) * ufl.dx
        grid, outlet = l1.TimeGrid.uniform(TIMES[-1], steps), l1.Probe(u, [OUTLET])
        with l1.FractionalProblem(F, u, grid, bcs=[inlet], update=update, scheme="bdf2") as problem:
            problem.solve(probes=[outlet])
        runs.append(values)
        return np.interp(TIMES, outlet.times, outlet.values[:, 0]) - MEASURED

    residuals(GUESS, steps=10)
    start = time.process_time()
    result = least_squares(residuals, GUESS, bounds=(0, [1, np.inf, np.inf]), x_scale=GUESS)
    return time.process_time() - start, len(runs) - 1, list(result.x)


def measure(package, side):
    """The fastest of three, each in a process that imports the package from this folder."""
    command, environment = [sys.executable, __file__, side], os.environ | {"PYTHONPATH": package}
    outputs = (subprocess.check_output(command, env=environment) for _ in range(3))
    return min(json.loads(output.splitlines()[-1]) for output in outputs)


def main():
    exact = least_squares(lambda p: breakthrough(TIMES, *p) - MEASURED, TRUTH, diff_step=1e-5)
    variance = 2 * exact.cost / (TIMES.size - 3)
    errors = np.sqrt(variance * np.linalg.inv(exact.jac.T @ exact.jac).diagonal())
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "l1dolfinx"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        rival, runs, values = measure(folder, "by_hand")
    allowed = np.abs((values - exact.x) / errors).max()
    report("2,000 BDF2 steps: seconds", rival, note=f"{runs} runs")
    report("2,000 BDF2 steps: standard errors off", allowed)
    for rtol, target in (1e-3, 5), (1e-6, None):
        seconds, runs, values = measure(str(ROOT), str(rtol))
        off = np.abs((values - exact.x) / errors).max()
        report(f"rtol={rtol:g}: standard errors off", off, at_most=float(f"{allowed:.3g}"))
        note = f"{seconds:.2f} s, {runs} runs"
        report(f"rtol={rtol:g}: times faster", rival / seconds, at_least=target, note=note)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        # An installed copy must not stand in for the one that is to be timed.
        assert Path(l1.__file__).is_relative_to(os.environ["PYTHONPATH"]), l1.__file__
        print(json.dumps(by_hand() if sys.argv[1] == "by_hand" else with_fit(float(sys.argv[1]))))
