"""Checking a polygon and meshing it."""

import math
import reprlib

import numpy as np
from numpy.typing import ArrayLike

from l1dolfinx.meshing.gmsh_process import mesh_script, most_cells
from l1dolfinx.meshing.msh.formats import MshFile

# As a share of the polygon's extent. Gmsh cannot tell closer points apart.
_RESOLUTION = 1e-8


def mesh_polygon(vertices: ArrayLike, size: float, notes: list[str]) -> MshFile:
    """Triangulate a simple polygon, with side k in facet group k and all cells in group 1."""
    corners = _corners(vertices)
    origin, extent = corners.min(axis=0), float(np.ptp(corners, axis=0).max())
    # Gmsh's tolerances suit a geometry of unit size near the origin.
    unit = (corners - origin) / extent
    _require_simple(unit, corners)

    following = np.roll(unit, -1, axis=0)
    lengths = np.linalg.norm(following - unit, axis=1)
    area = abs(float(_cross(unit, following).sum())) / 2
    step = min(size / extent, 2.0)
    cells = (area / (3**0.5 / 4) / step + float(lengths.sum())) / step if step else math.inf
    if cells > (most := most_cells()):
        raise ValueError(
            f"size={size:g} asks for about {cells:.1g} cells in a polygon {extent:g} across, but "
            f"the free memory holds at most {most:.1g}; choose a larger size"
        )
    reach, finest = np.abs(corners).max(), extent * min(step, lengths.min())
    if finest < 1000 * np.spacing(reach):
        raise ValueError(
            f"edges of length {finest:g} are lost to rounding at coordinates near {reach:g}; "
            "move the polygon towards the origin"
        )

    file = mesh_script(_script(unit, lengths, step), step, notes)
    triangles = np.vstack([block.nodes for block in file.blocks if block.kind.dim == 2])
    a, b, c = (file.points[column, :2] for column in triangles.T)
    if not math.isclose(np.abs(_cross(b - a, c - a)).sum() / 2, area, rel_tol=1e-7):
        raise ValueError("gmsh's triangles do not fill the polygon; widen its narrowest part")
    longest = np.linalg.norm([b - a, c - b, a - c], axis=2).max()
    if longest > 3 * step:
        notes.append(
            f"gmsh left an edge {extent * longest:.3g} long in spite of size={size:g}; trace the "
            "polygon with fewer vertices, or choose a smaller size"
        )
    _move_back(file, corners, origin, extent)
    return file


def _corners(vertices: ArrayLike) -> np.ndarray:
    """The vertices as an (n, 2) array, without the one that may close the loop."""
    try:
        given = np.asarray(vertices)
        corners = given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        corners = None
    if corners is None or corners.ndim != 2 or corners.shape[1] != 2:
        raise ValueError(
            f"vertices must be a sequence of (x, y) pairs of real numbers, not "
            f"{reprlib.repr(vertices)}"
        )
    if not (usable := (np.abs(corners) < 1e50).all(axis=1)).all():
        index = usable.argmin()
        raise ValueError(
            f"vertices must be finite (and below 1e50), but vertices[{index}] is "
            f"{_point(corners[index])}"
        )
    # A closing vertex that was computed, as at the angle 2 pi, is off by rounding.
    extent = np.ptp(corners, axis=0).max() if len(corners) else 0.0
    if len(corners) > 1 and np.linalg.norm(corners[-1] - corners[0]) <= _RESOLUTION * extent:
        corners = corners[:-1]
    if len(corners) < 3 or extent < 1e-50:
        raise ValueError(
            f"a polygon needs at least 3 distinct vertices, but got {reprlib.repr(vertices)}"
        )
    return corners


