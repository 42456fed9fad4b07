"""A linear problem projected onto a basis, and the solves that the basis is made from."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from l1dolfinx.algebra.basis import Basis, Product
from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.propagation.plan import Plan
from l1dolfinx.evolution.propagation.shifted import Solve
from l1dolfinx.evolution.propagation.small.reduced import Reduced, shared
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.runtime.collective import any_rank


class Projection:
    """The solution as rows of Dirichlet data and a basis for the rest. All methods are collective.

    The basis starts with u(0) itself, so that a solution that decays is no difference of larger
    numbers.

    Attributes:
        edges: The rows, on the Dirichlet dofs.
        used: Which of them are not zero.
        start: Their weights at time 0.
        products: With the stiffness, and with each mass matrix.
        coordinates: Those of u(0) in the basis, once it is there.
        floors: See `Reduced`.
    """

    def __init__(self, scene: Scene, plan: Plan, initial: np.ndarray, solves: list[Solve]) -> None:
        self.plan, self.equation, self.solves = plan, scene.equation, solves
        self.initial, self.fixed = initial.copy(), scene.model.boundary.dofs
        fields, self._tolerance = scene.equation.fields, scene.request.tolerance
        at_zero = np.nan_to_num(plan.edges.signals(0.0), posinf=0, neginf=0)
        self.edges = np.vstack([initial[self.fixed] - at_zero @ plan.edges.rows, plan.edges.rows])
        self.given, self.start = len(self.edges), np.concatenate([[1.0], at_zero])
        self.used = np.array(any_rank(scene.comm, self.edges.any(axis=1)))
        parts = [self.edges[:, fields.labels[self.fixed] == field] for field in range(fields.count)]
        self._edge_grams = scene.comm.allreduce(np.array([part @ part.T for part in parts]))

        pairs = self._products()
        self.products = [product for product, _ in pairs]
        loads = np.zeros((len(pairs), self.given, initial.size))
        for k in np.flatnonzero(self.used).tolist():
            loads[:, k] = [product(self.vector(k)) for product in self.products]
        loads = np.vstack([*loads, plan.source.rows])
        if any_rank(scene.comm, [not np.isfinite(loads).all()])[0]:
            raise SolverError("the source is not finite at every step")
        if power := plan.power:
            pairs += [(power.mass, power.mass), (power.stiffness, power.stiffness)]
        self.basis = Basis(scene.comm, fields, self._weights(), pairs, loads, plan.capacity)
        self.floors, self.coordinates = np.zeros(fields.count), np.zeros(plan.capacity)

    @property
    def symmetric(self) -> bool:
        """Whether all matrices are. The symmetry of a sum of unrelated ones would not show that."""
        return self.equation.system.symmetric and self.plan.ratios is not None

    def add(self, vector: np.ndarray) -> np.ndarray:
        """Zero a vector on the Dirichlet dofs, and take it into the basis if there is room."""
        vector[self.fixed] = 0
        return self.basis.add(vector) if self.basis.has_room else np.zeros(self.basis.capacity)

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        """The vector, or the rows, that coordinates stand for. The last ones may be left out."""
        inner = coordinates[..., self.given :]
        shape = *coordinates.shape[:-1], self.initial.size
        vectors = (
            inner @ self.basis.vectors[: inner.shape[-1]] if inner.shape[-1] else np.zeros(shape)
        )
        vectors[..., self.fixed] = coordinates[..., : self.given] @ self.edges
        return np.asarray(vectors)

    def vector(self, place: int) -> np.ndarray:
        """The one that a single coordinate weighs."""
        if place < self.given:
            return self.lift(np.eye(self.given)[place])
        return np.asarray(self.basis.vectors[place - self.given])

    def reduced(self) -> Reduced:
        """The system for the vectors so far."""
        basis, given, plan, size = self.basis, self.given, self.plan, self.basis.size
        matrices, loaded, gram = basis.projection()
        count, labels = len(self.products), basis.labels[:size]
        edges = loaded[:, : count * given].reshape(size, count, given).transpose(1, 0, 2)
        pencil = matrices[count:]
        matrices = np.concatenate([edges, matrices[:count]], axis=2)
        if plan.power:
            matrices[0, :, given:] += shared(
                self.equation.comm, partial(plan.power.projected, *pencil)
            )
        loads = loaded[:, count * given :].copy()
        grams = np.zeros((len(self.floors), given + size, given + size))
        grams[:, :given, :given] = self._edge_grams
        for field, whole in enumerate(grams):
            own = labels == field
            whole[given:, given:] = gram * np.outer(own, own)
            if len(grams) > 1 and own.any():
                # Each field's equations get the same size, for the sake of pivoting.
                step = matrices[0, own] + np.tensordot(plan.shifts[0], matrices[1:, own], 1)
                scale = np.abs(step[:, given:]).max() or 1.0
                matrices[:, own] /= scale
                loads[own] /= scale
        signals = plan.edges.signals

        def prescribed(times: Any) -> np.ndarray:
            return np.concatenate([np.zeros((1, *np.shape(times))), signals(times)])

        initial = np.concatenate([self.start, self.coordinates[:size]])
        symmetric = self.symmetric and len(grams) == 1
        return Reduced(
            given,
            matrices[0],
            matrices[1:],
            loads,
            prescribed,
            plan.source.signals,
            initial,
            grams,
            self.floors,
            symmetric,
        )

    def _products(self) -> list[tuple[Product, Product | None]]:
        """With each matrix, and with its transpose unless it has a part that may lack one."""
        affine, operator = self.equation.affine, self.equation.model.operator
        if self.plan.power:
            operator = None  # it is added to the small system
        groups = [
            [matrix for _, matrix in part.summands()] if part else []
            for part in (affine.stiffness, *affine.masses)
        ]
        groups[0] += [operator.matrix] if operator else []

        def multiply(matrices: list[Any], transpose: bool, x: np.ndarray) -> np.ndarray:
            first, *others = [
                self.equation.vectors.multiply(matrix, x, transpose=transpose)
                for matrix in matrices
            ] or [np.zeros(x.size)]
            return sum(others, first)

        pairs: list[tuple[Product, Product | None]] = []
        for matrices in groups:
            product, is_shell = (
                partial(multiply, matrices, False),
                not pairs and operator and operator.is_shell,
            )
            transposed = None if is_shell else partial(multiply, matrices, True)
            symmetric = self.symmetric or (transposed and self._agree(product, transposed))
            pairs.append((product, product if symmetric else transposed))
        return pairs

    def _agree(self, product: Product, transposed: Product) -> bool:
        """Whether a matrix of one field is its transpose, nearly to the last bit."""
        fields = self.equation.fields
        forward, backward = product(fields.noise), transposed(fields.noise)
        sizes = np.abs(forward) + np.abs(product(np.roll(fields.noise, 1)))
        skew = (np.abs(forward - backward) > 1e-13 * sizes).any()
        return fields.count == 1 and not any_rank(self.equation.comm, [skew])[0]

    def _weights(self) -> np.ndarray:
        """The size of the first shifted matrix's diagonal, relative to the largest of its field."""
        fields, comm = self.equation.fields, self.equation.comm
        diagonal = np.abs(self.equation.system.diagonal)
        if self.equation.system.is_shell and not self.plan.power:
            # A shell shows no diagonal, but its stiff rows show in a few products.
            probes = np.random.default_rng(comm.rank).standard_normal((4, diagonal.size))
            probes[:, self.fixed] = 0
            diagonal += np.abs([self.products[0](probe) for probe in probes]).mean(axis=0)
        diagonal[self.fixed] = 0
        largest = fields.maxima(diagonal)[0]
        weights = diagonal / fields.spread(np.where(largest > 0, largest, 1.0))
        # Empty rows, and the Dirichlet rows, get the largest weight.
        weights[weights == 0] = 1
        contrast = 1 / comm.allreduce(weights.min(initial=1), op=MPI.MIN)
        # The lightest rows round by this much, alike at every stage, so no estimate would see it.
        if 1e-14 * math.sqrt(contrast) > max(self._tolerance, 1e-12):
            raise SolverError(
                f"the rows of the matrix differ in size by {contrast:.0e}, which is too much for "
                f"tolerance={self._tolerance:g}"
            )
        return np.asarray(weights)
