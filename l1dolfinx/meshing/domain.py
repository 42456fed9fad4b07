"""A distributed mesh together with its physical groups."""

import html
import numbers
import unicodedata
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags

from l1dolfinx import compat
from l1dolfinx.meshing.mesh_arrays import Labels, MeshArrays
from l1dolfinx.meshing.mesh_cells import distinct
from l1dolfinx.meshing.msh.elements import coordinate_element


class Domain:
    """A mesh with its groups of cells and facets, as `read_mesh` and `polygon_mesh` return it.

    The methods return sorted local indices, ghosts included, ready for
    `fem.locate_dofs_topological`. None of them communicates.

    Attributes:
        mesh: The DOLFINx mesh, with a layer of ghost cells across facets.
    """

    def __init__(self, mesh: Mesh, labels: Labels) -> None:
        self.mesh = mesh
        topology = mesh.topology
        dim = topology.dim
        for pair in ((dim - 1, dim), (dim, dim - 1), (dim, dim)):
            topology.create_connectivity(*pair)

        original = np.asarray(topology.original_cell_index)
        order = np.argsort(original).astype(np.int32)
        held = original[order]
        cell_facets = topology.connectivity(dim, dim - 1).array
        per_cell = len(cell_facets) // max(len(original), 1) or 1  # a rank may have no cells

        def local_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            position = np.searchsorted(held, cells)
            here = position < np.searchsorted(held, cells, "right")
            return order[position[here]], here

        def local_facets(facets: np.ndarray) -> np.ndarray:
            cells, here = local_cells(facets // per_cell)
            return distinct(cell_facets[per_cell * cells.astype(int) + facets[here] % per_cell])

        cells = {tag: np.sort(local_cells(whole)[0]) for tag, whole in labels.cells.items()}
        facets = {tag: local_facets(whole) for tag, whole in labels.facets.items()}
        cell_counts = {tag: len(whole) for tag, whole in labels.cells.items()}
        self._cells = _Groups(mesh, "cell", cells, cell_counts, labels.names)
        self._facets = _Groups(mesh, "facet", facets, labels.facet_counts, labels.names)

        # Only its owner can tell a boundary facet from the far side of a ghost cell.
        exterior = la.vector(topology.index_map(dim - 1))
        exterior.array[:] = 0
        exterior.array[exterior_facet_indices(topology)] = 1
        exterior.scatter_forward()
        self._boundary = np.flatnonzero(exterior.array).astype(np.int32)

    @property
    def cell_tags(self) -> MeshTags:
        """The tag of each cell that is in a group; empty if there are no groups.

        A cell in several groups gets the tag of the smallest (of equal ones, the lowest tag).
        Reading this attribute then warns, and names the groups that it holds only in part.
        """
        return self._cells.tags()

    @property
    def facet_tags(self) -> MeshTags:
        """The tag of each facet that is in a group, by the same rules as `cell_tags`."""
        return self._facets.tags()

    def cells(self, name_or_tag: str | int) -> np.ndarray:
        """All local cells of a group, whichever other groups they are in.

        Raises:
            ValueError: If there is no such group of cells. The message lists the known ones.
        """
        return self._cells.find(name_or_tag)

    def facets(self, name_or_tag: str | int) -> np.ndarray:
        """All local facets of a group, whichever other groups they are in.

        Raises:
            ValueError: If there is no such group of facets. The message lists the known ones.
        """
        return self._facets.find(name_or_tag)

    def boundary_facets(self) -> np.ndarray:
        """All local facets on the boundary of the whole mesh, whether in a group or not."""
        return self._boundary.copy()

    def __repr__(self) -> str:
        groups = f"cell groups: {self._cells}; facet groups: {self._facets}"
        return f"<Domain of {self._summary()}; {groups}>"

    def _repr_html_(self) -> str:
        rows = [*self._cells.rows(), *self._facets.rows()]
        if not rows:
            return f"<p>Domain of {self._summary()}, without groups</p>"
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(entry)}</td>" for entry in row) + "</tr>"
            for row in rows
        )
        head = "".join(f"<th>{title}</th>" for title in ("Group of", "Tag", "Name", "Members"))
        return (
            f"<p>Domain of {self._summary()}</p>"
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        )

    def _summary(self) -> str:
        topology = self.mesh.topology
        count = topology.index_map(topology.dim).size_global
        return f"{count} {topology.cell_name()} cells in {self.mesh.geometry.dim}D"


