"""The small system that a basis leaves of a linear problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from l1dolfinx.runtime.collective import on_root

T = TypeVar("T")


def shared(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Work on a small system. Ranks could round differently, so all take the result of rank 0."""
    return action() if comm.size == 1 else on_root(comm, action)


@dataclass(frozen=True)
class Reduced:
    r"""The equations :math:`\sum_i M_i D_i Y + K Y + \sum_k g_k(t) f_k = 0`.

    The first `given` coordinates of Y are prescribed. They weigh rows of Dirichlet data, of which
    the first is what u(0) has beyond the data at time 0. The matrices have no rows for them.

    Attributes:
        loads: The f_k, as columns.
        prescribed: From a positive time, or an array of them, to the prescribed coordinates.
        signals: The same for the g_k.
        initial: Y at time 0.
        grams: For each field, the dot products of the vectors that Y weighs.
        floors: For each field, the rounding error that other fields leave in it.
        symmetric: Whether the square parts of the matrices are.
    """

    given: int
    stiffness: np.ndarray
    masses: np.ndarray
    loads: np.ndarray
    prescribed: Callable[[Any], np.ndarray]
    signals: Callable[[Any], np.ndarray]
    initial: np.ndarray
    grams: np.ndarray
    floors: np.ndarray
    symmetric: bool

    def matrix(self, leading: Any) -> np.ndarray:
        """That of a step, with the columns of the prescribed coordinates."""
        matrix = self.stiffness + leading[0] * self.masses[0]
        for factor, mass in zip(leading[1:], self.masses[1:], strict=True):
            matrix += factor * mass
        return np.asarray(matrix)

    def beside(self, other: Reduced | None) -> Reduced:
        """One system that also carries `other` along, in further coordinates that no norm sees."""
        if other is None:
            return self
        given, (rows, columns), extra = self.given, self.stiffness.shape, len(other.stiffness)
        first, second = (np.array([item.stiffness, *item.masses]) for item in (self, other))
        matrices = np.pad(first, [(0, 0), (0, extra), (0, extra)])
        matrices[:, rows:, :given] = second[..., :given]
        matrices[:, rows:, columns:] = second[..., given:]
        return replace(
            self,
            stiffness=matrices[0],
            masses=matrices[1:],
            loads=np.vstack([self.loads, other.loads]),
            initial=np.concatenate([self.initial, other.initial[given:]]),
            grams=np.pad(self.grams, [(0, 0), (0, extra), (0, extra)]),
        )

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of such a joint system as those of this one, and of the other."""
        size = self.initial.size
        return rows[:, :size], np.hstack([rows[:, : self.given], rows[:, size:]])

    def rounded(self) -> Reduced:
        """The same system with other rounding errors."""
        random = np.random.default_rng(0)
        stiffness, masses, initial = (
            part * (1 + 5e-16 * random.standard_normal(part.shape))
            for part in (self.stiffness, self.masses, self.initial)
        )
        return replace(self, stiffness=stiffness, masses=masses, initial=initial)

    def norms(self, *arrays: np.ndarray) -> np.ndarray:
        """The norm of each field of the vectors that these coordinates stand for, as rows."""
        return self.row_norms(np.array(arrays))

    def row_norms(self, rows: np.ndarray) -> np.ndarray:
        """The same for the rows of one array, which may lack the last coordinates."""
        factor, starts = self._factor
        return np.asarray(np.hypot.reduceat(np.abs(rows @ factor[: rows.shape[1]]), starts, axis=1))

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """Square roots of the `grams` side by side, and where each starts."""
        roots = []
        for gram in self.grams:
            sizes, used = np.sqrt(gram.diagonal()), np.flatnonzero(gram.diagonal())
            values, vectors = np.linalg.eigh(
                gram[np.ix_(used, used)] / np.outer(sizes[used], sizes[used])
            )
            root = np.zeros((len(gram), max(1, used.size)))
            root[used, : used.size] = sizes[used, None] * vectors * np.sqrt(np.maximum(values, 0))
            roots.append(root)
        return np.hstack(roots), np.cumsum([0, *(root.shape[1] for root in roots[:-1])])
