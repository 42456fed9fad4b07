"""The search for fields: PETSc's bounded quasi-Newton method, on gradients from adjoint runs."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from l1dolfinx.inverse.fitting.penalty import Penalty
from l1dolfinx.inverse.fitting.ranges import Range
from l1dolfinx.inverse.fitting.runs import Run, Runs
from l1dolfinx.inverse.fitting.uncertainty import Outcome
from l1dolfinx.inverse.gradient import gradient
from l1dolfinx.runtime.owned import owned_values

_ITERATIONS, _ROUNDS, _MEMORY = 500, 4, 30
# The search ends once so many iterations have lowered the cost by less than this share of it.
_WINDOW, _PROGRESS = 10, 1e-3


def fit_fields(runs: Runs, limits: Range, penalty: Penalty | None) -> Outcome:
    """Collective."""
    chosen, left, success = runs.choose(runs.start), _ITERATIONS, False
    for number in range(_ROUNDS):
        search = _Round(runs, chosen, limits, penalty)
        # Substeps and scales that come from the first guess serve only to get away from it.
        brief = number == 0 and (runs.rtol is not None or search.is_blind)
        success = search.minimize(_WINDOW if brief else left)
        left -= search.iterations
        chosen = search.best if runs.rtol is None else runs.choose(search.best.point)
        shift = np.linalg.norm(chosen.residuals - search.best.residuals)
        allowed = max(
            _PROGRESS * np.linalg.norm(chosen.residuals), 3 * (runs.rtol or 0) * chosen.size
        )
        if left <= 0 or (success and not brief and shift <= allowed):
            break

    lower, upper = limits
    gaps = np.minimum(chosen.point - lower, upper - chosen.point)
    bounded = (gaps <= 1e-9 * search.sizes) & (lower < upper)
    # Without a penalty, nothing fixes what the measurements leave open.
    unknowns = runs.comm.allreduce(int(np.count_nonzero((lower < upper) & search.owned)))
    too_many = penalty is None and unknowns > chosen.residuals.size
    vague = search.unseen | (too_many & search.in_fields)
    count = np.count_nonzero(~search.in_fields)
    return Outcome(chosen, np.full((count, count), np.nan), bounded, vague, success)


class _Round:
    """One solve of TAO, in variables that give each control a norm of about 1.

    Attributes:
        best: The run with the least cost so far.
        owned: Which entries of a point are this rank's variables. Rank 0 has the constants.
        sizes: For each entry, the typical size of its control.
        unseen: For each entry, whether its whole control has had no effect so far.
        is_blind: Whether a control had neither a size nor an effect to be scaled by.
    """

    def __init__(self, runs: Runs, chosen: Run, limits: Range, penalty: Penalty | None) -> None:
        self._runs, self._limits, self._penalty, self._comm = runs, limits, penalty, runs.comm
        point, self.best, self.iterations = chosen.point, chosen, 0
        places = runs.split(np.arange(point.size))
        self.in_fields = np.repeat([c.is_field for c in runs.controls], list(map(len, places)))
        self.owned = self.in_fields | (self._comm.rank == 0)
        # A function is scaled as a whole, and a constant entry by entry.
        self._groups = [
            group
            for control, part in zip(runs.controls, places, strict=True)
            for group in ([part] if control.is_field else part[:, None])
        ]
        self.unseen, self.sizes = np.ones(point.size, dtype=bool), np.where(point, abs(point), 1.0)
        self._least, self._slopes = np.inf, np.zeros(point.size)
        if self._evaluate(point) is None:
            raise ValueError(runs.failure)
        self._unit, self._scales, self.is_blind = self._least or 1.0, np.ones(point.size), False
        for group in self._groups:
            size, slope, count = (
                self._norm(v, group) for v in (point, self._slopes, 1 + 0 * point)
            )
            self.is_blind |= not (size or slope)
            # What starts at 0 is as large as would undo the misfit, were the model linear.
            self._scales[group] = size or (2 * self._unit / slope if slope else count)
            self.sizes[group] = self._scales[group] / count

    def minimize(self, iterations: int) -> bool:
        """Whether it has converged."""
        far = PETSc.INFINITY
        lower, upper = ((side / self._scales).clip(-far, far) for side in self._limits)
        vectors = [self._vector(v) for v in (self.best.point / self._scales, lower, upper)]
        self._costs: list[float] = []
        self._norms: list[float] = []
        self._error: BaseException | None = None
        tao, options, prefix = PETSc.TAO().create(self._comm), PETSc.Options(), "l1dolfinx_fit_"
        defaults = {
            "tao_bqnls_mat_lmvm_hist_size": _MEMORY,
            "tao_bqnls_mat_lmvm_scale_type": "scalar",
        }
        defaults = {prefix + key: v for key, v in defaults.items() if prefix + key not in options}
        try:
            for key, value in defaults.items():
                options[key] = value
            tao.setOptionsPrefix(prefix)
            tao.setType("bqnls")
            tao.setObjectiveGradient(self._objective, None)
            tao.setVariableBounds(*vectors[1:])
            tao.setTolerances(gatol=1e-12, grtol=0.0, gttol=1e-9)
            tao.setMaximumIterations(iterations)
            tao.setMaximumFunctionEvaluations(3 * iterations + 30)
            tao.setMonitor(self._monitor)
            tao.setFromOptions()
            tao.solve(vectors[0])
            reason, self.iterations = tao.getConvergedReason(), max(tao.getIterationNumber(), 1)
        finally:
            for key in defaults:
                del options[key]
            for item in (tao, *vectors):
                item.destroy()
        if self._error:
            raise self._error
        if reason == PETSc.TAO.Reason.DIVERGED_LS_FAILURE:
            # No step helps. That is an optimum if the runs' own errors hide what is left.
            return self._has_arrived(1e3) or self._norms[-1] <= 1e-4 * max(self._norms)
        return bool(reason > 0)

    def _has_arrived(self, margin: float) -> bool:
        return bool(np.sqrt(2 * self._least) <= margin * self._runs.noise * self.best.size)

    def _monitor(self, tao: Any) -> None:
        self._norms.append(tao.getSolutionStatus()[2])
        self._costs.append(self._least)
        earlier = self._costs[-1 - _WINDOW] if len(self._costs) > _WINDOW else np.inf
        exact = np.sqrt(2 * self._least) <= 1e-7 * self.best.size or self._has_arrived(1)
        if self._error or exact or earlier - self._least <= _PROGRESS * self._least:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    def _objective(self, tao: Any, variables: Any, slopes: Any) -> float:
        point = np.zeros(self.owned.size)
        point[self.owned] = variables.array_r
        point[~self.in_fields] = self._comm.bcast(point[~self.in_fields])
        point, found = np.clip(point * self._scales, *self._limits), None
        try:
            change = np.abs((point - self.best.point) / self.sizes).max(initial=0)
            if self._comm.allreduce(change, op=MPI.MAX) < 1e-14:
                found = self._least, self._slopes
            elif not self._error:
                found = self._evaluate(point)
        except BaseException as error:  # raised again once PETSc has returned
            self._error = error
        # The line search gives up at an infinite cost, but backs off from a rise.
        cost, derivative = found or (2 * (self._costs or [self._unit])[-1], -self._slopes)
        slopes.array[:] = (derivative * self._scales / self._unit)[self.owned]
        return float(cost / self._unit)

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray] | None:
        runs, parts = self._runs, []

        def differentiate() -> None:
            weights = {series.probe: series.weights for series in runs.data}
            for part in gradient(runs.problem, [c.item for c in runs.controls], weights):
                parts.append(owned_values(part) if hasattr(part, "x") else np.ravel(part))

        if (run := runs.attempt(point, differentiate)) is None:
            return None
        cost, slopes = float(run.residuals @ run.residuals) / 2, np.concatenate(parts)
        for group in self._groups:
            self.unseen[group] &= not self._norm(slopes, group) and bool(cost)
        if self._penalty:
            cost += self._penalty.value(point)
            slopes += self._penalty.gradient(point, self.sizes)
        if not np.isfinite(cost + self._comm.allreduce(slopes.sum())):
            runs.failure = "the gradient is not finite"
            return None
        if cost < self._least:
            self.best, self._least, self._slopes = run, cost, slopes
        return cost, slopes

    def _norm(self, values: np.ndarray, group: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(np.sum((values * self.owned)[group] ** 2))))

    def _vector(self, values: np.ndarray) -> Any:
        vector = PETSc.Vec().createMPI((np.count_nonzero(self.owned), None), comm=self._comm)
        vector.array[:] = values[self.owned]
        return vector
