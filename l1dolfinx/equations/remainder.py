"""The part of a residual that is assembled at each iteration, and its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.equations.affine import Assembled
from l1dolfinx.equations.memory.stored import FromPoints, ThroughNodes
from l1dolfinx.equations.model import Model
from l1dolfinx.forms.inputs import Watch, data_of, inputs_of, reads
from l1dolfinx.forms.splitting import multiplied_out
from l1dolfinx.runtime.owned import assemble_owned, ghosted_vector, load


class Remainder:
    """Nonlinear terms, and those whose matrices would not last.

    The Jacobian is kept in parts, so that it serves steps of any length.

    Attributes:
        stiffness: The derivative by the unknown, if it has one.
        masses: The derivative by each term, along its operand's change with the unknown.
        watch: On the data that the Jacobian reads.
        is_linear: Whether it is stored matrices times terms of operands that are linear.
        is_abrupt: Whether the Jacobian can change while the solution barely does.
        version: Grows with each assembly of the Jacobian.
    """

    def __init__(self, form: ufl.Form, model: Model) -> None:
        structure, self._tally, self._powers = model.structure, model.tally, model.structure.powers
        written, form = form, self._powers.continued(form)
        points = {i: t.function for i, t in enumerate(structure.terms) if not t.is_nodal}
        self._products: dict[int, FromPoints] = {}
        if structure.is_fixed_map(form, list(points.values())):
            for i, function in points.items():
                trial = ufl.TrialFunction(function.function_space)
                if part := structure.derivative(form, function, trial):
                    self._products[i] = FromPoints(part, model)
        self.is_linear = bool(self._products) and all(
            structure.is_fixed_map(term.operand, [model.u]) for term in structure.terms
        )
        self._compiled = None if self._products else model.compile_form(multiplied_out(form))
        self._work = ghosted_vector(model.V)
        unknowns = [model.u, *(term.function for term in structure.terms)]
        held = set(map(id, inputs_of(form)))
        self._loads = [
            (k, function.x, function.x.array)
            for k, function in enumerate(unknowns)
            if id(function) in held
        ]

        forms = [structure.derivative(form, model.u)]
        through: dict[int, ThroughNodes] = {}
        self._shares: dict[int, fem.Function] = {}  # of a leading factor that differs by point
        for i, term in enumerate(structure.terms):
            direction = structure.variation(term)
            if direction is not None and not term.is_nodal:
                self._shares[i] = share = fem.Function(term.function.function_space)
                direction = (
                    ufl.elem_mult(share, direction) if share.ufl_shape else share * direction
                )
            found = direction is not None
            forms.append(structure.derivative(form, term.function, direction) if found else None)
            on_facets = i in self._shares and not term.function.ufl_element().has_custom_quadrature
            if forms[-1] is not None and on_facets:
                trial = ufl.TrialFunction(term.function.function_space)
                by_term = structure.derivative(form, term.function, trial)
                through[i + 1] = ThroughNodes(by_term, direction, term, model)
        self.stiffness, *self.masses = (
            None if part is None else through.get(k) or Assembled(part, model)
            for k, part in enumerate(forms)
        )
        skipped = [*unknowns, *self._shares.values(), model.t, self._powers.slack]
        self.watch = Watch([model.V.mesh.geometry.x, *data_of(*forms, skip=skipped)])
        expressions = [integral.integrand() for integral in written.integrals()]
        expressions += [term.operand for term in structure.terms]
        rough = self._powers.found or not structure.is_smooth(expressions)
        self.is_abrupt = reads(model.t, *forms) or rough
        self.version = 0

    def assemble(self, u: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """The owned entries, in a buffer that the next call overwrites."""
        if self._products:
            return reduce(np.add, (product(terms[i]) for i, product in self._products.items()))
        self._load(u, terms)
        self._tally.vector_assemblies += 1
        with self._tally.timing("assembly"):
            return assemble_owned(self._compiled, self._work)

    def linearize(self, u: np.ndarray, terms: Sequence[np.ndarray], shares: Sequence[Any]) -> None:
        """Assemble the Jacobian. At quadrature points, `shares` weigh each term's part."""
        self._load(u, terms)
        for i, function in self._shares.items():
            load(function, np.broadcast_to(shares[i], terms[i].shape))
        self.version += 1
        for part in (self.stiffness, *self.masses):
            if part:
                part.assemble()

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        for part in (self.stiffness, *self.masses, *self._products.values()):
            if part:
                part.destroy()

    def _load(self, u: np.ndarray, terms: Sequence[np.ndarray]) -> None:
        self._powers.follow(u)
        for k, vector, array in self._loads:
            values = terms[k - 1] if k else u
            array[: values.size] = values
            vector.scatter_forward()
