"""The search for constants: SciPy's trust region, in rounds that each keep their substeps."""

from __future__ import annotations

import numpy as np

from l1dolfinx.inverse.fitting.descent import Descent
from l1dolfinx.inverse.fitting.penalty import Penalty
from l1dolfinx.inverse.fitting.ranges import Range
from l1dolfinx.inverse.fitting.runs import FAILURES, Run, Runs
from l1dolfinx.inverse.fitting.uncertainty import Outcome, assess

_ROUNDS, _TRIALS, _LEAPS = 16, 10, 12
_ROUGH_RTOL = 1e-3
# Distances to the optimum, in standard errors, at which a rough round and the search end.
_NEAR, _ARRIVED = 0.3, 2e-3


def fit_constants(runs: Runs, limits: Range, penalty: Penalty | None, absolute: bool) -> Outcome:
    """Collective. With `absolute`, the residuals are in units of their standard deviations."""
    rough = runs.rtol is not None and runs.rtol < _ROUGH_RTOL / 3
    chosen = runs.choose(runs.start, _ROUGH_RTOL if rough else None)
    scales, success, flat, gain = None, False, False, 0.0
    for number in range(_ROUNDS):
        search = Descent(runs, chosen, limits, penalty, _NEAR if rough else _ARRIVED)
        scales = search.scales if scales is None else scales
        first, before = search.cost(search.best), chosen
        ended = search.minimize(_TRIALS // 2 if flat else _TRIALS, predicts=runs.rtol is not None)
        earlier, gain = gain, first - search.cost(search.best)
        ended |= gain < min(earlier, (0.1 * search.deviation) ** 2)
        if search.failed and search.distance(0.1) > 1 and gain < 0.2 * first:
            search = _along_wall(runs, search, limits, penalty)
            ended &= first - search.cost(search.best) <= gain + 0.01 * first
        elif not ended and number < _ROUNDS - 1:
            search, flat = _along_valley(runs, search, limits, penalty)
        if rough and not (ended or flat) and number < _ROUNDS // 2:
            chosen = runs.choose(search.best.point, _ROUGH_RTOL)
            continue
        was_rough, rough = rough, False
        if was_rough or (runs.rtol and not np.array_equal(search.best.point, before.point)):
            try:
                chosen = runs.choose(search.best.point)
            except FAILURES as error:
                chosen, runs.failure = search.jacobian.run, str(error)
                break
        else:
            chosen = before if runs.rtol else search.best
        # Substeps that were chosen elsewhere may not have been good enough here.
        shift = np.linalg.norm(chosen.residuals - search.best.residuals)
        settled = shift <= max(0.01 * search.deviation, 3 * (runs.rtol or 0) * chosen.size)
        if ended and not was_rough and (settled or number >= _ROUNDS // 2):
            success = search.distance(0.1) <= 1
            stalled = search.cost(search.best) > 0.99 * search.cost(before)
            if success or stalled:
                break
    assert scales is not None
    return assess(runs, chosen, search.jacobian, limits, penalty, scales, absolute, success)


def _along_valley(
    runs: Runs, search: Descent, limits: Range, penalty: Penalty | None
) -> tuple[Descent, bool]:
    """Go on in ever longer leaps the way that a `search` has crept, and say if it ends up flat.

    Correlated controls make narrow, curved valleys, along which straight steps take hundreds of
    runs. With the entry that moves most held, the others find the floor again in a few.
    """
    move = 3 * (search.best.point - search.path[-min(4, len(search.path))])
    k, gain = int(np.argmax(np.abs(move) / search.scales)), 0.0
    for _ in range(_LEAPS):
        start = search.best.point
        share = (np.clip(start + move, *limits) - start)[k] / (move[k] or 1.0)
        # The others stop short of their bounds, where a model often fails.
        point = np.clip(start + share * move, *(start + 0.7 * (side - start) for side in limits))
        point[k] = np.clip(start + move, *limits)[k]
        if share < 1e-3 or (run := runs.attempt(point)) is None:
            break
        if search.cost(run) > 100 * (search.best.size**2 + search.cost(search.best)):
            break  # the model has blown up
        across = _with_held(runs, run, k, -1e-2 * share * move[k], limits, penalty)
        earlier, gain = gain, search.cost(search.best) - across.cost(across.best)
        if gain <= 0:
            break
        search, move = across, 2 * (across.best.point - start)
        if gain < min(earlier, (0.1 * search.deviation) ** 2):
            return search, True
    return search, False


def _along_wall(runs: Runs, search: Descent, limits: Range, penalty: Penalty | None) -> Descent:
    """Where solves fail just ahead, jump over those values, or else move the other entries on."""
    moves, best = search.best.point - runs.start, search.best
    for factor in 1.1, 1.3, 1.7:
        point = runs.comm.bcast(np.clip(best.point + factor * search.step(), *limits))
        if (run := runs.attempt(point)) and search.cost(run) < search.cost(best):
            return Descent(runs, run, limits, penalty, _ARRIVED)
    for k in np.flatnonzero(moves).tolist() if moves.size > 1 else ():
        best = _with_held(runs, best, k, -1e-3 * moves[k], limits, penalty).best
    return search if best is search.best else Descent(runs, best, limits, penalty, _ARRIVED)


def _with_held(
    runs: Runs, run: Run, k: int, play: float, limits: Range, penalty: Penalty | None
) -> Descent:
    """A short search in which entry `k` has only a little `play`, to one side."""
    lower, upper = limits[0].copy(), limits[1].copy()
    lower[k], upper[k] = sorted([run.point[k], run.point[k] + play])
    search = Descent(runs, run, (lower, upper), penalty, 0.1)
    search.minimize(_TRIALS // 2 + 1)
    return search
