"""Errors at a sequence of resolutions, and the rates that they show."""

import csv
import io
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from l1dolfinx.errors import positive_number, real_number
from l1dolfinx.verification.plotting import plot_errors

_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


class ConvergenceStudy:
    """A table of errors and observed rates. `print` shows it as text.

    Args:
        resolutions: From coarse to fine: growing counts, or shrinking sizes.
        errors: One error for each resolution, or a dict from labels to such sequences.
        name: What the resolution is called in headings and on the plot's axis.
    """

    def __init__(
        self,
        resolutions: Iterable[float],
        errors: Iterable[float] | Mapping[Any, Iterable[float]],
        *,
        name: str = "N",
    ) -> None:
        self._name = str(name)
        self._resolutions = _checked_resolutions(resolutions)
        self._labelled = isinstance(errors, Mapping)
        columns = errors if isinstance(errors, Mapping) else {"error": errors}
        if not columns:
            raise ValueError("errors is an empty dict, but needs at least one label")
        self._columns = {}
        for label, column in columns.items():
            values = list(column)
            if len(values) != len(self._resolutions):
                raise ValueError(
                    f"{label!r} has {len(values)} values, but needs one for each of the "
                    f"{len(self._resolutions)} resolutions"
                )
            rows = zip(self._resolutions, values, strict=True)
            self._columns[label] = np.array(
                [_checked_error(f"{label} at {name}={size}", value) for size, value in rows]
            )

    @property
    def resolutions(self) -> np.ndarray:
        """The resolutions."""
        return np.array(self._resolutions)

    @property
    def errors(self) -> Any:
        """An array with one error for each resolution; with labels, a dict of such arrays."""
        return self._each_column(np.copy)

    @property
    def rates(self) -> Any:
        """The rates between successive rows: like `errors`, but one shorter.

        A rate is positive when the error falls, and NaN next to an error of exactly zero.
        """
        return self._each_column(self._rates)

    def __str__(self) -> str:
        rows = [self._heading(str), *self._rows("{:g}".format, "{:.3e}".format, "{:.2f}".format)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    __repr__ = __str__

    def to_csv(self) -> str:
        """The table as comma-separated values, in full precision."""
        heading = self._heading(str)
        if self._labelled:
            heading[2::2] = [f"{label} rate" for label in self._columns]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([heading, *self._rows(repr, repr, repr)])
        return text.getvalue()

    def to_latex(self) -> str:
        """The table as a `tabular` that needs no package. Labels may hold `$maths$`."""
        rows = self._rows(
            lambda size: _latex_number(f"{size:g}"),
            lambda error: _latex_number(f"{error:.3e}"),
            lambda rate: f"${rate:.2f}$",
        )
        heading, *body = (" & ".join(row) + r" \\" for row in [self._heading(_latex_text), *rows])
        begin = r"\begin{tabular}{r" + "rr" * len(self._columns) + "}"
        lines = [begin, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def plot(self, path: str | os.PathLike[str], slopes: Iterable[float] = (1, 2)) -> Any:
        """Write a log-log plot of the errors. One rank may call this, or all of them.

        Args:
            path: The file, whose suffix sets the format, such as `.png`, `.pdf` or `.svg`.
            slopes: The rates for which to draw reference lines.

        Returns:
            The matplotlib `Figure`.
        """
        return plot_errors(path, self._name, self.resolutions, self._columns, slopes)

    def _each_column(self, action: Callable[[np.ndarray], np.ndarray]) -> Any:
        results = {label: action(column) for label, column in self._columns.items()}
        return results if self._labelled else results["error"]

    def _rates(self, errors: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.where(errors > 0, errors, np.nan))
        refinement = np.abs(np.diff(np.log(self.resolutions)))
        return np.asarray((logarithms[:-1] - logarithms[1:]) / refinement)

    def _heading(self, show: Callable[[str], str]) -> list[str]:
        labels = [text for label in self._columns for text in (str(label), "rate")]
        return [show(text) for text in (self._name, *labels)]

    def _rows(
        self,
        show_size: Callable[[float], str],
        show_error: Callable[[float], str],
        show_rate: Callable[[float], str],
    ) -> list[list[str]]:
        rows = [[str(n) if isinstance(n, int) else show_size(n)] for n in self._resolutions]
        for errors in self._columns.values():
            rates = [math.nan, *self._rates(errors).tolist()]
            for row, error, rate in zip(rows, errors.tolist(), rates, strict=True):
                row += [show_error(error), "" if math.isnan(rate) else show_rate(rate)]
        return rows


def convergence_study(
    error: Callable[[Any], float | Mapping[Any, float]],
    resolutions: Iterable[float],
    *,
    name: str = "N",
) -> ConvergenceStudy:
    """Measure an error at each resolution.

    Args:
        error: Takes a resolution, and returns the error or a dict from labels to errors.
        resolutions: From coarse to fine: growing counts, or shrinking sizes.
        name: What the resolution is called in headings and on the plot's axis.
    """
    if not callable(error):
        raise TypeError(
            f"error must be a function of the resolution, not {type(error).__name__}; "
            "for errors that you already have, use ConvergenceStudy(resolutions, errors)"
        )
    sizes = _checked_resolutions(resolutions)
    columns: dict[Any, list[float]] = {}
    # Each result is checked as it arrives, before the costlier runs that follow it.
    for size in sizes:
        result = error(size)
        row = result if isinstance(result, Mapping) else {"error": result}
        if not row or (columns and row.keys() != columns.keys()):
            raise ValueError(
                f"error({size}) returned the labels {list(row)}, but every resolution needs the "
                f"same ones, and at least one; the earlier ones had {list(columns)}"
            )
        for label, value in row.items():
            checked = _checked_error(f"{label} at {name}={size}", value)
            columns.setdefault(label, []).append(checked)
    errors = columns if isinstance(result, Mapping) else columns["error"]
    return ConvergenceStudy(sizes, errors, name=name)


def _checked_resolutions(resolutions: Iterable[float]) -> list[float]:
    if not isinstance(resolutions, Iterable):
        raise TypeError(f"resolutions must be a sequence such as [8, 16, 32], not {resolutions!r}")
    sizes: list[float] = []
    for size in resolutions:
        number = positive_number("each resolution", size)
        sizes.append(int(size) if isinstance(size, numbers.Integral) else number)
    steps = np.diff(sizes)
    if not sizes or not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"resolutions must be growing counts or shrinking sizes, but are {sizes}; "
            "list them from coarse to fine, without repeats"
        )
    return sizes


def _checked_error(name: str, value: object) -> float:
    number = real_number(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} is {number}, but must be finite and at least 0, as a norm is")
    return number


def _latex_number(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _latex_text(text: str) -> str:
    pieces = re.split(r"(\$[^$]+\$)", text)
    pieces[::2] = [piece.translate(str.maketrans(_LATEX_ESCAPES)) for piece in pieces[::2]]
    return "".join(pieces)
