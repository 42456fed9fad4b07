"""Values at points of the reference cell, as a sparse matrix on the array of a function.

DOLFINx's own `eval` and `interpolate` fail on quadrature elements and on symmetric tensors, and
have no transpose. This serves every element, and probes, results and pictures all use it.
"""

import math
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.pullback import IdentityPullback

from l1dolfinx.compat import element_shape, geometry_dofmap
from l1dolfinx.runtime.owned import cell_entries


def leaves(V: fem.FunctionSpace, name: str = "") -> list[tuple[str, fem.FunctionSpace]]:
    """The subspaces that are not themselves mixed, named as in `name_0_1`."""
    if not V.ufl_element().is_mixed:
        return [(name, V)]
    return [pair for i in range(V.num_sub_spaces) for pair in leaves(V.sub(i), f"{name}_{i}")]


def value_shape(V: fem.FunctionSpace) -> tuple[int, ...]:
    """The shape of one value. A symmetric tensor has all its entries, and a mixed value is flat."""
    if V.ufl_element().is_mixed:
        return (sum(math.prod(value_shape(part)) for _, part in leaves(V)),)
    return element_shape(V)


def polynomial_degree(V: fem.FunctionSpace) -> int:
    """The highest degree of what `evaluation_matrix` evaluates on a cell."""
    degrees = []
    for _, part in leaves(V):
        element = _unblocked(part.ufl_element())
        quadrature = element.is_quadrature
        degrees.append(_quadrature_fit(element)[0] if quadrature else element.embedded_superdegree)
    return max(degrees)


def coordinate_element(mesh: Any) -> Any:
    """The scalar Basix element of the mesh's geometry."""
    return _unblocked(mesh.ufl_domain().ufl_coordinate_element()).basix_element


