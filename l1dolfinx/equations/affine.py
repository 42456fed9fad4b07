"""The part of a residual that stored matrices supply, assembled anew only when data changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from l1dolfinx.equations.model import Model
from l1dolfinx.equations.source import Source
from l1dolfinx.errors import SolverError
from l1dolfinx.forms.factors import compile_factors, factors_agree
from l1dolfinx.forms.inputs import Watch, data_of, reads
from l1dolfinx.forms.separation import separate
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import VectorPair, explain

_MOST_PIECES = 6  # beyond which adding up the matrices costs as much as assembling one

# A sum of matrices, each with its factor.
Summands = list[tuple[float, Any]]


class Assembled:
    """A bilinear form and its matrix."""

    def __init__(self, form: ufl.Form, model: Model) -> None:
        self._compiled, self._tally = model.compile_form(form), model.tally
        self.matrix: Any = None

    def assemble(self) -> None:
        """Fill the matrix from the present data."""
        self._tally.matrix_assemblies += 1
        with self._tally.timing("assembly"):
            if self.matrix is None:
                self.matrix = assemble_matrix(self._compiled)
            else:
                self.matrix.zeroEntries()
                assemble_matrix(self.matrix, self._compiled)
            self.matrix.assemble()

    def destroy(self) -> None:
        """Free the matrix, collectively."""
        if self.matrix is not None:
            self.matrix.destroy()


class TimedMatrix:
    """A bilinear form. If it is a sum of products g_k(t) A_k, each A_k is assembled just once.

    Attributes:
        is_timed: Whether the constant t appears in the form.
        follows_time: Whether it must therefore be assembled at each step.
    """

    def __init__(self, form: ufl.Form, model: Model) -> None:
        self._form, self._model, self.is_timed = form, model, reads(model.t, form)
        pieces = separate(form, model.t, expand=False) if self.is_timed else None
        self._pieces: list[Assembled] = []
        self._set(pieces if pieces and len(pieces) <= _MOST_PIECES else None)

    def changes(self) -> list[bool]:
        """Whether this rank sees changes in the factors' data, and in each matrix's."""
        return [watch.changed() for watch in self._watches]

    def refresh(self, changes: Sequence[bool], moved: bool) -> None:
        """Assemble what is out of date, given the `changes` on all ranks."""
        model = self._model
        if changes[0] and not factors_agree(model.settings.comm, self._factors, model.t):
            self._set(None)
            changes = self.changes()
        for piece, changed in zip(self._pieces, changes[1:], strict=True):
            if changed or moved:
                piece.assemble()

    def summands(self) -> Summands:
        """The matrix at the present time."""
        if not self._factors:
            return [(1.0, self._pieces[0].matrix)]
        assert self._model.t is not None
        weights = self._weights(self._model.t.value.item()).tolist()
        return [(weight, piece.matrix) for weight, piece in zip(weights, self._pieces, strict=True)]

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        for piece in self._pieces:
            piece.destroy()

    def _set(self, pieces: dict[Any, ufl.Form] | None) -> None:
        t, forms = self._model.t, list(pieces.values()) if pieces else [self._form]
        self.destroy()
        self._factors, self.follows_time = list(pieces or ()), self.is_timed and not pieces
        self._weights = compile_factors(self._factors, t)
        self._pieces = [Assembled(form, self._model) for form in forms]
        self._watches = [Watch(data_of(*self._factors, skip=[t]))]
        self._watches += [Watch(data_of(form)) for form in forms]


class AffinePart:
    r"""The residual :math:`\sum_i M_i D_i + (K + A) u + b`, where A is the operator.

    Attributes:
        masses: The M_i, for the terms that have one.
        version: Grows whenever a matrix is assembled.
    """

    def __init__(self, form: ufl.Form | None, model: Model, vectors: VectorPair) -> None:
        structure, self._model, self._vectors = model.structure, model, vectors

        def matrix(function: Any) -> TimedMatrix | None:
            derivative = None if form is None else structure.derivative(form, function)
            return None if derivative is None else TimedMatrix(derivative, model)

        self.masses = [matrix(term.function) for term in structure.terms]
        self.stiffness = matrix(model.u)
        self._matrices = [item for item in (self.stiffness, *self.masses) if item]
        self.is_timed = any(item.is_timed for item in self._matrices)
        source, self.source = None if form is None else structure.source(form), None
        if source is not None:
            arguments = model.V, model.t, model.compile_form, model.tally, model.tolerance
            self.source = Source(source, *arguments)
        self._watches = Watch([model.V.mesh.geometry.x]), Watch(data_of(source, skip=[model.t]))
        self._work, self.version = np.empty(vectors.size), 0

    @property
    def follows_time(self) -> bool:
        """Whether `refresh` is needed when only the time has changed."""
        return self.is_timed and any(item.follows_time for item in self._matrices)

    def refresh(self) -> bool:
        """Assemble what is out of date. Returns whether any data had changed. Collective."""
        operator, groups = self._model.operator, [item.changes() for item in self._matrices]
        flags = [bool(operator and operator.changed(self._vectors))]
        flags += [watch.changed() for watch in self._watches]
        flags = any_rank(self._model.settings.comm, flags + sum(groups, []))  # noqa: RUF017
        if not any(flags):
            return False
        new_operator, moved, new_source, *changes = flags
        if self.source and (moved or new_source):
            self.source.forget()
        self.version += moved or new_operator or any(changes)
        for item, group in zip(self._matrices, groups, strict=True):
            item.refresh(changes[: len(group)], moved)
            del changes[: len(group)]
        return True

    def add_product(self, matrix: TimedMatrix | None, x: np.ndarray, out: np.ndarray) -> None:
        """out += matrix x."""
        for weight, stored in matrix.summands() if matrix else ():
            self._vectors.multiply(stored, x, self._work)
            if weight != 1:
                self._work *= weight
            out += self._work

    def apply(self, u: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """The residual without its source, as a new array. Terms left out at the end are zero."""
        operator = self._model.operator
        try:
            product = self._vectors.multiply(operator.matrix, u) if operator else np.zeros(u.size)
        except PETSc.Error as error:
            raise SolverError(explain(error)) from None
        for matrix, x in zip((self.stiffness, *self.masses), (u, *terms), strict=False):
            self.add_product(matrix, x, product)
        return product

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        for item in self._matrices:
            item.destroy()