def distribute(comm: MPI.Comm, arrays: MeshArrays | None) -> Domain:
    """Spread the mesh that rank 0 holds over all ranks. The others pass None."""
    summary = None if arrays is None else (arrays.kind, arrays.points.shape[1], arrays.labels)
    kind, gdim, labels = comm.bcast(summary)
    cells = np.empty((0, kind.nodes), dtype=np.int64) if arrays is None else arrays.cells
    points = np.empty((0, gdim)) if arrays is None else arrays.points
    element = ufl.Mesh(coordinate_element(kind.shape, kind.degree, gdim))
    return Domain(compat.create_mesh(comm, cells, points, element), labels)


class _Groups:
    """The groups of one dimension. Building them is collective."""

    def __init__(
        self,
        mesh: Mesh,
        noun: str,
        members: dict[int, np.ndarray],
        counts: dict[int, int],
        names: dict[tuple[int, int], str],
    ) -> None:
        self._noun = noun
        self._dim = mesh.topology.dim - (noun == "facet")
        self._members = members
        self._counts = counts
        self._names = names

        index_map = mesh.topology.index_map(self._dim)
        values = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
        # Small groups go last and win, so that "left" is not lost under "boundary".
        tags = sorted(members, key=lambda tag: (counts[tag], tag), reverse=True)
        for tag in tags:
            values[members[tag]] = tag
        covered = [tag for tag in tags if (values[members[tag]] != tag).any()]
        self._covered = sorted(set().union(*mesh.comm.allgather(covered)))
        tagged = np.flatnonzero(values >= 0).astype(np.int32)
        self._tags = meshtags(mesh, self._dim, tagged, values[tagged])
        self._tags.name = f"{noun}_tags"

    def tags(self) -> MeshTags:
        if self._covered:
            noun = self._noun
            warnings.warn(
                f"{noun} groups overlap and {noun}_tags holds one tag per {noun}, so it lacks all "
                f"or part of {self._list(self._covered)}; .{noun}s() returns each group whole",
                stacklevel=3,
            )
        return self._tags

    def find(self, key: str | int) -> np.ndarray:
        named = []
        if isinstance(key, str):
            key = unicodedata.normalize("NFC", key)
            named = [group for group, name in self._names.items() if name == key]
            tags = [tag for dim, tag in named if dim == self._dim]
        elif isinstance(key, numbers.Integral) and not isinstance(key, bool):
            key = int(key)
            tags = [key]
        else:
            raise TypeError(
                f"a group is given by its name or its integer tag, not {type(key).__name__} {key!r}"
            )
        if parts := [self._members[tag] for tag in tags if tag in self._members]:
            return distinct(np.hstack(parts))

        reason = ""
        if any((self._dim, tag) in self._names for tag in tags):
            reason = f" (the file names it but gives it no {self._noun}s)"
        elif named:
            reason = f" (that group has dimension {named[0][0]}, not {self._dim})"
        raise ValueError(
            f"there is no {self._noun} group {key!r}{reason}; known {self._noun} groups: {self}"
        )

    def rows(self) -> list[tuple[str, str, str, str]]:
        """For each group: what it holds, its tag, its name and its size on all ranks."""
        return [
            (f"{self._noun}s", str(tag), self._names.get((self._dim, tag), ""), str(count))
            for tag, count in sorted(self._counts.items())
        ]

    def __str__(self) -> str:
        return self._list(sorted(self._members)) or "none"

    def _list(self, tags: list[int]) -> str:
        names = [self._names.get((self._dim, tag)) for tag in tags]
        return ", ".join(
            f"{name!r} ({tag})" if name else str(tag) for name, tag in zip(names, tags, strict=True)
        )
