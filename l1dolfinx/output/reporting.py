"""Feeding the probes and the series of one `solve`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.output.results import ResultWriter
from l1dolfinx.runtime.stats import Tally


class Reporter:
    """All methods but the constructor are collective.

    Attributes:
        needs_terms: Whether a probe reads a memory term.
    """

    def __init__(self, scene: Scene, probes: Sequence[Probe], tally: Tally) -> None:
        self._scene, self._tally = scene, tally
        self.recordings = list(dict.fromkeys(map(Recording.of, probes)))
        self.writer: ResultWriter | None = None
        terms = [
            f
            for item in self.recordings
            for f in item.sensor.functions
            if isinstance(f, Placeholder)
        ]
        for term in terms:
            if not scene.equation.terms.knows(term):
                raise ValueError(
                    f"a probe reads {term.name}, which is not in the problem's form, so nothing "
                    "keeps its past; probe a term of the form"
                )
        self.needs_terms = bool(terms)
        self._known: dict[Recording, np.ndarray] = {}  # the values at every grid time
        self._reported = scene.index - 1

    @property
    def needs_steps(self) -> bool:
        """Whether a probe must see the solution at every step."""
        return len(self._known) < len(self.recordings)

    def take_from(self, measure: Callable[[Callable[[], np.ndarray]], np.ndarray]) -> None:
        """Get the values of the probes that are affine in u alone, without seeing the solution."""
        model = self._scene.model
        for recording in self.recordings:
            sensor = recording.sensor
            timed = any(constant is model.t for constant in sensor.constants)
            remembers = any(isinstance(function, Placeholder) for function in sensor.functions)
            if sensor.is_affine([model.u]) and not (timed or remembers):
                with self._tally.timing("output"):
                    self._known[recording] = measure(sensor.evaluate)

    def report(self, write: bool) -> None:
        """Record the grid times up to the present one, and `write` that to the series."""
        scene = self._scene
        new, self._reported = slice(self._reported + 1, scene.index + 1), scene.index
        with self._tally.timing("output"):
            for recording in self.recordings:
                known = self._known.get(recording)
                values = [recording.sensor.evaluate()] if known is None else known[new]
                recording.extend(scene.grid.times[new].tolist(), values)
            if write and self.writer:
                self.writer.write(scene.time)
