"""Subdiffusion from separated data, as a weighted sum of products of heat flows."""

from functools import cached_property

import numpy as np

from l1dolfinx.verification.box.heat import Table, heat_table
from l1dolfinx.verification.box.separation import Separated, contract


class FlowSum:
    """The solution on the unit box at one time.

    Args:
        data: The initial data.
        times: For each axis, the heat times on the unit interval; one for each weight.
        weights: The weights of the heat flows.
        dirichlet: Whether the boundary values are zero, or else the normal derivatives.
    """

    def __init__(
        self, data: Separated, times: np.ndarray, weights: np.ndarray, dirichlet: bool
    ) -> None:
        self._data, self._times, self._dirichlet = data, times, dirichlet
        # With no product to form, the sum can be taken once, in the table.
        self._table_weights = weights if len(times) == 1 else None
        self._weights = np.ones(1) if len(times) == 1 else weights
        self._values = self._tables(derivative=False)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (dim, n)."""
        result = np.empty(x.shape[1])
        for part in self._parts(x):
            result[part] = self._sum(self._factors(self._values, x[:, part]))
        return result

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient at points of shape (dim, n)."""
        result = np.empty(x.shape)
        for part in self._parts(x):
            values = self._factors(self._values, x[:, part])
            for axis, slope in enumerate(self._factors(self._slopes, x[:, part])):
                result[axis, part] = self._sum([*values[:axis], slope, *values[axis + 1 :]])
        return result

    @cached_property
    def _slopes(self) -> list[Table]:
        return self._tables(derivative=True)

    def _tables(self, derivative: bool) -> list[Table]:
        return [
            heat_table(
                profile, times, self._dirichlet, derivative=derivative, weights=self._table_weights
            )
            for profile, times in zip(self._data.profiles, self._times, strict=True)
        ]

    def _parts(self, x: np.ndarray) -> list[slice]:
        per_point = len(self._weights) * max(self._data.core.shape)
        step = min(50_000, 1_000_000 // per_point)
        return [slice(start, start + step) for start in range(0, x.shape[1], step)]

    @staticmethod
    def _factors(tables: list[Table], x: np.ndarray) -> list[np.ndarray]:
        return [table(row) for table, row in zip(tables, x, strict=True)]

    def _sum(self, factors: list[np.ndarray]) -> np.ndarray:
        return np.asarray(contract(self._data.core, factors) @ self._weights)