def _require_simple(unit: np.ndarray, corners: np.ndarray) -> None:
    count = len(unit)
    start, end = unit, np.roll(unit, -1, axis=0)

    def side(index: int) -> str:
        ends = _point(corners[index]), _point(corners[(index + 1) % count])
        return f"side {index + 1}, from {ends[0]} to {ends[1]},"

    lengths = np.linalg.norm(end - start, axis=1)
    if lengths.min() <= _RESOLUTION:
        raise ValueError(
            f"the polygon is degenerate: {side(int(lengths.argmin()))} is not longer than "
            f"{_RESOLUTION:g} of its extent; remove the repeated vertex"
        )
    offsets = unit - unit[0]
    longest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    if np.abs(_cross(offsets, longest)).max() <= _RESOLUTION:
        raise ValueError(
            "the polygon is degenerate: its vertices are collinear, so it has no area; give "
            "vertices that enclose a region"
        )

    low, high = np.minimum(start, end).T - _RESOLUTION, np.maximum(start, end).T + _RESOLUTION
    for i in range(count - 1):
        boxes = (low[:, i + 1 :] <= high[:, i, None]) & (high[:, i + 1 :] >= low[:, i, None])
        others = i + 1 + np.flatnonzero(boxes[0] & boxes[1])
        a, b, c, d = start[i], end[i], start[others], end[others]
        # Neighbours share a vertex by right, but must not fold back over each other.
        after, before = others == i + 1, others == (i - 1) % count
        meet = (_touches(c, a, b) | _touches(b, c, d)) & ~after
        meet |= (_touches(d, a, b) | _touches(a, c, d)) & ~before
        meet |= _straddles(a, b, c, d) & _straddles(c, d, a, b)
        if meet.any():
            raise ValueError(
                f"the polygon is self-intersecting: {side(i)} and {side(others[meet][0])} cross "
                "or touch; list the vertices in order around a boundary that never meets itself"
            )


def _touches(point: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    along, offset = end - start, point - start
    share = np.clip((offset * along).sum(axis=-1) / (along * along).sum(axis=-1), 0, 1)
    return np.linalg.norm(offset - share[..., None] * along, axis=-1) <= _RESOLUTION


def _straddles(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Whether c and d lie on opposite sides of the line through a and b, beyond rounding."""
    first, second = _cross(b - a, c - a), _cross(b - a, d - a)
    noise = 1e-14 * np.linalg.norm(b - a, axis=-1)
    return (np.minimum(first, second) < -noise) & (np.maximum(first, second) > noise)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _point(point: np.ndarray) -> str:
    return f"({point[0]:.12g}, {point[1]:.12g})"


def _script(unit: np.ndarray, lengths: np.ndarray, step: float) -> str:
    count = len(unit)
    pieces = np.ceil(lengths / step * (1 - 1e-9)).astype(int)
    lines = ["Geometry.AutoCoherence = 0;"]
    lines += [f"Point({k}) = {{{x!r}, {y!r}, 0}};" for k, (x, y) in enumerate(unit.tolist(), 1)]
    for k in range(1, count + 1):
        lines.append(f"Line({k}) = {{{k}, {k % count + 1}}};")
        lines.append(f"Transfinite Curve{{{k}}} = {pieces[k - 1] + 1};")
    lines.append(f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};")
    lines += [f"Physical Curve({k}) = {{{k}}};" for k in range(1, count + 1)]
    lines.append('Physical Surface("domain", 1) = {1};')
    if np.median(lengths) < step / 2:
        # By default gmsh would fill a finely traced outline with cells as small as its sides.
        lines.append(f"Field[1] = Extend; Field[1].CurvesList = {{1:{count}}};")
        lines.append(f"Field[1].SizeMax = {step!r}; Field[1].DistMax = {3 * step!r};")
        lines.append("Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;")
        # The default, frontal algorithm gives up on steep grading, and leaves huge cells.
        lines.append("Mesh.Algorithm = 5;")
    return "\n".join(lines) + "\n"


def _move_back(file: MshFile, corners: np.ndarray, origin: np.ndarray, extent: float) -> None:
    """Undo the scaling, and put the boundary nodes where rounding would not quite leave them."""
    points = file.points[:, :2]
    points *= extent
    points += origin
    for block in file.blocks:
        if block.kind.dim == 1:
            (side,) = block.groups
            ends = corners[side - 1], corners[side % len(corners)]
            # Gmsh lists a curve's elements from its start to its end.
            points[block.nodes[:, 0]] = np.linspace(*ends, len(block.nodes), endpoint=False)
