"""Saving the state of a run, and loading it on any number of ranks. See docs/checkpoints.md."""

import errno
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from l1dolfinx.checkpoint.encoding import DUAL, decode, encode, term_of
from l1dolfinx.checkpoint.layout import Layout, describe_element, mesh_moments
from l1dolfinx.checkpoint.tensor_file import (
    Damaged,
    Piece,
    TensorReader,
    read_tensors,
    write_tensors,
)
from l1dolfinx.errors import CheckpointError
from l1dolfinx.evolution.method import State
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import on_root, together
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.runtime.paths import expand, prepare_folder

FORMAT, VERSION = "l1dolfinx-checkpoint", 2


class Checkpoints:
    """Writes and reads the checkpoints of one problem."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._V, self._comm = scene, scene.model.V, scene.comm
        self._layout, terms = _layout(self._V), scene.equation.terms
        self._layouts = [
            self._layout if nodal else _layout(space)
            for space, nodal in zip(terms.spaces, terms.on_unknown, strict=True)
        ]

    def save(self, path: str | os.PathLike[str], state: State) -> None:
        """Write `state` atomically."""
        times, (data, blocks) = self._scene.grid.times, encode(state)
        description = self._identity(state.index) | data
        description["mesh_moments"] = mesh_moments(self._V.mesh)[0].tolist()
        description["tolerance"] = self._scene.request.tolerance
        metadata = {"format": FORMAT, "version": str(VERSION), "run": json.dumps(description)}
        shapes: dict[str, tuple[int, ...]] = {"times": times.shape}
        shapes |= {name: (len(rows), self._layout_of(name).size) for name, rows in blocks.items()}

        def pieces() -> Iterator[Piece]:
            if self._comm.rank == 0:
                yield "times", 0, times
            for name, rows in blocks.items():
                layout = self._layout_of(name)
                for k, row in enumerate(rows):
                    yield name, k * layout.size + layout.first, layout.to_file(row, name == DUAL)

        write_tensors(self._comm, self._agree(path), self._comm.bcast(metadata), shapes, pieces())

    def load(self, path: str | os.PathLike[str]) -> State:
        """Read a state into new arrays, so that a refusal changes nothing."""
        path = self._agree(path)
        try:
            with read_tensors(self._comm, path) as file:
                if file.metadata.get("format") != FORMAT:
                    raise Damaged("its header does not name the format")
                if (version := file.metadata.get("version")) not in ("1", str(VERSION)):
                    raise CheckpointError(
                        f'"{path}" has checkpoint format version {version}, but this release reads '
                        f"versions up to {VERSION}; upgrade l1dolfinx"
                    )
                file.verify()
                run = json.loads(file.metadata["run"])
                times = file.read("times", 0, file.shapes["times"][0])
                file.finish()
                if difference := self._difference(run, times):
                    raise CheckpointError(
                        f'the checkpoint "{path}" belongs to another {difference}; '
                        "build the problem as it was built for the saved run"
                    )
                blocks = {name: self._read(file, name) for name in file.shapes if name != "times"}
        except Damaged as why:
            raise CheckpointError(f'"{path}" is damaged or not a checkpoint: {why}') from None
        ours, terms = self._scene.grid.times, self._scene.model.structure.terms
        kinds = [term.law.kind for term in terms]
        return decode(run, blocks, ours.item(run["index"]), kinds, _alike(times, ours))

    def require_writable(self, path: str | os.PathLike[str]) -> None:
        """Raise now what a save would raise hours later."""
        with together(self._comm):
            if expand(path).is_dir():
                raise IsADirectoryError(errno.EISDIR, "a checkpoint is a file", os.fspath(path))
            prepare_folder(expand(path))

    def _agree(self, path: str | os.PathLike[str]) -> Path:
        return on_root(self._comm, lambda: expand(path))

    def _layout_of(self, name: str) -> Layout:
        return self._layout if (term := term_of(name)) is None else self._layouts[term]

    def _identity(self, index: int) -> dict[str, Any]:
        scene, topology = self._scene, self._V.mesh.topology
        space = f"{describe_element(self._V.ufl_element())}, {self._layout.size} unknowns"
        if others := [layout.size for layout in self._layouts if layout is not self._layout]:
            space += f", operands of {others} values"
        return {
            "mesh": f"{topology.index_map(topology.dim).size_global} {topology.cell_name()} cells",
            "space": space,
            "order": scene.describe_terms(scene.grid.times.item(max(index, 1))),
            "scheme": scene.request.scheme if scene.request.rtol is None else "chosen by rtol",
        }

    def _difference(self, run: Any, times: np.ndarray) -> str:
        """In what the saved run differs from this problem, if anything."""
        request, index, ours = self._scene.request, run["index"], self._scene.grid.times
        for key, value in self._identity(min(index, ours.size - 1)).items():
            if run[key] != json.loads(json.dumps(value)):
                return f"{key}: {run[key]} in the file, but {value} here"
        moments, rounding = mesh_moments(self._V.mesh)
        if self._comm.bcast(np.abs(moments - run["mesh_moments"]).max() > rounding):
            return "mesh: the cells are as many, but differ in coordinates or order"
        if not _alike(times[: index + 1], ours[: index + 1]):
            return (
                f"time grid: the file has taken {index} steps to t={times[index]:g}, the first of "
                f"{times[1]:g}, but this grid does not begin with them: it has {ours.size - 1} to "
                f"T={ours[-1]:g}, the first of {ours[1]:g}"
            )
        if any(plan["amplitudes"] for plan in run.get("plans", ())):
            if request.memory == "full":
                return 'memory: "compressed" in the file, but "full" here'
            if run["tolerance"] > request.tolerance:
                return (
                    f"tolerance: {run['tolerance']:g} in the file, but {request.tolerance:g} here"
                )
        return ""

    def _read(self, file: TensorReader, name: str) -> np.ndarray:
        layout, term = self._layout_of(name), term_of(name)
        size = owned_size(self._V) if term is None else self._scene.equation.terms.sizes[term]
        with together(self._comm):
            rows = np.empty((file.shapes[name][0], size))
        for k, row in enumerate(rows):
            part = file.read(name, k * layout.size + layout.first, layout.count)
            row[:] = layout.from_file(part, name == DUAL)
        return rows


def _layout(V: fem.FunctionSpace) -> Layout:
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
    return Layout(V)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.size == second.size and np.allclose(first, second, rtol=1e-13, atol=0)
