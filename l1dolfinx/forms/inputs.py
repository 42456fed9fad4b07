"""The constants and functions that a form reads, and noticing that their values have changed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants


class Watch:
    """Compares some arrays with their values when last asked. At first they count as changed."""

    def __init__(self, arrays: Iterable[np.ndarray]) -> None:
        self._arrays = list(arrays)
        self._copies: list[bytes] | None = None

    def changed(self) -> bool:
        """Whether anything on this rank differs since the last call."""
        before, self._copies = self._copies, [array.tobytes() for array in self._arrays]
        return before != self._copies


def inputs_of(*parts: Any) -> list[Any]:
    """The constants and functions of forms and expressions. Anything else has none."""
    found: dict[int, Any] = {}
    for part in parts:
        if isinstance(part, ufl.Form):
            found |= {id(item): item for item in (*part.constants(), *part.coefficients())}
        elif isinstance(part, ufl.classes.Expr):
            items = *extract_constants(part), *extract_coefficients(part)
            found |= {id(item): item for item in items}
    return list(found.values())


def data_of(*parts: Any, skip: Iterable[Any] = ()) -> list[np.ndarray]:
    """Views of the values of those constants and functions, but for some to `skip`."""
    skipped = set(map(id, skip))
    return [array_of(item) for item in inputs_of(*parts) if id(item) not in skipped]


def reads(item: Any, *parts: Any) -> bool:
    """Whether this very constant or function is among the inputs."""
    return any(other is item for other in inputs_of(*parts))


def involves(part: Any, control: Any) -> bool:
    """Whether a form or an expression holds the control, or a view of it."""
    return any(is_part(item, control) for item in inputs_of(part))


def is_part(item: Any, whole: Any) -> bool:
    """Whether both have their values in one array, as `u` and `u.sub(0)` do."""
    first, second = (getattr(given, "_cpp_object", given) for given in (item, whole))
    # Comparing the arrays' memory would fail on a rank that has no dofs.
    return getattr(first, "x", first) is getattr(second, "x", second)


def array_of(item: Any) -> np.ndarray:
    """A view of the values of a constant or function, in Python's wrapper or without it."""
    return np.asarray(item.x.array if hasattr(item, "x") else item.value)


@contextmanager
def restored(*arrays: np.ndarray) -> Iterator[None]:
    """Put the arrays' values back after a block that tries others."""
    copies = [array.copy() for array in arrays]
    try:
        yield
    finally:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
