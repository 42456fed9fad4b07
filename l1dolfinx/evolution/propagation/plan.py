"""Whether the propagator is valid and pays, and with which shifts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from l1dolfinx.algebra.choice import choose
from l1dolfinx.equations.affine import TimedMatrix
from l1dolfinx.equations.equation import Equation
from l1dolfinx.evolution.method import GiveWay
from l1dolfinx.evolution.propagation.small.power import Power
from l1dolfinx.evolution.propagation.symbols import symbols_of
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.factors import compile_factors
from l1dolfinx.forms.inputs import reads
from l1dolfinx.forms.separation import ONE
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.machine import available_memory, ranks_on_node
from l1dolfinx.runtime.petsc import diagonal_of
from l1dolfinx.temporal.grid import shortest_step
from l1dolfinx.temporal.operation import Operation

_MOST_VECTORS = 600
_DECADES_PER_SHIFT = 3.2
# Many digits at a time t take frequencies well above 1 / t. This saves up to half of the vectors.
_ABOVE = 3.5


@dataclass(frozen=True)
class Drive:
    """Data that is a sum of products g_k(t) rows[k].

    Attributes:
        signals: From a time, or an array of them, to the g_k.
        steady: Which of them do not depend on the time.
    """

    rows: np.ndarray
    signals: Any
    steady: np.ndarray


@dataclass(frozen=True)
class Plan:
    """How to build the basis.

    Attributes:
        times: Where the data will be read, or a fair sample of that.
        edges: The Dirichlet data, on its dofs.
        ratios: Each mass matrix as a multiple of the first, if all are, in Caputo derivatives.
        frequencies: The lowest and the highest that matter.
        symbols: From frequencies to the factor of each mass matrix there.
        centres: The frequency of each matrix to solve with.
        shifts: For each of those, the factor of each mass matrix.
        power: A fractional Laplacian that brings its own matrices to solve with.
        expected_size: About how many vectors will be needed.
        capacity: The number of vectors at which to give up.
        runs: How many runs of the small system would cost as much as stepping.
    """

    operations: tuple[Operation, ...]
    times: np.ndarray
    edges: Drive
    source: Drive
    ratios: list[float] | None
    frequencies: tuple[float, float] = (0.0, 0.0)
    symbols: Any = None
    centres: Any = None
    shifts: Any = None
    power: Power | None = None
    expected_size: int = 0
    capacity: int = 0
    runs: float = 0.0


def require_valid(scene: Scene) -> Plan:
    """The start of a plan if the propagator gives this problem's solution, or raise `GiveWay`."""
    equation, model, affine = scene.equation, scene.model, scene.equation.affine
    if not scene.roots.is_linear:
        raise GiveWay(_why_not_linear(scene))
    if model.update:
        raise GiveWay("an update callback may change any data at any step")
    operations = scene.first_operations()
    if any(operation.kind == "wave" for operation in operations):
        raise GiveWay("orders above 1 give waves, which no small basis holds")
    if any(operation.field is not None for operation in operations):
        raise GiveWay("an order varies smoothly, in time, or under a gradient")
    kernels = [term.law.kernel for term in model.structure.terms if term.law.kernel]
    if any(reads(model.t, *kernel.parameters) for kernel in kernels):
        raise GiveWay("a parameter of a kernel depends on the time t")
    if affine.is_timed:
        raise GiveWay("a coefficient of the unknown depends on the time t")
    times, operator = _data_times(scene), model.operator
    if (
        operator
        and scene.request.rtol
        and operator.fractional is None
        and operator.is_shell
        and model.t
    ):
        raise GiveWay("a shell operator may depend on the time t between the grid times")
    if operator and operator.follows(model.t, times, equation.vectors):
        raise GiveWay("the operator depends on the time t")
    equation.refresh()
    edges, source = _edges(scene, times), _source(scene, times)
    if not (operator and operator.is_shell):
        sizes = sum(diagonal(equation, matrix) for matrix in (affine.stiffness, *affine.masses))
        sizes = sizes + diagonal(equation, operator and operator.matrix)
        if any_rank(scene.comm, [bool(np.delete(sizes == 0, model.boundary.dofs).any())])[0]:
            raise GiveWay(
                "the matrix has zeros on its diagonal, and a saddle point does not project stably"
            )
    caputo = all(operation.kind == "caputo" for operation in operations)
    return Plan(operations, times, edges, source, _mass_ratios(equation) if caputo else None)


