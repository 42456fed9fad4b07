"""Least squares: from the measurements of probes to the constants and functions of a problem."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from l1dolfinx.inverse.controls import Control, checked_controls
from l1dolfinx.inverse.fitting.constants import fit_constants
from l1dolfinx.inverse.fitting.fields import fit_fields
from l1dolfinx.inverse.fitting.measurements import FLOOR, checked_data
from l1dolfinx.inverse.fitting.penalty import Penalty
from l1dolfinx.inverse.fitting.ranges import ranges_of
from l1dolfinx.inverse.fitting.result import Fit
from l1dolfinx.inverse.fitting.runs import Overwritten, Runs
from l1dolfinx.inverse.fitting.uncertainty import Outcome
from l1dolfinx.output.probes import Probe
from l1dolfinx.output.progress import open_bar
from l1dolfinx.problem import FractionalProblem, evolution_of
from l1dolfinx.runtime.collective import require_agreement


def fit(
    problem: FractionalProblem,
    controls: Sequence[Any],
    data: Mapping[Probe, ArrayLike],
    *,
    sigma: Any = None,
    bounds: Sequence[Any] | None = None,
    regularization: ufl.Form | None = None,
    log: bool = False,
) -> Fit:
    r"""Adjust the controls until the probes match the data. Collective.

    It minimizes :math:`\tfrac12 \sum ((\text{model} - \text{data}) / \sigma)^2` plus the
    regularization. Every run starts from what `u` holds at the call. Afterwards the controls hold
    the optimum, the probes its curves and `u` the initial value, and the problem is at step 0. An
    error leaves the controls as they were.

    Args:
        problem: Its grid holds the times of the measurements.
        controls: Constants and functions in the form, an order, a kernel or a boundary condition,
            or `u` for the initial value. What they hold is the first guess.
        data: Maps each probe to its measurements: a row per grid time, with or without time 0, and
            NaN where there is none. For one point, a flat array will do.
        sigma: The standard deviation of the measurements: a number, an array like the data, or a
            dict with one of those for each probe. Without it, the standard errors take the size
            of the noise from the residuals.
        bounds: A pair (lower, upper) for each control, with None for no bound. Orders and the
            parameters of kernels stay in their ranges anyway.
        regularization: A UFL functional of the controls, such as a multiple of
            `inner(grad(k), grad(k)) * dx`.
        log: Fit the logarithms of the data, so that a tail counts as much as a peak. `sigma` is
            then that of the logarithm: a relative error.

    Returns:
        The values and their standard errors. A warning names each control that ends on a bound
        or that the data does not determine.
    """
    evolution = evolution_of(problem)
    evolution.warn_if_advanced("fit")
    scene = evolution.scene
    measured = checked_data(scene, data, sigma, log)
    checked = checked_controls(scene.model, controls, data)
    labels = scene.comm.bcast(_labels(checked, inspect.currentframe()))
    checked = [
        control if label == control.name else replace(control, name=f"controls[{k}] ({label})")
        for k, (control, label) in enumerate(zip(checked, labels, strict=True))
    ]
    lower, upper = map(np.concatenate, zip(*ranges_of(scene, checked, bounds), strict=True))
    require_agreement(scene.comm, regularization=regularization is None)
    runs = Runs(problem, checked, measured)
    penalty = None if regularization is None else Penalty(regularization, runs)
    try:
        with open_bar(None if runs.comm.rank == 0 else False, desc="fit", unit=" runs") as runs.bar:
            if any(control.is_field for control in checked):
                outcome = fit_fields(runs, (lower, upper), penalty)
            else:
                outcome = fit_constants(runs, (lower, upper), penalty, sigma is not None)
    except BaseException as error:
        runs.leave(runs.start)
        if isinstance(error, Overwritten):
            raise ValueError(*error.args) from None
        raise
    runs.leave(outcome.run.point, outcome.run.curves)
    result = Fit(runs, outcome, labels)
    for doubt in [*outcome.run.warnings, *_doubts(runs, outcome)]:
        warnings.warn(doubt, stacklevel=2)
    return result


def _labels(controls: Sequence[Control], frame: Any) -> list[str]:
    """A constant has no name in DOLFINx, so that of the caller's variable stands in."""
    caller = frame and frame.f_back
    variables = [*caller.f_locals.items(), *caller.f_globals.items()] if caller else []
    labels = []
    for control in controls:
        names = [getattr(control.item, "name", "f")]
        names += [name for name, value in variables if value is control.item]
        usable = [name for k, name in enumerate(names) if (k or name != "f") and name[:1] != "_"]
        labels.append(usable[0] if usable else control.name)
    return labels


def _doubts(runs: Runs, outcome: Outcome) -> Iterator[str]:
    """What the user must know before trusting the values. Collective."""
    if not outcome.success:
        failure = f". The last trial to fail said: {runs.failure}" if runs.failure else ""
        yield (
            f"the fit has not converged after {runs.count} runs, and the controls hold the best "
            f"values so far; call fit again to go on, or give bounds or a better guess{failure}"
        )
    parts = map(runs.split, (outcome.run.point, outcome.bounded, outcome.vague))
    for control, values, bounded, vague in zip(runs.controls, *parts, strict=True):
        count, unknown = (runs.comm.allreduce(int(flags.sum())) for flags in (bounded, vague))
        if count:
            place = f"{count} dofs" if control.is_field else f"{values[bounded][0]:.6g}"
            yield (
                f"{control.name} ends on a bound, at {place}, so the bound and not the data sets "
                "it, and standard errors mean little; widen the bound, or change the model"
            )
        if unknown and control.is_field:
            yield (
                f"{control.name} is not determined by the data: it has no effect, or the controls "
                "have more dofs than there are measurements; give a regularization, or more data"
            )
        elif unknown:
            yield (
                f"{control.name} is not determined by the data: it has no effect, or other "
                "controls can make up for it, to within the noise; hold one fixed, or add data"
                + ", or give sigma if the probes differ in size"
                * (len(runs.data) > 1)
            )
    for series, curve in zip(runs.data, outcome.run.curves, strict=True):
        if series.log and (low := np.sum(curve[series.present] < FLOOR * series.measured)):
            yield (
                f"with log=True, the model is below {FLOOR:g} times the data, or not positive, at "
                f"{low} measurements, which distorts the fit; put NaN in their place"
            )