def map_points(mesh: Any, nodes: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each reference point lies in the cell with these node coordinates, and the Jacobian."""
    table = coordinate_element(mesh).tabulate(1, np.ascontiguousarray(X))[..., 0]
    return np.einsum("pn,pnx->px", table[0], nodes), np.einsum("dpn,pnx->pxd", table[1:], nodes)


def evaluation_matrix(V: fem.FunctionSpace, cells: np.ndarray, X: np.ndarray) -> sparse.csr_matrix:
    """The matrix from a function's array, ghosts included, to its flat values. It is collective.

    Point i has the reference coordinates `X[i]` in the local cell `cells[i]`.
    """
    parts = [part for _, part in leaves(V)]
    if any(part.element.needs_dof_transformations for part in parts):
        V.mesh.topology.create_entity_permutations()
    index_map = V.dofmap.index_map
    length = (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
    if not len(cells):
        return sparse.csr_matrix((0, length))
    # At nodes most weights are zero, and batches keep those from filling the memory.
    batches = [slice(first, first + 20_000) for first in range(0, len(cells), 20_000)]
    return sparse.vstack([_rows(parts, cells[at], X[at], length) for at in batches], format="csr")


class NodalValues:
    """Evaluates functions of a space at nodes, each in the first cell that has it.

    Attributes:
        numbers: The nodes in rising order, which is that of the values.
    """

    def __init__(self, V: fem.FunctionSpace, nodes: np.ndarray, X: np.ndarray) -> None:
        """The node `nodes[cell, k]` lies at the reference point `X[k]` of that local cell."""
        self.numbers, first = np.unique(nodes, return_index=True)
        self._V, self._X, self._first = V, X, first
        self._size, self._matrix = math.prod(value_shape(V)), self._build()

    def __call__(self, array: np.ndarray, moved: bool) -> np.ndarray:
        """A row for each node. It is collective if the mesh has `moved` since the last call."""
        if moved and not isinstance(self._V.ufl_element().pullback, IdentityPullback):
            self._matrix = self._build()
        return np.asarray(self._matrix @ array).reshape(-1, self._size)

    def _build(self) -> sparse.csr_matrix:
        cells, k = np.divmod(self._first, len(self._X))
        return evaluation_matrix(self._V, cells, self._X[k])


def _rows(
    parts: list[fem.FunctionSpace], cells: np.ndarray, X: np.ndarray, length: int
) -> sparse.csr_matrix:
    entries = [entry for part in parts for entry in _entries(part, cells, X)]
    weights, dofs = (np.hstack(arrays).ravel() for arrays in zip(*entries, strict=True))
    counts = np.tile([entry.shape[1] for entry, _ in entries], len(cells))
    starts = np.concatenate([[0], np.cumsum(counts)])
    matrix = sparse.csr_matrix((weights, dofs, starts), shape=(len(counts), length))
    matrix.eliminate_zeros()
    return matrix


def _entries(
    V: fem.FunctionSpace, cells: np.ndarray, X: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each entry of the value, the weights and the dofs that give it at every point."""
    element, dofs = V.ufl_element(), cell_entries(V, cells)
    table = _basis(V, cells, np.ascontiguousarray(X, dtype=np.float64))
    copies = dofs.shape[1] // table.shape[1]
    if copies == 1:
        return [(table[:, :, k], dofs) for k in range(table.shape[2])]
    stored = np.arange(copies)
    if element.is_symmetric:
        # Basix stores the lower triangle, row by row.
        low, high = np.sort(np.indices(value_shape(V)), axis=0)
        stored = (high * (high + 1) // 2 + low).ravel()
    return [(table[:, :, 0], dofs[:, k::copies]) for k in stored]


def _basis(V: fem.FunctionSpace, cells: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The physical basis functions of one block, indexed by point, function and component."""
    element, mesh = _unblocked(V.ufl_element()), V.mesh
    if element.is_quadrature:
        degree, fit = _quadrature_fit(element)
        return (_polynomials(element, degree, X) @ fit)[:, :, None]
    if element.family_name == "real":
        return np.ones((len(X), 1, 1))
    finite = element.basix_element
    table = finite.tabulate(0, X)[0]
    # At a node the value is the dof's own, however large its neighbours are.
    table = np.where(np.abs(table - table.round()) < 1e-14, table.round(), table)
    if V.element.needs_dof_transformations:
        orientations = mesh.topology.get_cell_permutation_info()[cells]
        for orientation in np.unique(orientations):
            transformation = np.eye(finite.dim)
            finite.T_apply(transformation.reshape(-1), finite.dim, int(orientation))
            table[orientations == orientation] = transformation @ table[orientations == orientation]
    if finite.map_type == basix.MapType.identity:
        return table
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells], : mesh.geometry.dim]
    J = np.ascontiguousarray(map_points(mesh, nodes - nodes[:, :1], X)[1])
    square = J.shape[1] == J.shape[2]
    determinant = np.linalg.det(J) if square else np.sqrt(np.linalg.det(J.swapaxes(1, 2) @ J))
    inverse = np.ascontiguousarray(np.linalg.pinv(J))
    return np.asarray(finite.push_forward(table, J, determinant, inverse))


def _unblocked(element: Any) -> Any:
    return element.sub_elements[0] if element.sub_elements else element


def _polynomials(element: Any, degree: int, X: np.ndarray) -> np.ndarray:
    kind = basix.PolynomialType.legendre
    return np.asarray(basix.tabulate_polynomials(kind, element.cell_type, degree, X)).T


def _quadrature_fit(element: Any) -> tuple[int, np.ndarray]:
    """The highest degree that the points determine well, and the least-squares fit of that degree.

    A quadrature element has values only at its points; between them this polynomial stands in.
    """
    points, weights = element.custom_quadrature()
    points, roots = np.ascontiguousarray(points), np.sqrt(np.abs(weights))
    roots = roots if roots.all() else np.ones(len(points))
    degree = 0
    while True:
        table = roots[:, None] * _polynomials(element, degree + 1, points)
        if table.shape[1] > len(points) or np.linalg.cond(table) > 10:
            break
        degree += 1
    return degree, np.linalg.pinv(roots[:, None] * _polynomials(element, degree, points)) * roots