def make_plan(scene: Scene, compete: bool) -> Plan:
    """Plan the propagator. If it must `compete` with stepping and loses, raise `GiveWay`."""
    plan, equation, grid = require_valid(scene), scene.equation, scene.grid
    # Ranks could round differently, and must agree on every count.
    s, decades = scene.comm.bcast(_frequencies(scene, plan))
    count = max(1, math.ceil(decades[-1] / _DECADES_PER_SHIFT))
    if equation.linear_solver.was_set_by_hand:
        count = 1  # such a KSP cannot be copied for further shifts
    middles = np.exp(np.interp(decades[-1] * (np.arange(count) + 0.5) / count, decades, np.log(s)))
    middles *= _ABOVE
    symbols = symbols_of(scene, plan.operations, apart=plan.ratios is None)
    shifts = scene.comm.bcast(symbols(middles))

    chains = max(1, len(plan.source.rows) + int(np.sum(~plan.edges.steady)))
    per_chain = count * -math.log10(scene.request.tolerance) * 10 ** (decades[-1] / count / 5)
    if plan.ratios is None:
        per_chain *= 1.8  # the shifts cannot share their vectors as well
    if power := Power.of(equation):
        per_chain = 4 * -math.log10(scene.request.tolerance) + len(power.constants)
    solves = scene.comm.bcast(max(4, round(per_chain * chains)))
    # Room for the basis beside the other ranks', and for a few copies of the trajectory.
    bytes_each = 8 * (equation.vectors.size + 5 * grid.steps) * ranks_on_node()
    room = scene.comm.allreduce(min(available_memory() / 2 / bytes_each, _MOST_VECTORS), op=MPI.MIN)
    size, least = solves * equation.fields.count, 2 * equation.fields.count
    plan = replace(plan, frequencies=(s[0], s[-1]), centres=middles, shifts=shifts)
    plan = replace(plan, symbols=symbols, power=power, expected_size=size)
    plan = replace(plan, runs=scene.comm.bcast(_affordable_runs(scene, plan, solves)))
    # A single step around a fractional Laplacian takes more solves than the whole basis.
    if not compete or (power and 2 * size < room):
        return replace(plan, capacity=max(least, int(room)), runs=math.inf if power else plan.runs)
    steps = _stepping_solves(scene)
    if size > room or steps < 3 * solves or plan.runs < _expected_runs(scene, plan):
        raise GiveWay("stepping is expected to be cheaper")
    most = min(room, equation.fields.count * steps, 6 * size)
    return replace(plan, capacity=max(least, int(most)))


def diagonal(equation: Equation, matrix: Any) -> np.ndarray:
    """The sizes of the diagonal entries of a matrix. None counts as zero."""
    if matrix is None:
        return np.zeros(equation.vectors.size)
    stored = matrix.summands()[0][1] if isinstance(matrix, TimedMatrix) else matrix
    return np.asarray(np.abs(diagonal_of(stored)))


def _why_not_linear(scene: Scene) -> str:
    structure = scene.model.structure
    if structure.is_linear:
        return "bounds, or a type of SNES, make the problem nonlinear"
    if all(structure.on_unknown):
        return "the form is nonlinear"
    return "the operand or the order of a memory term is nonlinear, known data, or may change"


