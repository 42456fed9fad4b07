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
    """

    def __init__(self, projection: Projection, chosen: bool) -> None:
        self._projection, self._plan = projection, projection.plan
        self._comm, self._random = projection.equation.comm, np.random.default_rng(0)
        self.inputs = self._comm.bcast(self._find_inputs())
        self._caputo = np.array([item.kind == "caputo" for item in self._plan.operations])
        self._samples = self.sample()[1]
        if chosen:
            # Fixed steps damp what is near the imaginary axis, but chosen ones follow a front.
            low, high = self._plan.frequencies
            count = self._comm.bcast(round(3 * np.log10(high / low)) + 3)
            self._samples = self._plan.symbols(np.geomspace(low, 2 * high, count) * np.exp(1.4j))

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """New frequencies in the right half-plane: the nearest shift of each, and its factors."""
        count, (low, high) = 3 * len(self._plan.shifts) + 1, np.log(self._plan.frequencies)
        places = (np.arange(count) + self._random.uniform(size=count)) / count
        logarithms = low + (high - low) * (1.2 * places - 0.1)
        nearest = np.abs(logarithms[:, None] - np.log(self._plan.centres)).argmin(axis=1)
        s = np.exp(logarithms + 1.5j * self._random.uniform(0.3, 1, count))
        return self._comm.bcast(nearest), self._plan.symbols(s)

    def projected(self, reduced: Reduced, given: Input, factors: np.ndarray) -> np.ndarray:
        """The response of the small system."""
        matrix, count = reduced.matrix(factors), reduced.given
        load = matrix[:, :count] @ given.edges + reduced.loads @ given.source
        if given.initial:
            load -= (factors * self._caputo) @ (reduced.masses @ reduced.initial)
        try:
            return np.concatenate([given.edges, -np.linalg.solve(matrix[:, count:], load)])
        except np.linalg.LinAlgError:
            return np.concatenate([given.edges, 0 * load])

    def change(self, before: Reduced, after: Reduced) -> float:
        """By how much they differ between two bases: a cheap hint of the error in time."""
        worst = 0.0
        for given in self.inputs:
            old, new = (
                np.array([self.projected(reduced, given, factors) for factors in self._samples])
                for reduced in (before, after)
            )
            sizes = after.row_norms(np.vstack([new.real, new.imag])).max(axis=0)
            new[:, : old.shape[1]] -= old
            changes = after.row_norms(np.vstack([new.real, new.imag])).max(axis=0)
            worst = max(worst, *((changes - after.floors) / (sizes + 1e-300)))
        return float(worst)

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
