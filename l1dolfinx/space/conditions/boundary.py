"""Dirichlet conditions as a list of owned unknowns and their present values."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from ufl import classes

from l1dolfinx.forms.inputs import array_of, is_part
from l1dolfinx.forms.separation import ONE
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.owned import ghosted_vector, owned_size, owned_sum
from l1dolfinx.space.conditions.boundary_derivative import Derivative, copied_entries
from l1dolfinx.space.conditions.boundary_signal import Signal
from l1dolfinx.space.conditions.dirichlet import Dirichlet

Condition: TypeAlias = fem.DirichletBC | Dirichlet


class Boundary:
    """The Dirichlet conditions on a space. Where two overlap, the later one holds.

    Only `bind`, `separate`, `holds` and `pull_back` are collective. Every rank must list the same
    results of `dirichletbc`, but may leave out a `fem.DirichletBC` of which it has no dofs.

    Attributes:
        dofs: The owned unknowns that are fixed, in order.
        expressions: The UFL values of the conditions from `dirichletbc`.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: Iterable[Condition] | None) -> None:
        self.bcs = [bcs] if isinstance(bcs, Condition) else list(bcs or ())
        self._comm, index_map = V.mesh.comm, V.dofmap.index_map
        self._work = np.empty((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
        self._entries = [_checked_entries(bc, V) for bc in self.bcs]
        # For each entry of the array, the condition that holds there.
        rulers = np.full(self._work.size, -1)
        for k, entries in enumerate(self._entries):
            rulers[entries] = k
        rulers[owned_size(V) :] = -1
        self.dofs = np.flatnonzero(rulers >= 0).astype(np.int32)
        self._holds = [rulers[entries] == k for k, entries in enumerate(self._entries)]
        self.expressions = [bc.value for bc in self.bcs if isinstance(bc, Dirichlet)]
        self._t: fem.Constant | None = None
        self._signals: dict[Dirichlet, Signal] = {}
        self._derivatives: dict[tuple[Dirichlet, Any], Derivative] = {}

    def bind(self, t: fem.Constant | None, tolerance: float = 1e-10) -> None:
        """Name the time, so that `values` need not interpolate while nothing else changes."""
        self._t = t
        self._signals = {
            bc: Signal(bc, t, tolerance) for bc in self.bcs if isinstance(bc, Dirichlet)
        }

    def follows(self, t: fem.Constant | None) -> bool:
        """Whether a condition that this rank lists reads the constant `t`."""
        return t is not None and any(_reads(bc, t) for bc in self.bcs)

    def holds(self, control: fem.Constant | fem.Function) -> bool:
        """Whether a condition on any rank reads this constant or function, or a view of it."""
        return any_rank(self._comm, [any(_reads(bc, control) for bc in self.bcs)])[0]

    def data(self, skip: fem.Constant | None = None) -> list[np.ndarray]:
        """Views of the values of all constants and functions that the conditions read."""
        items = [item for bc in self.bcs for item in _data(bc)]
        return [array_of(item) for item in items if skip is None or not is_part(item, skip)]

    def values(self) -> np.ndarray:
        """The values that the conditions prescribe now, in the order of `dofs`."""
        for bc in self.bcs:
            if isinstance(bc, Dirichlet):
                signal = self._signals.get(bc)
                self._work[bc.dofs] = signal.values() if signal else bc.evaluate()
            else:
                bc.set(self._work)
        return self._work[self.dofs]

    def separate(
        self, t: fem.Constant | None, times: np.ndarray
    ) -> tuple[list[classes.Expr], np.ndarray] | None:
        """Factors g_k, with `ONE` first, and rows such that `values` is the sum of g_k(t) rows[k].

        None if there is no such sum, or if it cancels or overflows at one of the `times`.
        """
        if t is not self._t or not self._signals:
            self.bind(t)
        separated = {bc: signal.separate(times) for bc, signal in self._signals.items()}
        if any(terms is None for terms in separated.values()):
            return None
        copies = [t is not None and bc not in separated and _reads(bc, t) for bc in self.bcs]
        factors = [ONE, t] if any_rank(self._comm, [any(copies)])[0] else [ONE]
        factors += [factor for terms in separated.values() for factor in terms or ()]
        rows = {factor: np.zeros(self.dofs.size) for factor in factors}
        for k, bc in enumerate(self.bcs):
            entries, holds = self._entries[k], self._holds[k]
            if isinstance(bc, Dirichlet):
                terms = separated[bc] or {}
            else:
                bc.set(self._work)
                terms = {t: np.ones(entries.size)} if copies[k] else {ONE: self._work[entries]}
            for factor, row in terms.items():
                rows[factor][np.searchsorted(self.dofs, entries[holds])] = row[holds]
        return list(rows), np.array(list(rows.values()))

    def pull_back(self, weights: np.ndarray, control: fem.Constant | fem.Function) -> np.ndarray:
        """The derivative of `weights @ values()`, summed over the ranks, at the present data.

        It has the shape of a constant `control`, or an entry for each owned dof of a function.
        """
        total = np.zeros(array_of(control).size)
        self._work[self.dofs] = weights
        shares = [
            np.where(holds, self._work[entries], 0.0)
            for entries, holds in zip(self._entries, self._holds, strict=True)
        ]
        for bc, share in zip(self.bcs, shares, strict=True):
            if not _reads(bc, control):
                continue
            if isinstance(bc, Dirichlet):
                if (bc, control) not in self._derivatives:
                    self._derivatives[bc, control] = Derivative(bc, control)
                self._derivatives[bc, control].add_to(total, share)
            else:
                np.add.at(total, copied_entries(bc, self._work), share)
        if isinstance(control, fem.Constant):
            return np.asarray(self._comm.allreduce(total)).reshape(control.ufl_shape)
        vector = ghosted_vector(control.function_space)
        vector.array[:] = total
        return owned_sum(vector).copy()


def _checked_entries(bc: Any, V: fem.FunctionSpace) -> np.ndarray:
    """The entries of a function's array that a condition sets."""
    if isinstance(bc, Dirichlet):
        space, entries = bc.function_space._cpp_object, bc.dofs
    elif isinstance(bc, fem.DirichletBC):
        space, entries = bc._cpp_object.function_space, bc.dof_indices()[0]
    else:
        raise TypeError(
            "bcs must hold results of fem.dirichletbc or l1dolfinx.dirichletbc, not "
            f"{type(bc).__name__}"
        )
    if not V._cpp_object.contains(space):
        raise ValueError(
            "a boundary condition in bcs belongs to another function space; "
            "build it on the space of the unknown, or on a sub-space of it"
        )
    return entries


def _data(bc: Condition) -> list[Any]:
    return [*bc.constants, *bc.functions] if isinstance(bc, Dirichlet) else [bc._cpp_object.value]


def _reads(bc: Condition, control: fem.Constant | fem.Function) -> bool:
    return any(is_part(item, control) for item in _data(bc))
