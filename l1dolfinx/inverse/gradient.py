"""The derivative of a run's probes by its constants, its functions and its initial value."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.evolution import Evolution
from l1dolfinx.inverse.adjoint.adjoint import Adjoint
from l1dolfinx.inverse.controls import Control, checked_controls, evolution_for
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.output.reporting import Reporter
from l1dolfinx.problem import FractionalProblem, evolution_of
from l1dolfinx.runtime.collective import any_rank, require_agreement, together
from l1dolfinx.runtime.machine import threads_for
from l1dolfinx.runtime.owned import load
from l1dolfinx.temporal.modal.position import Substep

# An optimizer asks for the same gradient again and again, so each problem keeps its latest.
_LATEST: weakref.WeakKeyDictionary[Evolution, Adjoint] = weakref.WeakKeyDictionary()
_FAINT = 1e-30


def gradient(
    problem: FractionalProblem,
    controls: Sequence[fem.Constant | fem.Function],
    weights: Mapping[Probe, ArrayLike | Callable[[np.ndarray], ArrayLike]],
) -> list[Any]:
    """The derivative of the sum of weights times probe values, by one run and its adjoint.

    It is that of the discrete solution, with `rtol` for the substeps that the run has chosen. The
    run starts at step 0 from what `u` holds. Afterwards the probes hold its values, `u` holds the
    initial value again, and the problem is at step 0. Collective.

    Args:
        problem: Any problem, whatever steps it has taken.
        controls: Constants and functions in the form, an order, a kernel, a boundary condition or
            a probe, and `u` itself for the initial value.
        weights: For each probe, an array with a row per grid time, with or without time 0. For one
            point, a flat array will do. Or a function from the probe's `.values` to such an array:
            `lambda values: values - measured` gives the gradient of half the squared misfit.

    Returns:
        For each constant an array of its shape, and for each function a `fem.Function` of the
        partial derivatives by its dofs.

    Raises:
        ValueError: There is no derivative by a control, as for one that `update` reads or writes,
            or one that moves a jump.
    """
    evolution = evolution_of(problem)
    evolution.warn_if_advanced("gradient")
    scene = evolution.scene
    comm, steps = scene.comm, scene.grid.steps
    with together(comm):
        _require_probes(weights)
        recordings = [Recording.of(probe) for probe in weights]
        for k, (recording, given) in enumerate(zip(recordings, weights.values(), strict=True)):
            if not callable(given):
                _rows(given, (steps + 1, *recording.sensor.shape), k)
        Reporter(scene, list(weights), scene.model.tally)
    require_agreement(comm, weights=len(recordings))
    checked = checked_controls(scene.model, controls, weights)
    sensors = [recording.sensor for recording in recordings]

    def weigh(values: list[np.ndarray]) -> list[np.ndarray]:
        for recording, rows in zip(recordings, values, strict=True):
            recording.clear()
            recording.extend(scene.grid.times.tolist(), rows)
            Recording.rewind(recording.sensor.functions)  # the next run starts it afresh
        found = []
        for k, (given, rows) in enumerate(zip(weights.values(), values, strict=True)):
            with together(comm):
                found.append(_rows(given(rows.copy()) if callable(given) else given, rows.shape, k))
            if not np.allclose(first := comm.bcast(found[-1]), found[-1], rtol=1e-8, atol=0):
                first = None
            require_agreement(comm, weights=first is None)
            found[-1] = first
        return found

    problem.reset()
    evolution = evolution_for(problem, checked)
    # One that is cut short has sums under way, so only one that has finished is put back.
    adjoint = _LATEST.pop(evolution, None)
    if not all(comm.allgather(adjoint is not None and adjoint.serves(checked, sensors))):
        adjoint = Adjoint(evolution.scene.equation, checked, sensors)
    assert adjoint is not None
    try:
        with threads_for(evolution.scene.values.size):
            found = adjoint.run(evolution.scene, partial(_schedule, problem, checked), weigh)
    finally:
        problem.reset()
    _LATEST[evolution] = adjoint
    return [_result(control, values, comm) for control, values in zip(checked, found, strict=True)]


def _require_probes(weights: Any) -> None:
    if not isinstance(weights, Mapping) or not all(isinstance(key, Probe) for key in weights):
        raise TypeError("weights must map each Probe to its weights, as in {probe: array}")
    if not weights:
        raise ValueError("weights is empty; give at least one probe and its weights")


def _rows(given: Any, shape: tuple[int, ...], k: int) -> np.ndarray:
    """The weights of probe `k`, in the `shape` of its values."""
    try:
        if given is None or np.iscomplexobj(given):
            raise TypeError
        rows = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"the weights of probe {k} must be an array of real numbers, or a function that "
            f"returns one, not {type(given).__name__}"
        ) from None
    wide, given_wide = ([n for n in sizes[1:] if n != 1] for sizes in (shape, rows.shape))
    if not rows.ndim or len(rows) not in (shape[0], shape[0] - 1) or wide != given_wide:
        raise ValueError(
            f"the weights of probe {k} have the shape {rows.shape}, but its values have {shape}; "
            "give a row for each grid time, with or without time 0"
        )
    if not np.isfinite(rows).all():
        raise ValueError(
            f"the weights of probe {k} hold NaN or infinity; give 0 where a value does not count"
        )
    whole = np.zeros(shape)
    whole[shape[0] - len(rows) :] = rows.reshape(len(rows), *shape[1:])
    return whole


def _schedule(problem: FractionalProblem, controls: Sequence[Control]) -> Sequence[Substep]:
    """The substeps that the problem has been told to take, or else those that it chooses.

    It leaves u and the controls changed.
    """
    evolution = evolution_of(problem)
    scene = evolution.scene
    if scene.request.schedule is not None:
        return scene.request.schedule
    with ExitStack() as stack:
        stack.callback(problem.reset)
        stack.enter_context(scene.requesting(records=True))
        moved = scene.values.any()
        problem.solve(progress=False)
        if not any_rank(scene.comm, [moved or scene.values.any()])[0]:
            # Any substeps suit a solution that stays 0. Take those of one that is just above it.
            for control in controls:
                control.assign(np.where(control.values(), control.values(), _FAINT))
            problem.reset()
            problem.solve(progress=False)
        return evolution.method.schedule()


def _result(control: Control, values: np.ndarray, comm: Any) -> Any:
    if any_rank(comm, [not np.isfinite(values).all()])[0]:
        raise SolverError(
            f"the gradient by {control.name} is not finite: the form has no derivative at some "
            "state of this run, as a root has none at 0; add a small number under the root"
        )
    if not control.is_field:
        return values
    result = fem.Function(control.item.function_space, name=f"gradient by {control.item.name}")
    load(result, values)
    return result
