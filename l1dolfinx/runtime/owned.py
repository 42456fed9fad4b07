"""Between DOLFINx's vectors, which have ghosts, and NumPy arrays of the values that a rank owns."""

import numpy as np
from dolfinx import fem, la


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of unknowns that this rank owns."""
    return int(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)


def owned_values(function: fem.Function) -> np.ndarray:
    """A view of them."""
    return np.asarray(function.x.array[: owned_size(function.function_space)])


def load(function: fem.Function, values: np.ndarray) -> None:
    """Set a function's owned values, and its ghosts. Collective."""
    vector = function.x
    vector.array[: values.size] = values
    vector.scatter_forward()


def ghosted_vector(V: fem.FunctionSpace) -> la.Vector:
    """Zeros in the layout of a function's array."""
    return la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)


def owned_sum(vector: la.Vector) -> np.ndarray:
    """Add the ghosts to their owners, and return a view of the owned entries. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    return np.asarray(vector.array[: vector.index_map.size_local * vector.block_size])


def assemble_owned(form: fem.Form, work: la.Vector) -> np.ndarray:
    """Assemble a linear form into `work`, and return a view of the owned entries. Collective."""
    array = work.array
    array.fill(0)
    fem.assemble_vector(array, form)
    return owned_sum(work)


def cell_entries(V: fem.FunctionSpace, cells: np.ndarray | None = None) -> np.ndarray:
    """The entries of a function's array, with a row for each of `cells`, or of the owned ones."""
    topology, block = V.mesh.topology, V.dofmap.bs
    rows = slice(topology.index_map(topology.dim).size_local) if cells is None else cells
    nodes = V.dofmap.list[rows]
    entries = block * nodes[:, :, None] + np.arange(block)
    return np.asarray(entries.reshape(len(nodes), nodes.shape[1] * block))
