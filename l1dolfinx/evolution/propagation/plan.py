"""With which shifts to build a basis, and whether that pays."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from l1dolfinx.algebra.choice import choose
from l1dolfinx.evolution.method import GiveWay
from l1dolfinx.evolution.propagation.frequencies import Symbols, frequencies_of, symbols_of
from l1dolfinx.evolution.propagation.small.power import Power
from l1dolfinx.evolution.propagation.validity import LinearRun, require_valid
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.machine import available_memory, ranks_on_node

_MOST_VECTORS = 600
_DECADES_PER_SHIFT = 3.2
# Many digits at a time t take frequencies well above 1 / t. This saves up to half of the vectors.
_ABOVE = 3.5


@dataclass(frozen=True)
class Plan(LinearRun):
    """How to build the basis.

    Attributes:
        frequencies: The lowest and the highest that matter.
        symbols: From frequencies to the factor of each mass matrix there.
        centres: The frequency of each matrix to solve with.
        shifts: For each of those, the factor of each mass matrix.
        power: A fractional Laplacian that brings its own matrices to solve with.
        expected_size: About how many vectors will be needed.
        capacity: The number of vectors at which to give up.
        runs: How many runs of the small system would cost as much as stepping.
    """

    frequencies: tuple[float, float]
    symbols: Symbols
    centres: np.ndarray
    shifts: np.ndarray
    power: Power | None
    expected_size: int
    capacity: int
    runs: float


def make_plan(scene: Scene, compete: bool) -> Plan:
    """Plan the propagator. If it must `compete` with stepping and loses, raise `GiveWay`."""
    run, equation, comm = require_valid(scene), scene.equation, scene.comm
    # Ranks could round differently, and must agree on every count.
    s, decades = comm.bcast(frequencies_of(scene, run.operations))
    count = max(1, math.ceil(decades[-1] / _DECADES_PER_SHIFT))
    if equation.linear_solver.was_set_by_hand:
        count = 1  # such a KSP cannot be copied for further shifts
    middles = decades[-1] * (np.arange(count) + 0.5) / count
    centres = _ABOVE * np.exp(np.interp(middles, decades, np.log(s)))
    symbols = symbols_of(scene, run.operations, apart=run.ratios is None)
    shifts, power = comm.bcast(symbols(centres)), Power.of(equation)
    solves = comm.bcast(_expected_solves(scene, run, power, count, decades[-1]))
    size, capacity = solves * equation.fields.count, _room(scene)
    runs = comm.bcast(_affordable_runs(scene, run, count, solves))
    # A single step around a fractional Laplacian takes more solves than the whole basis.
    if compete and not (power and 2 * size < capacity):
        steps = _stepping_solves(scene)
        if size > capacity or steps < 3 * solves or runs < _expected_runs(scene, run, shifts):
            raise GiveWay("stepping is expected to be cheaper")
        capacity = min(capacity, equation.fields.count * steps, 6 * size)
    elif power:
        runs = math.inf
    return Plan(
        **vars(run),
        frequencies=(s[0], s[-1]),
        symbols=symbols,
        centres=centres,
        shifts=shifts,
        power=power,
        expected_size=size,
        capacity=max(2 * equation.fields.count, int(capacity)),
        runs=runs,
    )


def _expected_solves(
    scene: Scene, run: LinearRun, power: Power | None, shifts: int, decades: float
) -> int:
    digits = -math.log10(scene.request.tolerance)
    per_chain = shifts * digits * 10 ** (decades / shifts / 5)
    if power:
        per_chain = 4 * digits + len(power.constants)
    elif run.ratios is None:
        per_chain *= 1.8  # the shifts cannot share their vectors as well
    chains = max(1, len(run.source.rows) + int(np.sum(~run.edges.steady)))
    return max(4, round(per_chain * chains))


def _room(scene: Scene) -> float:
    """The vectors that fit beside the other ranks', with a few copies of the trajectory."""
    bytes_each = 8 * (scene.values.size + 5 * scene.grid.steps) * ranks_on_node()
    most = min(available_memory() / 2 / bytes_each, _MOST_VECTORS)
    return float(scene.comm.allreduce(most, op=MPI.MIN))


def _stepping_solves(scene: Scene) -> int:
    if (rtol := scene.request.rtol) is None:
        return scene.grid.steps
    return int(3 * (scene.grid.steps + 30 * rtol ** (-1 / 6)))


def _affordable_runs(scene: Scene, run: LinearRun, shifts: int, solves: int) -> float:
    """How many runs of the small system cost as much as stepping, once the basis is paid for."""
    work, steps = scene.model.settings.work, _stepping_solves(scene)
    size = solves * scene.equation.fields.count

    def seconds(solves: int, warm: bool) -> float:
        choice = choose(work, solves, warm=warm, symmetric=True, positive=True)
        return choice.seconds(solves, warm)

    # A changing step costs some five solves, and each step about 100 microseconds of Python.
    stepping, small_step = seconds(steps, True) + 1e-4 * steps, 2e-7 * size
    if scene.request.rtol is not None:
        # Choosing substeps is half of the work on a small mesh, and no less in a small basis.
        stepping += steps * (2e-4 + 6e-8 * work.unknowns / work.ranks) - 1e-3 * solves
        small_step = 1.5e-4 + 1e-10 * size**3
    elif not scene.grid.is_uniform:
        if not run.ratios:
            # Each step weighs the terms in its own way, and only its residual shows what it needs.
            solves, size = 4 * solves, 4 * size
        stepping, small_step = seconds(5 * steps, True) + 1e-4 * steps, 1e-5 + 1e-8 * size**2
    return (stepping - shifts * seconds(solves // shifts, False)) / (steps * small_step)


def _expected_runs(scene: Scene, run: LinearRun, shifts: np.ndarray) -> int:
    if scene.request.rtol is None:
        return 4 if scene.grid.is_uniform or run.ratios else 20
    if any(item.is_power_law and item.order != 1 for item in run.operations):
        return 1
    # Without a long memory, advection soon leaves a tail that is lost in rounding.
    scene.equation.set_matrix(shifts[0].tolist())
    return 1 if scene.equation.system.symmetric else 4
