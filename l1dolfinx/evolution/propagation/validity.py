"""Whether a problem is linear with fixed matrices, and its data a few products g(t) f(x)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from l1dolfinx.equations.affine import TimedMatrix
from l1dolfinx.equations.equation import Equation
from l1dolfinx.evolution.method import GiveWay
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.factors import compile_factors
from l1dolfinx.forms.inputs import reads
from l1dolfinx.forms.separation import ONE
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import diagonal_of
from l1dolfinx.temporal.operation import Operation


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
class LinearRun:
    """A problem that the propagator can solve.

    Attributes:
        times: Where the data will be read, or a fair sample of that.
        edges: The Dirichlet data, on its dofs.
        ratios: Each mass matrix as a multiple of the first, if all are, in Caputo derivatives.
    """

    operations: tuple[Operation, ...]
    times: np.ndarray
    edges: Drive
    source: Drive
    ratios: list[float] | None


def require_valid(scene: Scene) -> LinearRun:
    """Raise `GiveWay` unless the propagator gives this problem's solution."""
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
    foreign = operator and operator.is_shell and operator.fractional is None
    if foreign and scene.request.rtol and model.t:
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
    return LinearRun(operations, times, edges, source, _mass_ratios(equation) if caputo else None)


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
