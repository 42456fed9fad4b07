"""The data of a fit, and the residuals of a run against it."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.runtime.collective import require_agreement, together

# Below this share of its measurement, a value's logarithm is continued so as to pass through 0.
FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Series:
    """The measurements of one probe.

    Attributes:
        present: Where there is one, in the shape of the probe's values.
        measured: Those, flat.
        sigma: Their standard deviations, or with `log` those of their logarithms.
    """

    probe: Probe
    present: np.ndarray
    measured: np.ndarray
    sigma: np.ndarray
    log: bool

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The weighted misfit of a probe's `values`."""
        if not self.log:
            return np.asarray((values[self.present] - self.measured) / self.sigma)
        excess = values[self.present] / (FLOOR * self.measured) - 1
        return np.asarray((np.sign(excess) * np.log1p(np.abs(excess)) + np.log(FLOOR)) / self.sigma)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each residual by its value."""
        if not self.log:
            return 1 / self.sigma
        floor = FLOOR * self.measured
        return np.asarray(1 / (self.sigma * (floor + np.abs(values[self.present] - floor))))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The derivative of half the sum of squares by the `values`."""
        weights = np.zeros(self.present.shape)
        weights[self.present] = self.residuals(values) * self.slopes(values)
        return weights


def checked_data(scene: Scene, data: Any, sigma: Any, log: Any) -> list[Series]:
    """The user's arguments, which all ranks must pass alike. Collective."""
    with together(scene.comm):
        if not isinstance(data, Mapping) or not all(isinstance(key, Probe) for key in data):
            raise TypeError("data must map each Probe to its measurements, as in {probe: values}")
        if not data:
            raise ValueError("data is empty; map at least one Probe to its measurements")
        if not isinstance(log, bool | np.bool_):
            raise TypeError(f"log must be True or False, not {log!r}")
        if isinstance(sigma, Mapping) and set(sigma) != set(data):
            raise ValueError("sigma must have the same probes as data, or be one number or array")
        every = []
        for k, (probe, measured) in enumerate(data.items()):
            own = sigma[probe] if isinstance(sigma, Mapping) else 1.0 if sigma is None else sigma
            subject = f"probe {k}" if len(data) > 1 else "the probe"
            shape = scene.grid.steps + 1, *Recording.of(probe).sensor.shape
            every.append(_series(probe, subject, shape, measured, own, bool(log)))
    require_agreement(
        scene.comm,
        data=[zlib.crc32(item.present.tobytes() + item.measured.tobytes()) for item in every],
        sigma=[sigma is None, *(zlib.crc32(item.sigma.tobytes()) for item in every)],
        log=bool(log),
    )
    return every


def _series(probe: Probe, subject: str, shape: tuple, given: Any, sigma: Any, log: bool) -> Series:
    numbers = _numbers(f"the data of {subject}", given)
    if (measured := _on_grid(numbers, shape)) is None:
        raise ValueError(
            f"the data of {subject} has shape {numbers.shape}, but needs a row per grid time: "
            f"shape {shape}, or {(shape[0] - 1, *shape[1:])} without time 0. Put NaN where there "
            "is no measurement"
        )
    if not (present := ~np.isnan(measured)).any():
        raise ValueError(f"the data of {subject} is all NaN; give at least one measurement")
    measured = measured[present]
    if np.isinf(measured).any():
        raise ValueError(f"the data of {subject} must be finite or NaN, but holds infinity")
    if log and measured.min() <= 0:
        raise ValueError(
            f"with log=True the data must be positive, but that of {subject} holds "
            f"{measured.min():g}; put NaN in place of such values"
        )

    numbers = _numbers("sigma", sigma)
    spread = _on_grid(numbers, shape)
    if spread is None and numbers.ndim == 1:  # one for each time, or else for each point
        spread = _on_grid(numbers, (shape[0], *[1] * (len(shape) - 1)))
    elif spread is None and numbers.ndim == len(shape):
        spread = _on_grid(numbers, (shape[0], *numbers.shape[1:]))
    try:
        deviations = np.broadcast_to(numbers if spread is None else spread, shape)[present]
    except ValueError:
        raise ValueError(
            f"sigma has shape {numbers.shape}, but must be a number or match the data of "
            f"{subject}, of shape {np.shape(given)}; a dict gives each probe its own"
        ) from None
    if (wrong := ~((deviations > 0) & np.isfinite(deviations))).any():
        raise ValueError(
            f"sigma must be positive and finite at every measurement, but is "
            f"{deviations[wrong][0]:g} at one of {subject}"
        )
    return Series(probe, present, measured, deviations, log)


def _numbers(subject: str, given: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise TypeError(
            f"{subject} must be an array of real numbers, which this {type(given).__name__} is not"
        ) from None


def _on_grid(numbers: np.ndarray, shape: tuple) -> np.ndarray | None:
    """Rows with or without time 0 in the full `shape`. Axes of length 1 may be left out."""
    record = [length for length in shape[1:] if length != 1]
    if not numbers.ndim or len(numbers) not in (shape[0] - 1, shape[0]):
        return None
    if [length for length in numbers.shape[1:] if length != 1] != record:
        return None
    full = np.full(shape, np.nan)
    full[-len(numbers) :] = numbers.reshape(-1, *shape[1:])
    return full
