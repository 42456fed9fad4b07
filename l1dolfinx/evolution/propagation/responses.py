"""What each input causes at each frequency: the initial and steady data, and every signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from l1dolfinx.algebra.basis import Product
from l1dolfinx.evolution.propagation.projection import Projection
from l1dolfinx.evolution.propagation.small.reduced import Reduced


@dataclass(frozen=True)
class Input:
    """Weights of the rows of Dirichlet data and of the source, and whether u(0) goes with them."""

    edges: np.ndarray
    source: np.ndarray
    initial: bool = False


class Responses:
    """A response is s times the Laplace transform of the solution, for a step in one input.

    A frequency s is given by the `factors` that the memory terms have there. All methods are
    collective.

    Attributes:
        inputs: The first is u(0) with the steady data.
    """

    def __init__(self, projection: Projection, step: float) -> None:
        """For a run whose shortest fixed `step` is given, or 0 if it chooses its steps."""
        self._projection, self._plan = projection, projection.plan
        self._comm, self._random = projection.equation.comm, np.random.default_rng(0)
        self.inputs = self._comm.bcast(self._find_inputs())
        self._caputo = np.array([item.kind == "caputo" for item in self._plan.operations])
        low, high = self._plan.frequencies
        count = self._comm.bcast(round(3 * np.log10(high / low)) + 3)
        # Fronts show near the imaginary axis, which fixed steps bend into a circle. The real part
        # hides what would happen after the run.
        s = np.geomspace(low, 2 * high, count) * np.exp(1.4j) + 5 * low
        self._samples = self._plan.symbols(s / (1 + s * step / 2))
        self._latest: tuple[Reduced | None, np.ndarray] = None, np.empty(0)

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """New frequencies in the right half-plane: the nearest shift of each, and its factors."""
        count, (low, high) = 3 * len(self._plan.shifts) + 1, np.log(self._plan.frequencies)
        places = (np.arange(count) + self._random.uniform(size=count)) / count
        logarithms = low + (high - low) * (1.2 * places - 0.1)
        nearest = np.abs(logarithms[:, None] - np.log(self._plan.centres)).argmin(axis=1)
        s = np.exp(logarithms + 1.5j * self._random.uniform(0.3, 1, count))
        return self._comm.bcast(nearest), self._plan.symbols(s)

    def projected(self, reduced: Reduced, factors: np.ndarray) -> np.ndarray:
        """The responses of the small system, a row for each input."""
        matrix, count = reduced.matrix(factors), reduced.given
        edges = np.array([given.edges for given in self.inputs])
        loads = edges @ matrix[:, :count].T + [reduced.loads @ item.source for item in self.inputs]
        loads[0] -= (factors * self._caputo) @ (reduced.masses @ reduced.initial)
        try:
            return np.hstack([edges, -np.linalg.solve(matrix[:, count:], loads.T).T])
        except np.linalg.LinAlgError:
            return np.hstack([edges, 0 * loads])

    def change(self, before: Reduced, after: Reduced) -> float:
        """By how much they differ between two bases: a cheap hint of the error in time."""
        old = self._latest[1] if self._latest[0] is before else self._sampled(before)
        self._latest = after, (new := self._sampled(after))
        gaps = new.copy()
        gaps[..., : old.shape[-1]] -= old
        changes, sizes = (
            np.array([after.row_norms(rows).max(axis=0) for rows in part]) for part in (gaps, new)
        )
        return float(np.max((changes - after.floors) / (sizes + 1e-300)))

    def residual(self, given: Input, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
        """That of the whole equation, for the response `x` as a whole vector."""
        projection = self._projection
        residual = _applied(projection.products[0], x) + given.source @ self._plan.source.rows
        for term, factor in enumerate(factors):
            residual += factor * self.remembered(given, term, x)
        return residual

    def remembered(self, given: Input, term: int, x: np.ndarray, share: float = 1) -> np.ndarray:
        """A term's mass matrix times `x`, less the `share` of u(0) that a Caputo term takes off."""
        if given.initial and self._caputo[term]:
            x = x - share * self._projection.initial
        return _applied(self._projection.products[1 + term], x)

    def _sampled(self, reduced: Reduced) -> np.ndarray:
        """For each input, the real and imaginary parts of its responses, as rows."""
        rows = np.stack([self.projected(reduced, factors) for factors in self._samples], axis=1)
        return np.concatenate([rows.real, rows.imag], axis=1)

    def _find_inputs(self) -> list[Input]:
        plan, projection = self._plan, self._projection
        peaks = [
            np.abs(np.nan_to_num(drive.signals(plan.times), posinf=0, neginf=0)).max(axis=1)
            for drive in (plan.edges, plan.source)
        ]
        edges, source = np.diag([0, *peaks[0]]), np.diag(peaks[1])
        steady = projection.start * (np.arange(projection.given) > 0)
        inputs = [Input(steady, 1.0 * plan.source.steady, True)]
        timed = np.flatnonzero([False, *(~plan.edges.steady & (peaks[0] > 0))] & projection.used)
        inputs += [Input(edges[k], 0 * peaks[1]) for k in timed]
        inputs += [Input(0 * steady, row) for row in source[~plan.source.steady] if row.any()]
        return inputs


def _applied(product: Product, vector: np.ndarray) -> np.ndarray:
    real = product(np.ascontiguousarray(vector.real))
    if not np.iscomplexobj(vector):
        return real
    return real + 1j * product(np.ascontiguousarray(vector.imag))
