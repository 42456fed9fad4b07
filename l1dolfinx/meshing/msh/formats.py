"""Reading MSH 2.2 and 4.1, as text or binary.

Gmsh's own reader is avoided on purpose: it runs any file that it does not recognise as a script,
and it can crash on a truncated one, or return the part that it got.
"""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from l1dolfinx.meshing.msh.elements import ElementType, element_type
from l1dolfinx.meshing.msh.partitions import Partitions
from l1dolfinx.meshing.msh.sections import Layout, Numbers, damaged, decode, sections, without_mark

_CONVERT = "convert it with `gmsh FILE -save -format msh41 -o NEW.msh`"


@dataclass(frozen=True)
class Block:
    """Elements of one type (a row of node numbers each) that share their physical groups."""

    kind: ElementType
    nodes: np.ndarray
    groups: tuple[int, ...]


@dataclass(frozen=True)
class MshFile:
    """The content of a file.

    Attributes:
        points: The coordinates of the nodes, of shape (n, 3).
        blocks: The elements, whose nodes are rows of `points`.
        names: The name of each named group, by its dimension and tag.
        model_dim: The dimension of the geometry that was meshed, or 0 if the file does not say.
        one_partition: Whether all elements are in partition 1, with no sign of another.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    model_dim: int
    one_partition: bool = False


@dataclass
class _Parts:
    """What the sections read so far hold, with nodes numbered as in the file."""

    tags: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    entities: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    partitions: Partitions = field(default_factory=Partitions)


def parse_msh(data: bytes) -> MshFile:
    """Read the bytes of a .msh file, or raise a ValueError that says what is wrong with them."""
    data = without_mark(data)
    if re.match(rb"\s*\$NO[DE]\s", data):
        raise ValueError(f"it is in MSH version 1, not 2.2 or 4.1; {_CONVERT}")
    found = list(sections(data))
    present = dict(found)
    if "MeshFormat" not in present:
        raise ValueError(
            "it has no $MeshFormat section, so it is not a gmsh mesh of version 2.2 or 4.1; "
            "export it from gmsh in one of these, or name it .geo if it is a geometry script"
        )
    modern, layout = _format(present["MeshFormat"])
    if "ParametricNodes" in present:
        raise ValueError(f"MSH 2 with parametric nodes is unsupported; {_CONVERT}")
    for name in ("Nodes", "Elements"):
        if name not in present:
            raise ValueError(
                f"it has no ${name} section, so it is truncated or was saved before meshing; "
                "mesh the geometry and export it again"
            )

    readers = _READERS_4 if modern else _READERS_2
    parts = _Parts()
    for wanted, reader in readers.items():
        for name, body in found:
            if name == wanted:
                numbers = Numbers(name, body, layout)
                reader(numbers, parts)
                numbers.finish()

    names = {}
    for name, body in found:
        if name == "PhysicalNames":
            names.update(_names(body))
    points, blocks = _renumber(parts)
    parts.partitions.require_whole(parts.entities, np.hstack(parts.tags).max() > len(points))
    model_dim = max((dim for dim, _ in parts.entities), default=0)
    return MshFile(points, blocks, names, model_dim, parts.partitions.owners == {1})


def _format(body: bytes) -> tuple[bool, Layout]:
    """Whether the version is 4.1 rather than 2, and how numbers are stored."""
    line = re.match(rb"\s*(\d+(?:\.\d+)?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n", body)
    if not line:
        raise damaged(f"$MeshFormat reads {decode(body[:30]).strip()!r}")
    version = float(line[1])
    if version != 4.1 and not 2 <= version < 3:
        raise ValueError(f"it is in MSH version {version}, not 2.2 or 4.1; {_CONVERT}")
    if line[2] == b"0":
        return version == 4.1, Layout(binary=False)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(body[line.end() : line.end() + 4])
    if order is None:
        raise damaged("$MeshFormat does not give the byte order")
    return version == 4.1, Layout(True, order, int(line[3]))


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = [decode(line.strip()) for line in body.splitlines() if line.strip()]
    if not lines or lines[0] != str(len(lines) - 1):
        raise damaged("$PhysicalNames does not hold the names that it announces")
    names = {}
    for line in lines[1:]:
        entry = re.fullmatch(r'([0-3])\s+-?(\d+)\s+(?:"(.*)"|([^"\s]+))', line)
        if not entry:
            raise damaged(f"$PhysicalNames holds the line {line!r}")
        if name := entry[3] or entry[4]:
            names[int(entry[1]), int(entry[2])] = unicodedata.normalize("NFC", name)
    return names


def _nodes_2(numbers: Numbers, parts: _Parts) -> None:
    tags, points = numbers.numbered_points(numbers.leading_count())
    parts.tags.append(tags)
    parts.points.append(points)


def _elements_2(numbers: Numbers, parts: _Parts) -> None:
    count = numbers.leading_count()
    values = numbers.remaining_integers()

    # Records differ in length, so finding where each starts is the one loop over elements.
    words = values.data
    runs: dict[tuple[int, int], tuple[int, list[int]]] = {}
    position = 0
    while position + 3 <= len(words):
        if numbers.binary:
            number, repeats, labels = words[position], words[position + 1], words[position + 2]
            position += 4
        else:
            number, repeats, labels = words[position + 1], 1, words[position + 2]
            position += 3
        if (number, labels) not in runs:
            runs[number, labels] = (labels + element_type(number).nodes, [])
        width, starts = runs[number, labels]
        end = position + repeats * (width + 1) - 1
        if labels < 0 or repeats < 1 or end > len(words):
            raise numbers.mismatch()
        if repeats == 1:
            starts.append(position)
        else:
            starts.extend(range(position, end, width + 1))
        position = end
    if position != len(words) or count != sum(len(starts) for _, starts in runs.values()):
        raise numbers.mismatch()

    for (number, labels), (width, starts) in runs.items():
        first = np.array(starts)
        nodes = values[first[:, None] + np.arange(labels, width)]
        parts.partitions.note_tags(values[first[:, None] + np.arange(2, labels)])
        groups = np.abs(values[first]) if labels else np.zeros_like(first)
        order = np.argsort(groups, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            group = int(groups[rows[0]])
            parts.blocks.append(Block(element_type(number), nodes[rows], (group,) if group else ()))


def _entities_4(numbers: Numbers, parts: _Parts, partitioned: bool = False) -> None:
    for dim, count in enumerate(numbers.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dim = int(numbers.integers(1)[0]), dim
            if partitioned:
                parent_dim = int(numbers.integers(2)[0])
                parts.partitions.entities[dim, tag] = set(numbers.integers(numbers.size()).tolist())
            numbers.reals(6 if dim else 3)
            # A sign only records orientation.
            groups = np.abs(numbers.integers(numbers.size())).tolist()
            if dim:
                numbers.integers(numbers.size())
            # A seam between partitions carries the groups of the cells that it runs through.
            parts.entities[dim, tag] = tuple(groups) if parent_dim == dim else ()


def _partitioned_entities_4(numbers: Numbers, parts: _Parts) -> None:
    numbers.size()
    numbers.integers(2 * numbers.size())
    _entities_4(numbers, parts, partitioned=True)


def _nodes_4(numbers: Numbers, parts: _Parts) -> None:
    blocks, missing, _, _ = numbers.sizes(4).tolist()
    for _ in range(blocks):
        dim, _, parametric = numbers.integers(3).tolist()
        count = numbers.size()
        if not 0 <= dim <= 3:
            raise numbers.mismatch()
        width = 3 + dim if parametric else 3
        parts.tags.append(numbers.sizes(count))
        parts.points.append(numbers.reals(count * width).reshape(count, width)[:, :3])
        missing -= count
    if missing:
        raise numbers.mismatch()


def _elements_4(numbers: Numbers, parts: _Parts) -> None:
    blocks, missing, _, _ = numbers.sizes(4).tolist()
    for _ in range(blocks):
        dim, entity, number = numbers.integers(3).tolist()
        count = numbers.size()
        if count:
            kind = element_type(number)
            nodes = numbers.sizes(count * (1 + kind.nodes)).reshape(count, -1)[:, 1:]
            parts.blocks.append(Block(kind, nodes, parts.entities.get((dim, entity), ())))
            parts.partitions.saved.add((dim, entity))
        missing -= count
    if missing:
        raise numbers.mismatch()


# In the order of reading: elements look up the groups of their entities.
_READERS_2 = {"Nodes": _nodes_2, "Elements": _elements_2}
_READERS_4 = {
    "Entities": _entities_4,
    "PartitionedEntities": _partitioned_entities_4,
    "Nodes": _nodes_4,
    "Elements": _elements_4,
}


def _renumber(parts: _Parts) -> tuple[np.ndarray, list[Block]]:
    """Replace the file's node numbers, which may have gaps, by rows of one array of points."""
    if not any(len(tags) for tags in parts.tags):
        raise ValueError("it has no nodes; mesh the geometry and export it again")
    listed = np.concatenate(parts.points, dtype=np.float64)
    tags, first, rows = np.unique(np.hstack(parts.tags), return_index=True, return_inverse=True)
    points = listed[first]
    if len(tags) < len(rows) and not np.array_equal(points[rows], listed, equal_nan=True):
        raise damaged("two different nodes have the same number")

    consecutive = int(tags[-1]) - int(tags[0]) == len(tags) - 1
    blocks = []
    for block in parts.blocks:
        nodes = block.nodes - tags[0] if consecutive else np.searchsorted(tags, block.nodes)
        unknown = tags.take(nodes, mode="clip") != block.nodes
        if unknown.any():
            raise damaged(f"an element uses node {block.nodes[unknown][0]}, which $Nodes lacks")
        blocks.append(Block(block.kind, nodes, block.groups))
    return points, blocks
