"""The result of a fit: its numbers, its table and its picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from l1dolfinx.inverse.fitting.runs import Runs
from l1dolfinx.inverse.fitting.uncertainty import Outcome
from l1dolfinx.plotting import LONGEST_LEGEND, Picture, picture, probe_labels


class Fit:
    """What `fit` has found, alike on all ranks. It prints as a table, and `plot` draws it.

    Attributes:
        values: In the order of the controls. An array if all are scalar constants, or else a list
            of numbers, arrays and copies of the functions.
        errors: Their standard errors, in the same way. Infinite for what the data cannot tell at
            all, and NaN throughout if a function is among the controls.
        covariance: Of the entries of all constants, one after the other.
        residuals: Model minus data, over `sigma`, for the measurements that are not NaN: a flat
            array, probe after probe. With `log` they are differences of logarithms.
        runs: The forward runs that were made.
        success: Whether the search has reached an optimum.
    """

    def __init__(self, runs: Runs, outcome: Outcome, labels: Sequence[str]) -> None:
        self.covariance, self.residuals = outcome.covariance, outcome.run.residuals
        self.runs, self.success = runs.count, bool(outcome.success)
        self._comm, self._times = runs.comm, runs.times
        self._curves = list(zip(runs.data, outcome.run.curves, strict=True))
        self._rows: list[list[str]] = []
        self._entries: list[int] = []  # the rows that have a place in the covariance
        values: list[Any] = []
        errors: list[Any] = []
        deviations = iter(np.sqrt(self.covariance.diagonal()))
        parts = map(runs.split, (outcome.run.point, outcome.bounded, outcome.vague))
        for control, label, part, bounded, vague in zip(runs.controls, labels, *parts, strict=True):
            if control.is_field:
                low = self._comm.allreduce(part.min(initial=np.inf), op=MPI.MIN)
                high = self._comm.allreduce(part.max(initial=-np.inf), op=MPI.MAX)
                flags = (self._comm.allreduce(int(flag.sum())) for flag in (bounded, vague))
                self._rows.append([label, f"{low:.4g} to {high:.4g}", "", _remark(*flags)])
                values.append(control.item.copy())
                values[-1].name = control.item.name
                errors.append(np.nan)
                continue
            shape, own = control.item.value.shape, np.fromiter(deviations, float, part.size)
            for k, index in enumerate(np.ndindex(shape)):
                self._entries.append(len(self._rows))
                error = "" if np.isnan(own[k]) else f"{own[k]:.3g}"
                name = f"{label}{list(index) or ''}"
                self._rows.append([name, f"{part[k]:.7g}", error, _remark(bounded[k], vague[k])])
            values.append(part.reshape(shape).copy()[()])
            errors.append(own.reshape(shape)[()])
        plain = all(isinstance(value, float) for value in values)
        self.values: Any = np.array(values) if plain else values
        self.errors: Any = np.array(errors) if plain else errors

    def __repr__(self) -> str:
        rows = [["control", "value", "standard error", ""], *map(list, self._rows)]
        deviations = np.sqrt(self.covariance.diagonal())
        if np.isfinite(deviations).sum() > 1:
            with np.errstate(all="ignore"):
                correlations = self.covariance / np.outer(deviations, deviations)
            for row in rows:
                row.insert(3, "correlations" if row is rows[0] else "")
            for k, place in enumerate(self._entries):
                cells = [
                    f"{c:6.3f}" if np.isfinite(c) else "     -" for c in correlations[k, : k + 1]
                ]
                rows[place + 1][3] = " ".join(cells)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines) + (
            f"\n{'converged' if self.success else 'NOT converged'} after {self.runs} runs; rms "
            f"residual {np.sqrt(np.mean(self.residuals**2)):.4g} over {self.residuals.size} "
            "measurements"
        )


def _remark(bounded: Any, vague: Any) -> str:
    return ", ".join(["on a bound"] * bool(bounded) + ["not determined"] * bool(vague))


@picture.register
def _fit(result: Fit) -> Picture:
    def draw(axes: Any) -> None:
        times, count = result._times, 0
        for number, (series, curve) in enumerate(result._curves):
            measured = np.full(curve.shape, np.nan)
            measured[series.present] = series.measured
            shown = np.where(curve > 0, curve, np.nan) if series.log else curve
            columns = (array.reshape(len(times), -1).T for array in (shown, measured))
            for model, data, label in zip(*columns, probe_labels(series.probe), strict=True):
                if not (seen := ~np.isnan(data)).any():
                    continue
                # Before the first measurement the grid may have no times to draw a curve through.
                first = int(seen.argmax())
                label = f"probe {number}" if label.startswith("_") else label
                (line,) = axes.plot(times[first:], model[first:], label=label)
                style = {"color": line.get_color(), "markersize": 4, "markerfacecolor": "none"}
                axes.plot(times[seen], data[seen], "o", alpha=0.7, zorder=1.9, **style)
                count += 1
        axes.set(xlabel="t", ylabel="data (circles) and fit (lines)")
        if result._curves[0][0].log:
            axes.set_yscale("log")
        if count <= LONGEST_LEGEND:
            axes.legend()

    return result._comm, draw
