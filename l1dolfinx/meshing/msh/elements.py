"""Gmsh's element types, and where their nodes lie in the reference cell."""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np


@dataclass(frozen=True)
class ElementType:
    """A shape with a number of nodes.

    Attributes:
        shape: Its name in Basix.
        nodes: The number of nodes. The vertices come first.
        degree: The Lagrange degree, or None if DOLFINx cannot build a mesh of this type.
    """

    shape: str
    nodes: int
    degree: int | None

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return _SHAPES[self.shape][0]

    @property
    def vertices(self) -> int:
        """The number of vertices."""
        return _SHAPES[self.shape][1]

    def __str__(self) -> str:
        return f"{self.nodes}-node {self.shape}"


_SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
    "prism": (3, 6),
    "pyramid": (3, 5),
}

# {gmsh's number: nodes}, for degree 1, 2, 3 and so on.
_LAGRANGE = {
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28},
    "quadrilateral": {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84},
    "hexahedron": {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343},
}

# Known so that a file can be read past them, and so that a refusal can name them.
_OTHERS = {
    "point": {15: 1},
    "triangle": {20: 9, 22: 12, 24: 15, 52: 18},
    "quadrilateral": {16: 8, 39: 12, 40: 16, 41: 20, 57: 24},
    "tetrahedron": {137: 16, 32: 22, 33: 28, 79: 34},
    "hexahedron": {17: 20, 99: 32, 100: 44, 101: 56, 102: 68},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}

_TYPES = {
    number: ElementType(shape, nodes, degree if table is _LAGRANGE else None)
    for table in (_LAGRANGE, _OTHERS)
    for shape, numbers in table.items()
    for degree, (number, nodes) in enumerate(numbers.items(), start=1)
}

# Each digit string is a vertex's position, or the vertices of an edge or face, in gmsh's order.
_VERTICES = {
    "interval": "0 1",
    "triangle": "00 10 01",
    "quadrilateral": "00 10 11 01",
    "tetrahedron": "000 100 010 001",
    "hexahedron": "000 100 110 010 001 101 111 011",
}
_EDGES_AND_FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
}


def element_type(number: int) -> ElementType:
    """The element type that gmsh gives this number."""
    if number not in _TYPES:
        raise ValueError(
            f"it has elements of gmsh type {number}, which is unsupported; mesh with intervals, "
            "triangles, quadrilaterals, tetrahedra or hexahedra of order 1 to 6"
        )
    return _TYPES[number]


def coordinate_element(shape: str, degree: int, gdim: int) -> basix.ufl._ElementBase:
    """The element that maps the reference cell; gmsh spaces its nodes equally."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", shape, degree, lagrange_variant=variant, shape=(gdim,))


def basix_lattice(shape: str, degree: int) -> np.ndarray:
    """The nodes of the reference cell in DOLFINx's order, times `degree` to make them whole."""
    points = coordinate_element(shape, degree, 1).basix_element.points
    return np.rint(degree * np.asarray(points)).astype(int)


def gmsh_columns(shape: str, degree: int, lattice: np.ndarray) -> list[int]:
    """Which of a gmsh element's nodes lies at each point of `lattice`."""
    column = {tuple(point): i for i, point in enumerate(_gmsh_lattice(shape, degree))}
    return [column[tuple(point)] for point in lattice]


def _gmsh_lattice(shape: str, degree: int) -> np.ndarray:
    """Gmsh lists the vertices, then the inside of each edge, of each face, and of the cell."""
    corners = np.array(_digits(_VERTICES[shape]))
    if degree <= 0:
        return corners[: int(degree == 0)]
    parts = [degree * corners]
    for entity in _digits(_EDGES_AND_FACES.get(shape, "")):
        kind = {2: "interval", 3: "triangle", 4: "quadrilateral"}[len(entity)]
        origin = corners[entity[0]]
        neighbours = [entity[1]] if kind == "interval" else [entity[1], entity[-1]]
        parts.append(degree * origin + _inside(kind, degree) @ (corners[neighbours] - origin))
    return np.vstack([*parts, _inside(shape, degree)])


def _inside(shape: str, degree: int) -> np.ndarray:
    if shape == "interval":
        return np.arange(1, degree)[:, None]
    return 1 + _gmsh_lattice(shape, degree - {"triangle": 3, "tetrahedron": 4}.get(shape, 2))


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]
