"""Turning gmsh's elements into distinct, valid cells of one type, in DOLFINx's node order."""

import numpy as np

from l1dolfinx.meshing.msh.elements import ElementType, basix_lattice, gmsh_columns
from l1dolfinx.meshing.msh.formats import Block


def row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer per row of node indices, equal exactly when two rows hold the same nodes."""
    rows = np.sort(rows, axis=1)
    base = int(rows.max()) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def place(points: np.ndarray) -> str:
    """The middle of `points`, to tell the user where to look."""
    return "(" + ", ".join(f"{value:.8g}" for value in points.mean(axis=0)) + ")"


def merge_cells(
    blocks: list[Block], points: np.ndarray, notes: list[str]
) -> tuple[ElementType, np.ndarray, dict[int, np.ndarray]]:
    """Join blocks of one dimension into cells.

    Args:
        blocks: The elements of the highest dimension.
        points: The coordinates of all nodes.
        notes: Gets a line for each thing that the user should be warned of.

    Returns:
        The type of the cells, their nodes, and the cells of each group by its tag.
    """
    kinds = list(dict.fromkeys(block.kind for block in blocks))
    kind = _common_type(kinds)
    assert kind.degree is not None
    lattice = basix_lattice(kind.shape, kind.degree)

    pieces = []
    members: dict[int, list[np.ndarray]] = {}
    total = 0
    for current in kinds:
        alike = [block for block in blocks if block.kind == current]
        nodes, index = _distinct(np.vstack([block.nodes for block in alike]), current.vertices)
        _check_vertices(points, nodes, current)
        if current == kind:
            cells, index = nodes[:, gmsh_columns(kind.shape, kind.degree, lattice)], index[:, None]
        else:
            cells = _split(points, nodes, kind.degree, lattice)
            index = 2 * index[:, None] + np.arange(2)
            notes.append(
                f"it mixes triangles with quadrilaterals, so its {len(nodes)} quadrilaterals "
                "were each split into two triangles"
            )
        start = 0
        for block in alike:
            for tag in block.groups:
                rows = index[start : start + len(block.nodes)]
                members.setdefault(tag, []).append(total + rows.ravel())
            start += len(block.nodes)
        pieces.append(cells)
        total += len(cells)

    cells = np.vstack(pieces)
    if kind.vertices == kind.dim + 1:
        _check_measures(points, cells[:, : kind.vertices], kind)
    return kind, cells, {tag: distinct(np.hstack(rows)) for tag, rows in members.items()}


def distinct(values: np.ndarray) -> np.ndarray:
    """The sorted distinct values. Recent NumPy's `unique` hashes, which is many times slower."""
    values = np.sort(values)
    return np.delete(values, np.flatnonzero(values[1:] == values[:-1]))


def _common_type(kinds: list[ElementType]) -> ElementType:
    for kind in kinds:
        if kind.shape in ("prism", "pyramid"):
            raise ValueError(
                f"it has {kind} cells, which are unsupported; mesh with only tetrahedra (leave "
                "out Recombine) or only hexahedra"
            )
        if kind.degree is None:
            raise ValueError(
                f"it has {kind} cells, which are serendipity (incomplete) elements and "
                "unsupported; mesh with Mesh.SecondOrderIncomplete = 0"
            )
    if len({kind.degree for kind in kinds}) > 1 or (len(kinds) > 1 and kinds[0].dim == 3):
        raise ValueError(
            f"it mixes {' and '.join(map(str, kinds))} cells, which is unsupported; mesh with "
            "one shape and one order"
        )
    return min(kinds, key=lambda kind: kind.vertices)


def _distinct(nodes: np.ndarray, vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct elements in their first order, and where each of the given ones went.

    MSH 2 writes an element once for every group that it is in.
    """
    keys = row_keys(nodes[:, :vertices])
    if len(distinct(keys)) == len(keys):
        return nodes, np.arange(len(nodes))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(first)
    return nodes[kept], np.searchsorted(kept, first)[inverse]


def _split(points: np.ndarray, nodes: np.ndarray, degree: int, lattice: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, on the same nodes, so that curved sides are kept."""
    a, b, c, d = (points[nodes[:, i]] for i in range(4))

    def balance(p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
        # Negative if the diagonal p-r runs outside the cell, and largest for equal halves.
        return np.einsum("ij,ij->i", np.cross(q - p, r - p), np.cross(r - p, s - p))

    def halves(*triangles: list[tuple[int, int]]) -> np.ndarray:
        columns = []
        for corners in map(np.array, triangles):
            mapped = degree * corners[0] + lattice @ (corners[1:] - corners[0])
            columns += gmsh_columns("quadrilateral", degree, mapped)
        return nodes[:, columns]

    rising = halves([(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)])
    falling = halves([(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)])
    choice = balance(a, b, c, d) >= balance(b, c, d, a)
    return np.where(choice[:, None], rising, falling).reshape(-1, len(lattice))


def _check_vertices(points: np.ndarray, nodes: np.ndarray, kind: ElementType) -> None:
    finite = np.isfinite(points).all(axis=1)
    if not finite.all() and not finite[nodes].all():
        raise ValueError("a node's coordinates are not finite (NaN or infinity); mesh it again")
    vertices = np.sort(nodes[:, : kind.vertices], axis=1)
    _refuse_degenerate(points, vertices, (vertices[:, 1:] == vertices[:, :-1]).any(axis=1), kind)


def _check_measures(points: np.ndarray, vertices: np.ndarray, kind: ElementType) -> None:
    origin = points[vertices[:, 0]]
    edges = [points[column] - origin for column in vertices.T[1:]]
    span = edges[0] if kind.dim == 1 else np.cross(edges[0], edges[1])
    if kind.dim == 3:
        span = np.einsum("ij,ij->i", span, edges[2])[:, None]
    lengths = np.prod([np.einsum("ij,ij->i", edge, edge) for edge in edges], axis=0)
    flat = np.einsum("ij,ij->i", span, span) <= 1e-30 * lengths
    _refuse_degenerate(points, vertices, flat, kind)


def _refuse_degenerate(
    points: np.ndarray, vertices: np.ndarray, faulty: np.ndarray, kind: ElementType
) -> None:
    if faulty.any():
        raise ValueError(
            f"the {kind.shape} at {place(points[vertices[faulty.argmax()]])} is degenerate "
            f"({faulty.sum()} in all): it repeats a vertex or has no extent; mend the geometry "
            "there and mesh it again"
        )
