"""Which vectors to add to the basis, which must hold every input's response at every frequency.

With one mass matrix M, repeated solves with sigma M + K give the rational Krylov space that does.
With several, its like is spanned by the Taylor coefficients of the responses at each shift.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from l1dolfinx.algebra.basis import Product
from l1dolfinx.evolution.propagation.corrections import at_frequencies
from l1dolfinx.evolution.propagation.projection import Projection
from l1dolfinx.evolution.propagation.responses import Input, Responses

# Taylor series are in log(s / shift) over this radius. Kernels are singular from pi on.
_RADIUS, _POINTS = 2.0, 512


class Growth:
    """Adds to the basis of a projection, round by round. All methods are collective.

    Attributes:
        rounds: Each adds some vectors, and says whether there were any.
        is_complete: Whether nothing is left to add.
    """

    def __init__(self, projection: Projection, responses: Responses, tolerance: float) -> None:
        self._projection, self._basis, self._plan = projection, projection.basis, projection.plan
        self._responses, self._tolerance = responses, tolerance
        self._comm, self.is_complete = projection.equation.comm, False
        self._inner = projection.initial.copy()
        self._inner[projection.fixed] = 0
        self._known = np.empty((0, self._basis.capacity))  # the chains so far, orthonormal
        self.rounds: Iterator[bool]
        self._stage = 1.2, 2  # by what factor it grows the basis at least, and by how many rounds
        if power := self._plan.power:
            # In a known spectrum, each turn of the shifts gains the same digits.
            self._stage = 1.0, max(4, len(power.shifts))
            self.rounds = self._chains(self._power_loads(), power.mass)
        elif self._plan.ratios:
            self._stage = 1.2, max(3, 2 * len(self._plan.shifts))
            self.rounds = self._chains(self._loads(self._begin()), projection.products[1])
        else:
            series = self._expansions(self._begin())
            self.rounds = itertools.chain(series, at_frequencies(projection, responses))

    def stage(self) -> bool:
        """Grow by so much that the change shows the error before. False if there is no room."""
        factor, rounds = self._stage
        return self.grow(math.ceil(factor * self._basis.size), rounds)

    def grow(self, size: int, rounds: int) -> bool:
        """Go on for at least `rounds`, and up to `size` vectors. False if there is no room."""
        for done in itertools.count():
            if self.is_complete or (done >= rounds and self._basis.size >= size):
                break
            if not self._basis.has_room:
                return done >= rounds
            self.is_complete = not next(self.rounds)
        return True

    def _begin(self) -> list[np.ndarray]:
        """Add u(0), and return each input's response at the first shift, as a whole vector."""
        projection, fields = self._projection, self._projection.equation.fields
        responses, noise = [], np.zeros(fields.count)
        for given in self._responses.inputs:
            responses.append(x := self._response(given, 0))
            if fields.count > 1:
                residual = self._responses.residual(given, self._plan.shifts[0], x)
                noise = np.maximum(noise, fields.norms(projection.solves[0](residual))[0])
        sizes = fields.norms(projection.initial, *responses).max(axis=0)
        # A field that is not much more than the rounding of others can be known no better.
        projection.floors[:] = np.where(noise > self._tolerance / 100 * sizes, 100 * noise, 0.0)
        self._basis.scales[:] = np.maximum(sizes, 1e10 * projection.floors)
        projection.coordinates[:] = self._basis.add(self._inner)
        return responses

    def _response(self, given: Input, shift: int) -> np.ndarray:
        x = self._projection.lift(given.edges) + given.initial * self._inner
        residual = self._responses.residual(given, self._plan.shifts[shift], x)
        return np.asarray(x - self._projection.solves[shift](residual))

    # One mass matrix.

    def _loads(self, responses: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Take in the first responses, and return the loads that continue them."""
        projection, mass, pending = self._projection, self._projection.products[1], []
        for given, response in zip(self._responses.inputs, responses, strict=True):
            if given.edges.any() and not given.initial:
                # At other frequencies, what is missing from this response is M times all of it.
                pending.append(mass(response))
                projection.add(response)
                continue
            response -= projection.initial * given.initial
            if given.initial and projection.used[0]:
                # The jump to the Dirichlet data adds a load that grows with the frequency.
                jump = projection.solves[0](mass(projection.vector(0)))
                response -= np.dot(self._plan.ratios or (), self._plan.shifts[0]) * jump
                pending += self._continued(jump, mass)
            pending += self._continued(response, mass)
        return pending

    def _power_loads(self) -> list[np.ndarray]:
        """The same around a fractional Laplacian, whose responses are functions of M^-1 K."""
        projection, power, source = self._projection, self._plan.power, self._plan.source
        assert power
        for constant in power.constants:
            self._continued(constant.copy(), power.mass)
        projection.coordinates[:] = projection.add(self._inner)
        loads = [given.source @ source.rows for given in self._responses.inputs]
        if self._plan.ratios:
            loads.append(projection.products[1](projection.initial))
        else:
            edge = projection.initial - self._inner
            loads += [power.mass(self._inner), *(product(edge) for product in projection.products)]
        solved = [projection.solves[0](x) for x in loads if self._comm.allreduce(int(x.any()))]
        return [load for x in solved for load in self._continued(x, power.mass)]

    def _chains(self, pending: list[np.ndarray], mass: Product) -> Iterator[bool]:
        """Arnoldi's method for each load, with one shift after another."""
        for solve in itertools.islice(itertools.cycle(self._projection.solves), 1, None):
            yield bool(pending)
            pending = [load for old in pending for load in self._continued(solve(old), mass)]

    def _continued(self, vector: np.ndarray, mass: Product) -> list[np.ndarray]:
        """The next load, unless the vector is in the span of the chains so far.

        That is decided on coordinates, as the basis holds more than the chains.
        """
        basis = self._basis
        if not basis.has_room:
            return [vector]
        if (new := self._orthonormal(self._projection.add(vector), self._known)) is None:
            return []
        self._known = np.vstack([self._known, new])
        return [mass(new[: basis.size] @ basis.vectors)]

    def _orthonormal(self, row: np.ndarray, known: np.ndarray) -> np.ndarray | None:
        """What is new in a row, if anything. Ranks could round differently, so rank 0 says."""
        before = np.linalg.norm(row)
        for _ in range(2):
            row = row - (known @ row) @ known
        after = np.linalg.norm(row)
        new: np.ndarray | None = self._comm.bcast(row / after if after > 1e-14 * before else None)
        return new

    # Several mass matrices.

    def _expansions(self, responses: Sequence[np.ndarray]) -> Iterator[bool]:
        """One more Taylor coefficient of each response at each shift, while any is new."""
        series = [
            self._expansion(given, shift, self._response(given, shift) if shift else response)
            for given, response in zip(self._responses.inputs, responses, strict=True)
            if self._comm.allreduce(
                int(response.any() or (given.initial and self._projection.initial.any()))
            )
            for shift in range(len(self._plan.shifts))
        ]
        for done in itertools.count():
            size = self._basis.size
            for expansion in series:
                next(expansion, None)
            if done and self._basis.size == size:
                return
            yield True

    def _expansion(self, given: Input, shift: int, response: np.ndarray) -> Iterator[None]:
        """Arnoldi's method on the recurrence of the coefficients, which by themselves align.

        A state holds the coefficients so far, the latest first. Each is the weight of the input,
        followed by coordinates in the basis.
        """
        projection, basis, responses = self._projection, self._basis, self._responses
        circle = _RADIUS * np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
        symbols = self._plan.symbols(self._plan.centres[shift] * np.exp(circle))
        taylor = np.fft.fft(symbols, axis=0).real[1 : _POINTS // 2] / _POINTS
        state: np.ndarray = np.concatenate([[1.0], projection.add(response)[: basis.size]])[None]
        states: np.ndarray = np.zeros((0, 0, 0))
        edges = projection.lift(given.edges)
        while len(state) <= len(taylor):
            states = np.pad(
                states, [(0, 0), *((0, n) for n in np.subtract(state.shape, states.shape[1:]))]
            )
            new = self._orthonormal(state.ravel(), states.reshape(len(states), state.size))
            if new is None:
                return
            state = new.reshape(state.shape)
            states = np.concatenate([states, state[None]])
            yield
            sums = taylor[: len(state)].T @ state
            vectors = sums[:, 1:] @ basis.vectors[: len(sums[0]) - 1]
            load = sum(
                responses.remembered(given, term, x + weight * edges, weight)
                for term, (x, weight) in enumerate(zip(vectors, sums[:, 0], strict=True))
            )
            coordinates = projection.add(-projection.solves[shift](np.asarray(load)))
            state = np.pad(state, [(1, 0), (0, 1 + basis.size - len(state[0]))])
            state[0, 1:] = coordinates[: basis.size]
