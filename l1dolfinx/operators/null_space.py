"""The constants that a stiffness matrix annihilates: one for each field on each piece of mesh."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from l1dolfinx.operators.entries import multiply, owned_rows, row_sizes


class NullSpace:
    """Found from the matrices as assembled. A piece floats if no `fixed` dof or term holds it.

    A fractional power magnifies the rounding of a zero eigenvalue, to 0.03 for the power 0.1. So
    the constants are taken out exactly.

    Attributes:
        size: How many constants there are.
        anchors: For each, one dof, on the rank that owns it.
    """

    def __init__(self, mass: Any, stiffness: Any, fixed: np.ndarray) -> None:
        self._comm = mass.getComm().tompi4py()
        pieces, count = _pieces(mass, self._comm)
        self._owned = pieces.size
        # Unequal heights expose a term that couples fields, and vanishes only if they are equal.
        heights = np.random.default_rng(0).uniform(1, 2, count)[pieces]
        held = np.abs(multiply(stiffness, heights)) > 1e-13 * row_sizes(stiffness)
        held[fixed] = True
        floats = self._comm.allreduce(np.bincount(pieces[held], minlength=count)) == 0
        self.size, self._dofs = int(floats.sum()), np.flatnonzero(floats[pieces])
        self._labels = (np.cumsum(floats) - 1)[pieces[self._dofs]]
        self._weights = multiply(mass, np.ones(pieces.size))[self._dofs]
        self._volumes = self._sums(self._weights)
        labels, first = np.unique(self._labels, return_index=True)
        earlier = self._comm.allgather(labels)[: self._comm.rank]
        self.anchors = self._dofs[first[~np.isin(labels, np.concatenate([[], *earlier]))]]

    def constants(self) -> np.ndarray:
        """A row for each, which is 1 on its piece."""
        rows = np.zeros((self.size, self._owned))
        rows[self._labels, self._dofs] = 1
        return rows

    def without_mean(self, x: np.ndarray) -> np.ndarray:
        """A function less its mean on each floating piece."""
        x = x.copy()
        if self.size:
            means = self._sums(self._weights * x[self._dofs]) / self._volumes
            x[self._dofs] -= means[self._labels]
        return x

    def split(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constants that have the sums of `load` as their masses, and the load that is left."""
        constants, rest = np.zeros_like(load), load.copy()
        if self.size:
            constants[self._dofs] = (self._sums(load[self._dofs]) / self._volumes)[self._labels]
            rest[self._dofs] -= self._weights * constants[self._dofs]
        return constants, rest

    def _sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._labels, values, minlength=self.size).astype(float)
        return np.asarray(self._comm.allreduce(sums))


def _pieces(mass: Any, comm: Any) -> tuple[np.ndarray, int]:
    """A label for each owned dof, shared by all that the mass matrix connects, and their count."""
    rows, (first, last) = owned_rows(mass), mass.getOwnershipRange()
    rows.eliminate_zeros()
    local = connected_components(rows[:, first:last], directed=False)[1]
    leaders = first + np.unique(local, return_index=True)[1][local].astype(np.int64)
    # Only the dofs on the borders between ranks are needed to join the local pieces.
    i, j = rows.nonzero()
    remote = (j < first) | (j >= last)
    i, j, own = i[remote], j[remote], np.unique(leaders)
    edges = np.hstack([[own, own], [leaders[i], j], [leaders[i], first + i]])
    edges = np.hstack(comm.allgather(np.unique(edges, axis=1)))
    nodes = np.unique(edges)
    ends = np.searchsorted(nodes, edges)
    graph = sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (nodes.size, nodes.size))
    count, labels = connected_components(graph, directed=False)
    return labels[np.searchsorted(nodes, leaders)], int(count)
