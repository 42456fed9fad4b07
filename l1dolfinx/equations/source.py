"""The part of a linear residual that does not depend on the unknown."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.forms.cancellation import Guard
from l1dolfinx.forms.factors import compile_factors, factors_agree
from l1dolfinx.forms.inputs import reads, restored
from l1dolfinx.forms.separation import separate
from l1dolfinx.runtime.owned import assemble_owned, ghosted_vector
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.fields import Fields


class Source:
    """A linear form. If it is a sum of products g_k(t) f_k(x), each f_k is assembled just once.

    The form is assembled as written at times where that sum cancels or overflows. All methods
    but `forget` and `weights` are collective.

    Attributes:
        factors: The UFL expressions g_k, or None if the form does not separate.
        is_timed: Whether the constant t appears in the form.
    """

    def __init__(
        self,
        form: ufl.Form,
        V: fem.FunctionSpace,
        t: fem.Constant | None,
        compile_form: Callable[[ufl.Form], fem.Form],
        tally: Tally,
        tolerance: float,
    ) -> None:
        self._form, self._V, self._t, self._compile = form, V, t, compile_form
        self._tally, self._tolerance, self._comm = tally, tolerance, V.mesh.comm
        self._work = ghosted_vector(V)
        self._time = np.zeros(()) if t is None else t.value
        self.is_timed = reads(t, form)
        terms = separate(form, t, expand=False)
        self._multiplied_out = terms is None
        terms = terms or separate(form, t) or {}
        self.factors = list(terms) or None
        self._weights = compile_factors(terms, t)
        self._selector = None
        if terms and self.is_timed:
            # One compiled form serves all the f_k.
            self._selector = fem.Constant(V.mesh, np.zeros(len(terms)))
            form = ufl.Form(
                [
                    integral.reconstruct(self._selector[k] * integral.integrand())
                    for k, term in enumerate(terms.values())
                    for integral in term.integrals()
                ]
            )
        self._compiled = compile_form(form)
        self._uses, self._patience = 0, 0
        self.forget()

    def forget(self) -> None:
        """Drop what was assembled, because data other than t has changed."""
        if self._uses:
            # Data that changes at every step would make the separate loads a waste.
            self._uses, self._patience = 0, 2 if self._uses <= 2 else 0
        self._loads: np.ndarray | None = None
        vars(self).pop("_guard", None)

    def vector(self) -> np.ndarray:
        """The owned entries at the present time."""
        if not self.is_timed:
            return np.asarray(self.loads()[0])
        self._uses += 1
        if self._uses <= self._patience or (guard := self._guard) is None:
            return self._assemble(self._written)
        weights = self._weights(self._time.item())
        if guard.allows(weights):
            return np.asarray(weights.dot(self.loads()))
        vector = self._assemble(self._written)
        guard.compare(weights, vector)
        return vector

    def separates(self, times: np.ndarray) -> bool:
        """Whether `weights` and `loads` give the source over these increasing times."""
        if not self.is_timed:
            return self.factors is not None
        if (guard := self._guard) is None:
            return False
        return guard.allows_all(self.weights(times), lambda n: self._written_at(times[n]))

    def factors_agree(self) -> bool:
        """Whether the constants in the g_k are the same on every rank, as they normally are."""
        return factors_agree(self._comm, self.factors or (), self._t)

    def weights(self, times: Any) -> np.ndarray:
        """The g_k at a time, or a row for each at an array of times."""
        return self._weights(times)

    def loads(self) -> np.ndarray:
        """The f_k, as rows."""
        if self._loads is None:
            rows = []
            for row in np.eye(len(self.factors or [None])):
                if self._selector is not None:
                    self._selector.value = row
                rows.append(self._assemble(self._compiled))
            self._loads = np.array(rows)
        return self._loads

    @cached_property
    def _guard(self) -> Guard | None:
        if self._selector is None or not self.factors_agree():
            return None
        fields = Fields(self._V).indices
        return Guard(self._comm, self.loads(), fields, self._tolerance, self._multiplied_out)

    @cached_property
    def _written(self) -> fem.Form:
        """Most sources that separate never need this, so it is compiled on demand."""
        return self._compiled if self._selector is None else self._compile(self._form)

    def _written_at(self, time: float) -> np.ndarray:
        with restored(self._time):
            self._time[...] = time
            return self._assemble(self._written)

    def _assemble(self, form: fem.Form) -> np.ndarray:
        self._tally.vector_assemblies += 1
        with self._tally.timing("assembly"):
            return assemble_owned(form, self._work).copy()
