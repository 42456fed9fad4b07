"""Stored PETSc matrices, read and applied through NumPy arrays of owned values."""

from typing import Any

import numpy as np
from scipy import sparse

from l1dolfinx.runtime.collective import any_rank


def multiply(matrix: Any, x: np.ndarray) -> np.ndarray:
    """The product of a PETSc matrix with owned values."""
    first, second = matrix.createVecs()
    first.array_w[:] = x
    matrix.mult(first, second)
    product = np.array(second.array_r)
    first.destroy()
    second.destroy()
    return product


def owned_rows(matrix: Any) -> Any:
    """This rank's rows as a SciPy matrix, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), (starts.size - 1, matrix.getSize()[1]))


def row_sizes(matrix: Any) -> np.ndarray:
    """The sum of the magnitudes in each owned row."""
    return np.asarray(abs(owned_rows(matrix)).sum(axis=1)).ravel()


def is_symmetric(matrix: Any) -> bool:
    """Whether each row is its column, to rounding."""
    comm, (x, y) = matrix.getComm().tompi4py(), matrix.createVecs()
    x.array_w[:] = np.random.default_rng(comm.rank).uniform(1, 2, x.getLocalSize())
    matrix.multTranspose(x, y)
    skew = np.abs(multiply(matrix, x.array_r) - y.array_r)
    x.destroy()
    y.destroy()
    return not any_rank(comm, [bool(np.any(skew > 1e-12 * row_sizes(matrix)))])[0]


def set_diagonal(matrix: Any, values: np.ndarray) -> None:
    """Replace the owned diagonal entries."""
    vector = matrix.createVecLeft()
    vector.array_w[:] = values
    matrix.setDiagonal(vector)
    vector.destroy()
