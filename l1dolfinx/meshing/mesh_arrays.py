"""A whole mesh as plain arrays on one rank, checked before DOLFINx sees any of it.

DOLFINx meets a faulty mesh on one rank only, in the middle of communication, and so hangs.
"""

from dataclasses import dataclass

import basix
import numpy as np

from l1dolfinx.meshing.mesh_cells import distinct, merge_cells, place, row_keys
from l1dolfinx.meshing.msh.elements import ElementType
from l1dolfinx.meshing.msh.formats import Block, MshFile


@dataclass(frozen=True)
class Labels:
    """The physical groups, in terms that no partition changes.

    Attributes:
        cells: The cells of each group, by its tag.
        facets: The facets of each group, by its tag. A facet is given once for each cell that
            it bounds, as `cell * facets_per_cell + local_facet`.
        facet_counts: The number of distinct facets in each group.
        names: The name of each named group, by its dimension and tag.
    """

    cells: dict[int, np.ndarray]
    facets: dict[int, np.ndarray]
    facet_counts: dict[int, int]
    names: dict[tuple[int, int], str]


@dataclass(frozen=True)
class MeshArrays:
    """Points of shape (n, gdim), cells in DOLFINx's node order, and their groups."""

    kind: ElementType
    points: np.ndarray
    cells: np.ndarray
    labels: Labels


def mesh_arrays(file: MshFile, gdim: int | None, notes: list[str]) -> MeshArrays:
    """Take the elements of the highest dimension as cells, and those one below as facets.

    Args:
        file: The nodes and elements.
        gdim: The number of coordinates to keep, or None to infer it.
        notes: Gets a line for each thing that the user should be warned of.
    """
    dim = max((block.kind.dim for block in file.blocks), default=0)
    if dim == 0:
        raise ValueError(
            "it has no cells; define a curve, surface or volume, put it in a physical group, "
            "and mesh it"
        )
    if dim < file.model_dim:
        entity = "Surface" if file.model_dim == 2 else "Volume"
        notes.append(
            f"its geometry is {file.model_dim}D but its cells are {dim}D; gmsh saves only what "
            f"is in a physical group, so add a Physical {entity} if cells are missing"
        )
    blocks = [block for block in file.blocks if block.kind.dim == dim]
    kind, cells, cell_groups = merge_cells(blocks, file.points, notes)
    tagged = [block for block in file.blocks if block.kind.dim == dim - 1 and block.groups]
    facet_groups, counts = _facet_groups(file, kind, cells, tagged, notes)
    if max([*cell_groups, *facet_groups], default=0) >= 2**31:
        raise ValueError("a physical tag does not fit in 32 bits; number the groups from 1")

    used = np.zeros(len(file.points), dtype=bool)
    used[cells] = True
    points = file.points[used]
    points = np.ascontiguousarray(points[:, : _geometric_dimension(points, dim, gdim)])
    labels = Labels(cell_groups, facet_groups, counts, file.names)
    return MeshArrays(kind, points, (np.cumsum(used) - 1)[cells], labels)


def _geometric_dimension(points: np.ndarray, dim: int, gdim: int | None) -> int:
    spread, reach = np.ptp(points, axis=0), np.abs(points).max(axis=0)
    # Rounding in a rotation, or in a CAD kernel, leaves a flat mesh slightly off its plane.
    noise = 1e-12 * spread.max()
    if gdim is None:
        return max(dim, int(np.flatnonzero(reach > noise)[-1]) + 1)
    if gdim < dim:
        raise ValueError(f"gdim={gdim} is below the dimension {dim} of its cells; leave gdim out")
    for axis in range(gdim, 3):
        if spread[axis] > noise + 4 * np.spacing(reach[axis]):
            values = points[:, axis]
            raise ValueError(
                f"gdim={gdim} would flatten it, as {'xyz'[axis]} ranges from {values.min():.12g} "
                f"to {values.max():.12g}; leave gdim out"
            )
    return gdim


def _facet_groups(
    file: MshFile, kind: ElementType, cells: np.ndarray, tagged: list[Block], notes: list[str]
) -> tuple[dict[int, np.ndarray], dict[int, int]]:
    """Find the tagged elements among the facets of the cells, and count each group's facets."""
    local = np.array(basix.topology(basix.CellType[kind.shape])[kind.dim - 1])
    width = local.shape[1]
    facets = cells[:, local].reshape(-1, width)
    fitting = [block for block in tagged if block.kind.vertices == width]
    keys = row_keys(np.vstack([facets, *(block.nodes[:, :width] for block in fitting)]))
    order = np.argsort(keys[: len(facets)])
    known = keys[order]

    branching = known[2:] == known[:-2]
    if branching.any():
        where = place(file.points[facets[order[branching.argmax()]]])
        raise ValueError(
            f"more than two cells share the facet at {where}, and branching meshes are "
            "unsupported; remove the overlapping or branching part of the geometry"
        )

    wanted: dict[int, list[np.ndarray]] = {}
    start = len(facets)
    for block in fitting:
        for tag in block.groups:
            wanted.setdefault(tag, []).append(keys[start : start + len(block.nodes)])
        start += len(block.nodes)

    groups, counts = {}, {}
    stray = {tag for block in tagged if block.kind.vertices != width for tag in block.groups}
    for tag, parts in wanted.items():
        members = distinct(np.hstack(parts))
        low, high = np.searchsorted(known, members), np.searchsorted(known, members, "right")
        found = low < high
        if not found.all():
            stray.add(tag)
        if found.any():
            groups[tag] = distinct(order[np.hstack([low[found], high[found] - 1])])
            counts[tag] = int(found.sum())
    for tag in sorted(stray):
        notes.append(
            f"group {file.names.get((kind.dim - 1, tag), tag)!r} has elements that are not facets "
            "of any cell, and these were left out; embed its curve or surface in the domain"
        )
    return groups, counts