def _data_times(scene: Scene) -> np.ndarray:
    times = scene.grid.times
    if scene.request.rtol is None:
        return times
    # Substeps lie between the stops, and most densely after the start.
    ends = np.union1d(times, scene.stops().events)
    between = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(0, 1, 2 + 500 // ends.size)
    return np.union1d(np.union1d(between, ends), np.geomspace(1e-3 * ends[1], ends[-1], 100))


def _edges(scene: Scene, times: np.ndarray) -> Drive:
    t = scene.model.t
    scene.equation.boundary_values()
    if (separated := scene.model.boundary.separate(t, times)) is None:
        raise GiveWay(
            "the Dirichlet data is not a sum of products g(t) * f(x) without cancellation"
        )
    factors, rows = separated
    weights = compile_factors(factors, t)
    if operator := scene.model.operator:
        largest = np.abs(weights(times)).max(axis=1) @ np.abs(rows)
        operator.require_boundary(scene.model.boundary.dofs, largest)
    return Drive(rows, weights, np.arange(len(factors)) == 0)


def _source(scene: Scene, times: np.ndarray) -> Drive:
    source = scene.equation.affine.source
    if source is None:
        return Drive(np.empty((0, scene.values.size)), compile_factors([], None), np.empty(0, bool))
    if source.factors is None:
        raise GiveWay("the source is not written as a sum of products g(t) * f(x)")
    if not source.factors_agree():
        raise GiveWay("a constant in the source differs between ranks")
    if not source.separates(times):
        raise GiveWay("the products g(t) * f(x) in the source cancel or overflow")
    steady = np.array([factor == ONE for factor in source.factors], dtype=bool)
    return Drive(source.loads(), source.weights, steady)


def _frequencies(scene: Scene, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Those that matter, and by how many decades the step's matrix has changed at each."""
    equation, grid, affine = scene.equation, scene.grid, scene.equation.affine
    highest = 1.2 / shortest_step(grid)
    if scene.request.rtol is not None:
        stops = np.diff(np.union1d(grid.times, scene.stops().events))
        highest = 10 / stops[stops > 1e-12 * grid.times[1:].min()].min()
    s = np.geomspace(1 / grid.T, highest, 25)
    symbols = np.abs([operation.symbol(s, grid.T) for operation in plan.operations])
    masses = np.array([diagonal(equation, mass) for mass in affine.masses])
    caputo = np.array([operation.kind == "caputo" for operation in plan.operations])
    if affine.stiffness and not scene.model.operator and caputo.all():
        # Steps too short even for the stiffest mode need no shift.
        some = slice(None, None, 1 + masses.shape[1] // 50_000)
        weighed, stiffness = symbols.T @ masses[:, some], diagonal(equation, affine.stiffness)[some]
        matters = any_rank(scene.comm, ((4 * stiffness > weighed) & (weighed > 0)).any(axis=1))
        kept = slice(max(2, min(s.size, sum(matters) + 1)))
        s, symbols = s[kept], symbols[:, kept]
    sizes = scene.comm.allreduce(masses.sum(axis=1))[:, None] * symbols
    balance = np.log10(sizes[caputo].sum(axis=0) + 1e-300) - np.log10(
        sizes[~caputo].sum(axis=0) + 1e-300
    )
    return s, np.concatenate([[0], np.cumsum(np.abs(np.diff(balance)) + 1e-9)])


def _stepping_solves(scene: Scene) -> int:
    if (rtol := scene.request.rtol) is None:
        return scene.grid.steps
    return int(3 * (scene.grid.steps + 30 * rtol ** (-1 / 6)))


def _affordable_runs(scene: Scene, plan: Plan, solves: int) -> float:
    """How many runs of the small system cost as much as stepping, once the basis is paid for."""
    work, size, steps = scene.model.settings.work, plan.expected_size, _stepping_solves(scene)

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
        if not plan.ratios:
            # Each step weighs the terms in its own way, and only its residual shows what it needs.
            solves, size = 4 * solves, 4 * size
        stepping, small_step = seconds(5 * steps, True) + 1e-4 * steps, 1e-5 + 1e-8 * size**2
    shifts = len(plan.shifts)
    return (stepping - shifts * seconds(solves // shifts, False)) / (steps * small_step)


def _expected_runs(scene: Scene, plan: Plan) -> int:
    if scene.request.rtol is None:
        return 4 if scene.grid.is_uniform or plan.ratios else 20
    if any(item.is_power_law and item.order != 1 for item in plan.operations):
        return 1
    # Without a long memory, advection soon leaves a tail that is lost in rounding.
    scene.equation.set_matrix(plan.shifts[0].tolist())
    return 1 if scene.equation.system.symmetric else 4


def _mass_ratios(equation: Equation) -> list[float] | None:
    comm, ratios = equation.comm, [1.0]
    probe = np.abs(equation.fields.noise)
    first, *others = products = np.zeros((len(equation.affine.masses), probe.size))
    for mass, product in zip(equation.affine.masses if others else (), products, strict=False):
        equation.affine.add_product(mass, probe, product)
    for other in others:
        with np.errstate(all="ignore"):
            ratios.append(float(comm.allreduce(other @ first) / comm.allreduce(first @ first)))
            # Row by row, so that a weakly scaled component cannot hide.
            close = np.allclose(other, ratios[-1] * first, rtol=1e-12, atol=0)
        if not comm.allreduce(close, op=MPI.LAND):
            return None
    return ratios
