"""Dirac masses as a finite element function."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from l1dolfinx.runtime.collective import require_agreement, together
from l1dolfinx.runtime.owned import ghosted_vector, owned_sum
from l1dolfinx.space.evaluation import evaluation_matrix, value_shape
from l1dolfinx.space.location import as_points, locate
from l1dolfinx.space.projection import project_load


def point_source(V: fem.FunctionSpace, points: ArrayLike, weights: ArrayLike = 1.0) -> fem.Function:
    r"""The L2 projection of Dirac masses: an initial value, or the `f` of `f * v * dx`.

    It is the :math:`f` in `V` with :math:`\int f \cdot v \, dx = \sum_i w_i \cdot v(x_i)` for every
    :math:`v` in `V`. Every rank passes all points, and each counts once.

    Args:
        V: The space.
        points: One row of coordinates per point. In 1D, a list of numbers will do.
        weights: One value of `V` for all points, or one for each: numbers for a scalar space, and
            vectors for a vector space.

    Returns:
        A new function in `V`.
    """
    if not isinstance(V, fem.FunctionSpace) or V.component():
        raise TypeError("V must be a whole fem.FunctionSpace; collapse a sub-space first")
    x = as_points(V.mesh, points)
    with together(V.mesh.comm):
        masses = _as_weights(weights, (len(x), *value_shape(V)))
    require_agreement(V.mesh.comm, weights=masses.tobytes())
    found = locate(V.mesh, x)
    load = ghosted_vector(V)
    load.array[:] = evaluation_matrix(V, found.cells, found.X).T @ masses[found.indices].ravel()
    return project_load(owned_sum(load), V)


def _as_weights(weights: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    given = np.asarray(weights)
    if given.dtype.kind not in "iuf":
        raise TypeError(f"weights must be real numbers, not {weights!r}")
    if given.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"weights has shape {given.shape}, but must have {shape[1:]} for all points alike, or "
            f"{shape} for a value at each"
        )
    if not np.isfinite(given).all():
        raise ValueError("weights is not finite: it holds NaN or infinity")
    return np.broadcast_to(given, shape).astype(np.float64)
