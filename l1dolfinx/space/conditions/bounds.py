"""Lower and upper bounds on the dofs of the unknown."""

from typing import Any

import numpy as np
from dolfinx import fem

from l1dolfinx.errors import real_number
from l1dolfinx.runtime.owned import owned_size, owned_values
from l1dolfinx.space.pointwise import is_nodal
from l1dolfinx.space.sampling import is_callable


class Bounds:
    """A pair of bounds, of which constants and functions are read anew at each use.

    Attributes:
        data: Views of their values.
    """

    def __init__(self, V: fem.FunctionSpace, bounds: Any) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}")
        if not is_nodal(V):
            raise ValueError(
                f"bounds need an element whose dofs are point values, not {V.ufl_element()}"
            )
        self.given, self._size = tuple(bounds), owned_size(V)
        self.data = [_values(V, *pair) for pair in zip(bounds, (-np.inf, np.inf), strict=True)]
        self.limits()

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The present bounds on the owned dofs. Raises on this rank alone if they cross."""
        lower, upper = (np.broadcast_to(values, self._size) for values in self.data)
        if (
            wrong := np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        ).size:
            raise ValueError(
                f"bounds must satisfy lower <= upper, but are {lower[wrong[0]]} and "
                f"{upper[wrong[0]]} at a dof"
            )
        return lower, upper


def _values(V: fem.FunctionSpace, bound: Any, default: float) -> np.ndarray:
    if is_callable(bound):
        function, bound = bound, fem.Function(V)
        bound.interpolate(function)
    if isinstance(bound, fem.Function):
        if bound.function_space != V:
            raise ValueError("a function in bounds must belong to the function space of u")
        return owned_values(bound)
    if isinstance(bound, fem.Constant) and bound.value.shape == ():
        return np.asarray(bound.value)
    try:
        return np.array(default if bound is None else real_number("bound", bound))
    except TypeError:
        raise TypeError(
            "each of bounds must be a number, a scalar constant, a function or None, not "
            f"{type(bound).__name__}; interpolate an expression into a fem.Function"
        ) from None
