"""An order of the unknowns, and a fingerprint of the space, that no partition changes."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from l1dolfinx.checkpoint.tensor_file import scramble
from l1dolfinx.compat import geometry_dofmap, input_order
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.owned import cell_entries, ghosted_vector, owned_size, owned_sum


class Layout:
    """Moves vectors between the ranks' owned values and contiguous slices of the file's order.

    A dof's key is its place in the first cell that has it, with cells in the mesh's input order.
    The owner of that cell sends the value to the rank whose range of keys holds it.

    Attributes:
        size: The number of unknowns on all ranks.
        first: Where this rank's slice starts.
        count: Its length.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._comm, self._owned, self._work = V.mesh.comm, owned_size(V), ghosted_vector(V)
        cells, dofs = _input_cells(V.mesh), cell_entries(V)
        width = dofs.shape[1]
        keys = cells[:, None].astype(np.int64) * width + np.arange(width)
        chosen = keys == _lowest_keys(V, dofs, keys)[dofs]

        span = self._comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX) // self._comm.size + 1
        order = np.argsort(keys[chosen])
        sorted_keys = keys[chosen][order]
        self._sent = np.bincount(sorted_keys // span, minlength=self._comm.size)
        self._received = np.array(self._comm.alltoall(self._sent.tolist()))
        self._order = np.argsort(self._exchange(sorted_keys, self._sent, self._received))
        self.count = self._order.size
        self.first = self._comm.exscan(self.count) or 0
        self.size = self._comm.allreduce(self.count)
        self._to_file, self._from_file = (
            _selection(V, dofs, chosen, inverse, self._work.array.size)[order]
            for inverse in (False, True)
        )

    def to_file(self, values: np.ndarray, dual: bool = False) -> np.ndarray:
        """This rank's slice of a vector. A `dual` vector is an assembled linear form."""
        self._work.array[: self._owned] = values
        self._work.scatter_forward()
        selected = (self._from_file if dual else self._to_file) @ self._work.array
        return self._exchange(selected, self._sent, self._received)[self._order]

    def from_file(self, part: np.ndarray, dual: bool = False) -> np.ndarray:
        """The owned values of a vector, in a buffer that the next call overwrites."""
        arrived = np.empty(self.count)
        arrived[self._order] = part
        selected = self._exchange(arrived, self._received, self._sent)
        self._work.array[:] = selected @ (self._to_file if dual else self._from_file)
        return owned_sum(self._work)

    def _exchange(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        result = np.empty(received.sum(), dtype=values.dtype)
        self._comm.Alltoallv((np.ascontiguousarray(values), sent), (result, received))
        return result


def _input_cells(mesh: Any) -> np.ndarray:
    """The owned cells' places in the mesh's input."""
    order = input_order(mesh)
    if any_rank(mesh.comm, [order is None])[0] or order is None:
        raise ValueError(
            "checkpoints need the input order of the cells, which a submesh lacks; "
            "make that part a mesh of its own, with read_mesh or create_mesh"
        )
    return order[: mesh.topology.index_map(mesh.topology.dim).size_local]


def _lowest_keys(V: fem.FunctionSpace, dofs: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each local dof, ghosts included, the lowest of its keys on any rank."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    vector = PETSc.Vec().createGhost(ghosts, (owned_size(V), None), block, V.mesh.comm)
    with vector.localForm() as local:
        local.set(-np.inf)
        np.maximum.at(local.array, dofs.ravel(), -keys.ravel().astype(np.float64))
    vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
    with vector.localForm() as local:
        lowest = -local.array_r
    vector.destroy()
    return np.asarray(lowest)


def _selection(
    V: fem.FunctionSpace, dofs: np.ndarray, chosen: np.ndarray, inverse: bool, columns: int
) -> Any:
    """The matrix from local dofs to the chosen cell-local ones, or the transpose of its inverse.

    Edge and face elements orient their dofs by a global numbering that depends on the partition,
    so their values are stored as the reference cell sees them.
    """
    cells, places = np.nonzero(chosen)
    shape, rows = (cells.size, columns), np.arange(cells.size)
    if not V.element.needs_dof_transformations:
        return sparse.csr_array((np.ones(cells.size), (rows, dofs[chosen])), shape=shape)
    width = dofs.shape[1]
    codes, which = np.unique(
        V.mesh.topology.get_cell_permutation_info()[cells], return_inverse=True
    )
    matrices = np.tile(np.eye(width), (codes.size, 1, 1))
    if codes.size:
        V.element.Tt_apply(matrices.reshape(-1), codes, width)
    if inverse:
        matrices = np.linalg.inv(matrices).transpose(0, 2, 1)
    entries = matrices[which, places].ravel()
    return sparse.csr_array((entries, (np.repeat(rows, width), dofs[cells].ravel())), shape=shape)


def describe_element(element: Any) -> str:
    """A name for the element that is the same in every DOLFINx version."""
    if element.is_mixed:
        return f"mixed({', '.join(map(describe_element, element.sub_elements))})"
    if element.sub_elements:
        return f"{element.block_size} x {describe_element(element.sub_elements[0])}"
    name = f"{'discontinuous ' * element.discontinuous}{element.family_name}{element.degree}"
    # Below degree 3 the nodal variants coincide, and versions name their default differently.
    variant = getattr(element.lagrange_variant, "name", "")
    return f"{name} {variant}" if element.degree > 2 or variant == "legendre" else name


def mesh_moments(mesh: Any) -> tuple[np.ndarray, float]:
    """Sums of the cells' coordinates with pseudo-random weights, and a bound on their rounding.

    A hash would do, except that the same mesh made on another machine can differ in the last bit.
    """
    cells = _input_cells(mesh).astype(np.uint64)
    nodes = geometry_dofmap(mesh)[: cells.size]
    places = cells[:, None] * np.uint64(nodes.shape[1]) + np.arange(
        1, nodes.shape[1] + 1, dtype=np.uint64
    )
    weights = scramble(places.ravel()) / 2.0**63 - 1
    x = mesh.geometry.x
    moments = mesh.comm.allreduce(
        np.array([np.sum(weights * x[nodes.ravel(), k]) for k in range(3)])
    )
    largest = mesh.comm.allreduce(np.abs(x).max(initial=0), op=MPI.MAX)
    return moments, 1e-13 * largest * np.sqrt(mesh.comm.allreduce(weights.size))
