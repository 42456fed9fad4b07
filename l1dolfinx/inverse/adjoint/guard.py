"""Keeping track of what the user's code does to a run, since no form shows its derivative."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.inputs import array_of, data_of, restored
from l1dolfinx.inverse.controls import Control
from l1dolfinx.kernels.kernel import Kernel
from l1dolfinx.output.sensors import Sensor
from l1dolfinx.runtime.collective import any_rank, together
from l1dolfinx.space.sampling import is_callable
from l1dolfinx.temporal.grid import shortest_step

Data = tuple[np.ndarray, ...]


class GuardedScene(Scene):
    """A scene in which `update` and a shell operator may depend on the time alone.

    Each call of `update` is first rehearsed with slightly other controls and another solution.

    Attributes:
        arrays: Views of all that `update` may set.
        opening: The data that `update` has set for time 0, or else that before the run.
    """

    def __init__(
        self, scene: Scene, controls: Sequence[Control], sensors: Sequence[Sensor]
    ) -> None:
        super().__init__(scene.roots, scene.request)
        model, structure = self.model, self.model.structure
        solved = [model.u, *(term.function for term in structure.terms)]
        solved += [twin for placeholder, _ in structure.meanings for twin in placeholder.twins]
        self._names = [control.name for control in controls if control.item is not model.u]
        self._controls = [array_of(c.item) for c in controls if c.item is not model.u]
        self._solved = list({id(item): array_of(item) for item in solved}.values())
        self.arrays: list[np.ndarray] = []
        if model.update:
            parts = [*self._expressions, *self.equation.orders.inputs]
            parts += [item for sensor in sensors for item in (*sensor.functions, *sensor.constants)]
            if model.operator and model.operator.fractional:
                parts += model.operator.fractional.inputs
            arrays = data_of(*parts, skip=[*solved, model.t]) + model.boundary.data(skip=model.t)
            arrays += [model.V.mesh.geometry.x, *(model.bounds.data if model.bounds else ())]
            moving = [*self._solved, *self._controls]
            self.arrays = [a for a in arrays if not any(np.shares_memory(a, b) for b in moving)]
        self._latest: Data = tuple(array.copy() for array in self.arrays)
        self.opening = self._latest

    @property
    def data_vectors(self) -> int:
        """How many vectors `update` could write at each step."""
        return int(max(self.comm.allgather(sum(array.size > 99 for array in self.arrays))))

    def data(self) -> Data:
        """The present values of what `update` may set. What has not changed is not copied."""
        pairs = zip(self.arrays, self._latest, strict=True)
        self._latest = tuple(old if _same(new, old) else new.copy() for new, old in pairs)
        return self._latest

    def put(self, data: Data) -> None:
        """Set those values."""
        for array, values in zip(self.arrays, data, strict=True):
            array[...] = values
        self._latest = data

    def revisit(self, time: float, data: Data) -> None:
        """Bring back the data of an earlier time."""
        if self.model.update and self.model.operator:
            super().set_time(time)  # a matrix is not kept
        elif self.model.t is not None:
            self.model.t.value[...] = time
        self.put(data)

    def require_visible(self) -> None:
        """Refuse a control that a Python function reads for an order, a kernel or a velocity."""
        # A kernel's own parameters are frozen, so that only its Python function can see a change.
        laws = [term.law for term in self.model.structure.terms]
        kernels = [law.kernel.at(law.kernel.values()) for law in laws if law.kernel]
        samples = self._samples(kernels)
        for name, array in zip(self._names, self._controls if samples else (), strict=False):
            with restored(array):
                _move(array)
                same = all(map(_same, samples, self._samples(kernels)))
            if any_rank(self.comm, [not same])[0]:
                raise ValueError(
                    f"a Python function in an order, a kernel or a velocity reads {name}, and no "
                    "form shows how, so there is no gradient by it; write a UFL expression, or "
                    "pass the constant itself to the kernel"
                )

    def _samples(self, kernels: list[Kernel]) -> list[np.ndarray]:
        mesh, span = self.model.V.mesh, (shortest_step(self.grid), self.grid.T)
        samples = [np.frombuffer(kernel.sampled(*span), dtype=np.uint8) for kernel in kernels]
        for term in self.model.structure.terms:
            for function in filter(is_callable, (term.law.order, term.source.velocity)):
                with together(self.comm):
                    samples.append(np.array(function(mesh.geometry.x.T.copy()), dtype=float))
        return samples

    def set_time(self, time: float) -> None:
        if self.model.runs_user_code:
            self._rehearse(time)
        else:
            super().set_time(time)
        if time == 0:
            self.opening = self.data()

    def _rehearse(self, time: float) -> None:
        before, controls = self.data(), self._controls
        rehearsed = self._outcome(time, [*controls, *self._solved])
        self.put(before)
        if self._agree(rehearsed, outcome := self._outcome(time, [])):
            return
        who = "update" if self.model.update else "operator"
        for number, array in enumerate(controls):
            self.put(before)
            repeats = self._agree(self._outcome(time, []), outcome)
            self.put(before)
            if repeats and not self._agree(self._outcome(time, [array]), outcome):
                raise ValueError(
                    f"{who} reads {self._names[number]} at t = {time:.6g}, and no "
                    "form shows how, so there is no gradient by it; write that dependence in the "
                    "form, with the constant t"
                )
        raise ValueError(
            f"at t = {time:.6g}, the data that {who} gives depends on the solution or on earlier "
            "calls, which no gradient can follow; let it depend on the time alone, and write any "
            "dependence on u in the form"
        )

    def _outcome(self, time: float, moved: list[np.ndarray]) -> list[np.ndarray]:
        """The data after an update in which some arrays are a little off."""
        held = [*self._controls, self._solved[0]]
        with restored(*moved, *held):
            for array in moved:
                _move(array)
            given = [array.copy() for array in held]
            super().set_time(time)
            written = any_rank(self.comm, [not _same(*p) for p in zip(held, given, strict=True)])
            outcome = list(self.data())
            if operator := self.model.operator:
                noise = self.equation.fields.noise
                outcome.append(self.equation.vectors.multiply(operator.matrix, noise))
        if any(written[:-1]):
            raise ValueError(
                f"update writes to {self._names[written.index(True)]} at t = "
                f"{time:.6g}, so there is no gradient by it; give the control a constant or "
                "function of its own, and multiply it in the form by what update sets"
            )
        if written[-1]:
            raise ValueError(
                f"update changes u at t = {time:.6g}, which no gradient can follow; write that "
                "change as a source in the form, or pass bounds"
            )
        return outcome

    def _agree(self, first: list[np.ndarray], second: list[np.ndarray]) -> bool:
        count = len(self.arrays)
        same = all(map(_same, first[:count], second[:count]))
        for a, b in zip(first[count:], second[count:], strict=True):
            # A product may come from iterations, or be summed in any order.
            gap, size = self.equation.fields.maxima(a - b, b)
            same = same and bool((gap <= 1e-12 * size).all())
        return not any_rank(self.comm, [not same])[0]


def _move(array: np.ndarray) -> None:
    array *= 1 - 1e-6
    array[array == 0] = 1e-9


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or first.tobytes() == second.tobytes()
