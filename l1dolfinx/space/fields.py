"""The fields of a space, so that each can be measured by its own size."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.linalg.blas import dnrm2

from l1dolfinx.runtime.owned import owned_size


class Fields:
    """The scalar components of a space: those of a blocked element, and the parts of a mixed one.

    A vector element that is not blocked, such as Nedelec's, is one field.

    Attributes:
        count: The number of fields.
        labels: The field of each owned dof.
        indices: The owned dofs of each field, as a slice or an array.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._comm, size = V.mesh.comm, owned_size(V)
        self.indices: list[Any]
        if V.ufl_element().is_mixed:
            in_cell, dofmap = cell_labels(V.ufl_element()), V.dofmap
            labels = np.zeros(size + dofmap.index_map.num_ghosts, dtype=np.intp)
            labels[dofmap.list] = in_cell
            self.count, self.labels = int(in_cell.max()) + 1, labels[:size]
            self.indices = [np.flatnonzero(self.labels == field) for field in range(self.count)]
        else:
            self.count = int(V.dofmap.index_map_bs)
            self.labels = np.arange(size) % self.count
            self.indices = [slice(field, size, self.count) for field in range(self.count)]
        self._serial = self._comm.size == 1

    @cached_property
    def noise(self) -> np.ndarray:
        """A fixed random factor near 1 or -1 for each owned dof, to keep sums from cancelling."""
        random, size = np.random.default_rng(self._comm.rank), self.labels.size
        return np.asarray(random.uniform(0.5, 1.5, size) * random.choice([-1, 1], size))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of dofs in each field, on all ranks. Collective at its first use."""
        return np.asarray(self._comm.allreduce(np.bincount(self.labels, minlength=self.count)))

    def norms(self, *arrays: np.ndarray) -> np.ndarray:
        """The Euclidean norms, with a row per array and a column per field. Collective."""
        return self._measure(arrays, _norm, np.hypot)

    def maxima(self, *arrays: np.ndarray) -> np.ndarray:
        """The largest absolute values, laid out as `norms`. Collective."""
        return self._measure(arrays, _maximum, np.maximum)

    def spread(self, per_field: Any) -> np.ndarray:
        """For each owned dof, the value of its field."""
        return np.asarray(np.asarray(per_field)[self.labels])

    def _measure(
        self, arrays: tuple[np.ndarray, ...], size: Callable[[np.ndarray], float], join: np.ufunc
    ) -> np.ndarray:
        local = np.array([[size(array[dofs]) for dofs in self.indices] for array in arrays])
        if self._serial:
            return local
        # MPI's own reductions would not do: a sum of squares overflows, and its maximum drops NaN.
        everyone = np.empty((self._comm.size, *local.shape))
        self._comm.Allgather(local, everyone)
        return np.asarray(join.reduce(everyone))


def _norm(values: np.ndarray) -> float:
    return dnrm2(values) if values.size else 0.0  # BLAS guards against overflow and underflow


def _maximum(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))


def cell_labels(element: Any) -> np.ndarray:
    """The field of each dof of a cell."""
    if not element.is_mixed:
        return np.arange(element.dim) % element.block_size
    parts: list[np.ndarray] = []
    for part in element.sub_elements:
        parts.append(cell_labels(part) + (parts[-1].max() + 1 if parts else 0))
    return np.concatenate(parts)
