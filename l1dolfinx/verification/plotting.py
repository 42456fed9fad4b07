"""The log-log plot of a convergence study."""

import io
import itertools
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from l1dolfinx.errors import positive_number


def plot_errors(
    path: str | os.PathLike[str],
    name: str,
    resolutions: np.ndarray,
    columns: Mapping[Any, np.ndarray],
    slopes: Iterable[float],
) -> Any:
    """Draw the errors with reference slopes, write them to `path`, and return the figure."""
    try:
        # A bare Figure needs no display, and leaves pyplot's backend and figures alone.
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need matplotlib; run `pip install matplotlib`") from error
    target = Path(path)
    if not target.suffix:
        raise ValueError(f"path={str(path)!r} needs a suffix that names the format, such as .png")
    rates = [
        positive_number("each slope", slope)
        for slope in (slopes if isinstance(slopes, Iterable) else [slopes])
    ]
    curves = {label: np.where(errors > 0, errors, np.nan) for label, errors in columns.items()}
    if all(np.isnan(errors).all() for errors in curves.values()):
        raise ValueError("every error is zero, which a log-log plot cannot show; print the table")

    figure = Figure(figsize=(6.0, 4.2), layout="constrained")
    axes = figure.subplots()
    for (label, errors), marker in zip(curves.items(), itertools.cycle("os^vD")):
        axes.loglog(resolutions, errors, marker=marker, label=str(label))
    refinement = np.abs(np.log(resolutions / resolutions[0]))
    for rate, style in zip(rates, itertools.cycle(["--", ":", "-."])):
        line = np.exp(-rate * refinement)
        # Each line runs just below the curve that is most nearly parallel to it.
        ratios = [(errors / line)[errors > 0] for errors in curves.values() if (errors > 0).any()]
        nearest = min(ratios, key=lambda ratio: (len(ratio) < 2, ratio.max() / ratio.min()))
        line *= 0.6 * nearest.min()
        axes.loglog(resolutions, line, style, color="0.4", linewidth=1, label=f"order {rate:g}")
    if len(resolutions) <= 8:
        labels = [f"{size:.3g}" if size % 1 else f"{size:.0f}" for size in resolutions]
        axes.set_xticks(resolutions, labels)
        axes.set_xticks([], minor=True)
    axes.set(xlabel=name, ylabel="error")
    axes.grid(alpha=0.3)
    axes.legend()

    image = io.BytesIO()
    figure.savefig(image, format=target.suffix[1:].lower(), dpi=150)
    _write_whole(target, image.getvalue())
    return figure


def _write_whole(target: Path, content: bytes) -> None:
    # Renaming lets any number of ranks write at once. Leaving the job to rank 0 would need
    # communication, and so hang a program that plots under `if rank == 0`.
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
