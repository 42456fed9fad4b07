r"""The derivative of the residual by the controls, weighed with each step's adjoint.

An affine part gives :math:`\sum_n g(t_n)\, a'(x_n, \lambda_n)` with a bilinear a'. Over a block of
steps the x_n span few directions, and each of those needs just one assembly.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.linalg import blas

from l1dolfinx.equations.equation import Equation
from l1dolfinx.forms.factors import compile_factors
from l1dolfinx.forms.inputs import inputs_of, reads
from l1dolfinx.forms.quadrature import pinned_integrals
from l1dolfinx.forms.separation import ONE, separate
from l1dolfinx.inverse.adjoint.derivatives.partials import Partial, Total, derivatives
from l1dolfinx.runtime.owned import load
from l1dolfinx.space.fields import Fields

_BLOCK = 64  # steps
_COPIES = 4  # of each entry in a sketch


class Products:
    """Adds up those derivatives. All methods are collective.

    Attributes:
        adjoint: The function that takes the place of the test function.
        remainder: The part of the residual that is not affine, with `adjoint` in that place.
        reads_terms: Whether the derivatives depend on the memory terms.
    """

    def __init__(self, equation: Equation, totals: Sequence[Total]) -> None:
        model, structure = equation.model, equation.model.structure
        self.adjoint = fem.Function(model.V)
        self._unknowns = [model.u, *(term.function for term in structure.terms)]
        (affine, rest), (test,) = structure.parts, structure.residual.arguments()
        self.remainder = None if rest is None else ufl.replace(rest, {test: self.adjoint})

        # Each part keeps the quadrature rule with which the steps have assembled it.
        pieces: list[tuple[int | None, Any]] = []
        if affine is not None:
            pieces = [(k, structure.derivative(affine, f)) for k, f in enumerate(self._unknowns)]
            pieces.append((None, structure.source(affine)))
        singly = derivatives(self.remainder, totals) if self.remainder else []
        self._blocks: list[_Block] = []
        for k, piece in pieces:
            if piece is None:
                continue
            changes = dict(
                zip(piece.arguments(), [self.adjoint, self._unknowns[k or 0]], strict=False)
            )
            functional = ufl.replace(ufl.Form(pinned_integrals(piece)), changes)
            groups: dict[Any, list[Partial]] = {}
            for total, form, selector in derivatives(functional, totals):
                parts = (
                    separate(form, model.t, expand=False) if reads(model.t, form) else {ONE: form}
                )
                if parts is None or model.update:
                    singly.append((total, form, selector))
                    continue
                for factor, part in parts.items():
                    partial = Partial(total, part, selector, model.compile_form)
                    groups.setdefault(factor, []).append(partial)
            if groups:
                unknown = None if k is None else self._unknowns[k]
                self._blocks.append(_Block(equation, k, unknown, self.adjoint, groups))

        self._singly = [Partial(*parts, model.compile_form) for parts in singly]
        held = set(map(id, inputs_of(*(form for _, form, _ in singly))))
        self._loads = [k for k, function in enumerate(self._unknowns) if id(function) in held]
        self.reads_terms = any(self._loads) or any(block.place for block in self._blocks)

    def add(self, time: float, states: Sequence[np.ndarray], adjoint: np.ndarray) -> None:
        """Add a step, at its data. `states` holds the unknown, and then the terms if need be."""
        if self._singly:
            load(self.adjoint, adjoint)
            for k in self._loads:
                load(self._unknowns[k], states[k])
            for partial in self._singly:
                partial.add()
        for block in self._blocks:
            block.add(time, states[block.place or 0], adjoint)

    def finish(self) -> None:
        """Add the steps that are still waiting, and free their room."""
        for block in self._blocks:
            block.flush()
            block.clear()


class _Block:
    """Steps that wait to be assembled together. A source has no `unknown`, and no `place`."""

    def __init__(
        self,
        equation: Equation,
        place: int | None,
        unknown: fem.Function | None,
        adjoint: fem.Function,
        groups: dict[Any, list[Partial]],
    ) -> None:
        self.place, self._unknown, self._adjoint = place, unknown, adjoint
        self._sketch = _Sketch(equation.fields, equation.comm)
        self._partials, self._factors = groups.values(), compile_factors(groups, equation.model.t)
        self._tolerance = max(min(equation.model.tolerance / 10, 1e-9), 1e-13)
        self.clear()

    def clear(self) -> None:
        self._times: list[float] = []
        self._rows = np.empty((2, 0, 0))

    def add(self, time: float, state: np.ndarray, adjoint: np.ndarray) -> None:
        if not self._rows.shape[1]:
            self._rows = np.empty((1 + (self._unknown is not None), _BLOCK, adjoint.size))
        for rows, row in zip(self._rows, (adjoint, state), strict=False):
            rows[len(self._times)] = row
        self._times.append(time)
        if len(self._times) == _BLOCK:
            self.flush()

    def flush(self) -> None:
        times, self._times = np.array(self._times), []
        if not times.size:
            return
        adjoints, states = self._rows[0, : times.size], self._rows[-1, : times.size]
        shares = np.ones((1, times.size))
        if self._unknown is not None:
            into, shares = self._sketch.directions(states, self._tolerance)
            states = _combined(into, states)
        for factor, partials in zip(self._factors(times), self._partials, strict=True):
            for k, adjoint in enumerate(_combined(shares * factor, adjoints)):
                load(self._adjoint, adjoint)
                if self._unknown is not None:
                    load(self._unknown, states[k])
                for partial in partials:
                    partial.add()


class _Sketch:
    """A few random sums of each field's entries, which keep the norms of a block's span roughly."""

    def __init__(self, fields: Fields, comm: Any) -> None:
        self._comm, self._count, size = comm, fields.count, fields.labels.size
        # Each entry goes into several sums, so that no two entries can hide behind each other.
        random = np.random.default_rng(comm.rank)
        sums = random.integers(_BLOCK, size=(size, _COPIES)) + _BLOCK * np.arange(_COPIES)
        sums += _BLOCK * _COPIES * fields.labels[:, None]
        factors = random.uniform(0.5, 1.5, sums.size) * random.choice([-1, 1], sums.size)
        shape = _BLOCK * _COPIES * fields.count, size
        self._matrix = sparse.csc_matrix(
            (factors, sums.ravel(), _COPIES * np.arange(size + 1)), shape
        )

    def directions(self, rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Flat matrices A and B such that the rows are B.T @ A @ rows, each to its own size."""
        sketch = self._comm.reduce((self._matrix @ rows.T).T.reshape(len(rows), self._count, -1))
        found = np.eye(len(rows)), np.eye(len(rows))
        if self._comm.rank == 0 and np.isfinite(sketch).all():
            sketch = sketch / np.maximum(np.abs(sketch).max(axis=(0, 2), keepdims=True), 1e-300)
            sizes = np.maximum(np.abs(sketch).max(axis=(1, 2)), 1e-100)
            scaled = sketch.reshape(len(rows), -1) / sizes[:, None]
            vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
            vectors = vectors[:, values > tolerance * values[0] / 8].T
            found = vectors / sizes, vectors * sizes
        found = self._comm.bcast(found)
        return found


def _combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """weights @ rows, by the BLAS that the histories use."""
    if not (weights.size and rows.size):
        return np.zeros((len(weights), rows.shape[1]))
    return np.asarray(blas.dgemm(1.0, rows.T, weights.T).T)
