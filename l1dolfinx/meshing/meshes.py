"""Meshes from gmsh files and from polygons."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from l1dolfinx.errors import positive_integer, positive_number
from l1dolfinx.meshing.domain import Domain, distribute
from l1dolfinx.meshing.gmsh_process import mesh_script
from l1dolfinx.meshing.mesh_arrays import MeshArrays, mesh_arrays
from l1dolfinx.meshing.msh.formats import parse_msh
from l1dolfinx.meshing.msh.partitions import ADVICE
from l1dolfinx.meshing.polygon import mesh_polygon
from l1dolfinx.runtime.collective import together

__all__ = ["Domain", "polygon_mesh", "read_mesh"]


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    gdim: int | None = None,
    size: float | None = None,
) -> Domain:
    """Read a gmsh mesh, or mesh a gmsh geometry.

    This is collective. Rank 0 reads the file, by its own arguments, and every rank raises its
    errors. The cells and their `original_cell_index` do not depend on the number of ranks.

    Args:
        path: A .msh file (version 2.2 or 4.1, text or binary), or a .geo file. A .geo file is a
            program that can run shell commands, so read only those that you trust.
        comm: The ranks to spread the mesh over.
        gdim: The number of coordinates. By default z, and then y, is dropped if it is zero
            everywhere. A coordinate that varies is never dropped.
        size: For a .geo file, the edge length to aim for, in place of the file's own sizes.

    Returns:
        The mesh with its physical groups.

    Raises:
        OSError: If the file is missing or cannot be opened.
        ValueError: If it is empty, damaged, one file of a split mesh or has unsupported cells,
            if an argument is unfit, or if `size` asks for more cells than fit in memory.
        ImportError: If it is a .geo file and gmsh is not installed.
    """
    return _build(comm, lambda notes: _read(path, gdim, size, notes))


def polygon_mesh(vertices: ArrayLike, size: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Mesh a polygon with triangles.

    This is collective. Rank 0 meshes, by its own arguments, and every rank raises its errors. The
    cells and their `original_cell_index` do not depend on the number of ranks.

    Args:
        vertices: The (x, y) corners in order, either way round. The polygon need not be convex,
            and the first corner may be repeated at the end.
        size: The edge length to aim for.
        comm: The ranks to spread the mesh over.

    Returns:
        The mesh. Facet group k is the side from `vertices[k - 1]` to the next corner, for k from
        1 to n. All cells are in group 1, named "domain".

    Raises:
        ValueError: If the polygon is degenerate, not finite, or crosses or touches itself, or if
            `size` asks for more cells than fit in memory.
        ImportError: If gmsh is not installed.
    """

    def triangulate(notes: list[str]) -> MeshArrays:
        return mesh_arrays(mesh_polygon(vertices, positive_number("size", size), notes), 2, notes)

    return _build(comm, triangulate)


def _build(comm: MPI.Comm, make: Callable[[list[str]], MeshArrays]) -> Domain:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator that this rank is in, not {comm!r}")
    notes: list[str] = []
    with together(comm):
        arrays = make(notes) if comm.rank == 0 else None
    notes = comm.bcast(notes)
    # A filter may turn a warning into an error, and on some ranks only.
    with together(comm):
        for note in notes:
            warnings.warn(note, stacklevel=3)
    return distribute(comm, arrays)


def _read(
    path: str | os.PathLike[str], gdim: int | None, size: float | None, notes: list[str]
) -> MeshArrays:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__} {path!r}")
    if gdim is not None and positive_integer("gdim", gdim) > 3:
        raise ValueError(f"gdim must be 1, 2 or 3, but is {gdim}")
    if size is not None:
        size = positive_number("size", size)
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(
            f"the mesh file '{file}' does not exist (in full: {file.absolute()})"
        )
    if file.is_dir():
        raise IsADirectoryError(f"'{file}' is a folder; give the path of a .msh or .geo file")

    try:
        arrays = _read_file(file, gdim, size, notes)
    except ValueError as error:
        raise ValueError(f"cannot read '{file}': {error}") from None
    notes[:] = [f"'{file}': {note}" for note in notes]
    return arrays


def _read_file(file: Path, gdim: int | None, size: float | None, notes: list[str]) -> MeshArrays:
    suffix = file.suffix.lower()
    is_script = suffix in (".geo", ".geo_unrolled")
    if not is_script and suffix not in (".msh", ".msh2", ".msh22", ".msh4", ".msh41"):
        raise ValueError(
            f"its extension is {file.suffix!r}, not .msh or .geo; rename it if it is one of "
            "these, or else convert it with gmsh or meshio"
        )
    if size is not None and not is_script:
        raise ValueError(
            f"size={size:g} applies to .geo files, and this is meshed already; leave size out"
        )
    data = file.read_bytes()
    if not data or data.isspace():
        raise ValueError("it is empty; copy or export it again")
    if not is_script:
        content = parse_msh(data)
        if content.one_partition and re.search(r"_0*1$", file.stem):
            notes.append(f"by its name it is only the first partition of a mesh; if so, {ADVICE}")
        return mesh_arrays(content, gdim, notes)

    arrays = mesh_arrays(mesh_script(file, size, notes), gdim, notes)
    if groups := list(arrays.labels.cells.values()):
        loose = np.count_nonzero(np.bincount(np.hstack(groups), minlength=len(arrays.cells)) == 0)
        if loose:
            notes.append(
                f"{loose} of its {len(arrays.cells)} cells are in no physical group; they were "
                "kept, though gmsh would not save them. Put them in a group, or Delete that part"
            )
    if size is not None:
        edges = arrays.points[arrays.cells[:, 1]] - arrays.points[arrays.cells[:, 0]]
        typical = np.median(np.linalg.norm(edges, axis=1))
        if typical > 2 * size:
            notes.append(
                f"its edges are about {typical:.3g} long in spite of size={size:g}; change its "
                "Transfinite or Layers counts, which take precedence"
            )
    return arrays
