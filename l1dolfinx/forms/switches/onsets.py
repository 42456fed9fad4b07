"""The switching times of conditions that mix the time with space, such as an onset per zone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from l1dolfinx.forms.factors import OPERATORS, Kinds
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.forms.switches.events import time_events, without_tensors
from l1dolfinx.runtime.collective import together
from l1dolfinx.space.pointwise import Sampler

_MOST_PLACES = 32
_LOGIC = (classes.AndCondition, classes.OrCondition, classes.NotCondition)


class Onsets:
    """Reads each such condition at the middles of cells where its parts in space differ.

    Attributes:
        parts: Those parts, for all conditions.
    """

    def __init__(self, expressions: Iterable[Any], t: Any, u: fem.Function) -> None:
        self._t, self._u, self._kinds, self._mesh = t, u, Kinds(t), u.function_space.mesh
        self._conditions: list[tuple[list[Any], list[Any], Sampler]] = []
        nodes = (n for e in expressions if self._kinds.timed(e) for n in unique_post_traversal(e))
        for node in dict.fromkeys(n for n in nodes if isinstance(n, classes.Conditional)):
            relations = list(self._relations(node.ufl_operands[0]))
            parts = list(dict.fromkeys(p for item in relations for p in self._parts(item)))
            if parts and all(map(self._is_known, parts)) and (mesh := self._mesh_of(parts)):
                middle = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
                sampler = Sampler(ufl.as_vector(parts), mesh, middle.mean(axis=0)[None])
                self._conditions.append((relations, parts, sampler))
        self.parts = [part for _, parts, _ in self._conditions for part in parts]

    def find(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jumps, if there are few, and times inside the pulses of some places. Collective."""
        jumps, marks = [np.empty(0)], [np.empty(0)]
        for relations, parts, sampler in self._conditions:
            local = _some(sampler()[:, 0], 4 * _MOST_PLACES)
            places = np.unique(np.concatenate(self._mesh.comm.allgather(local)), axis=0)
            with together(self._mesh.comm):
                for place in _some(places, _MOST_PLACES):
                    values = dict(zip(parts, place.tolist(), strict=True))
                    bound = [self._bind(item, values) for item in relations]
                    found = time_events(bound, self._t, times).jumps
                    marks.append((found[1:] + found[:-1]) / 2)
                    jumps += [found] * (len(places) <= _MOST_PLACES)
        return np.concatenate(jumps), np.concatenate(marks)

    def _relations(self, condition: Any) -> Iterator[Any]:
        if isinstance(condition, _LOGIC):
            for operand in condition.ufl_operands:
                yield from self._relations(operand)
        elif self._kinds.timed(condition):
            yield condition._ufl_expr_reconstruct_(*map(without_tensors, condition.ufl_operands))

    def _parts(self, node: Any) -> Iterator[Any]:
        """The largest parts without t, and whatever cannot be taken apart."""
        if self._kinds.plain(node):
            return
        if self._kinds.timed(node) and type(node) in OPERATORS:
            for operand in node.ufl_operands:
                yield from self._parts(operand)
        else:
            yield node

    def _mesh_of(self, parts: list[Any]) -> Any:
        """The one mesh that they live on, which may be a submesh, or None if there are several."""
        items = [item for part in parts for item in traverse_unique_terminals(part)]
        meshes = {item.function_space.mesh for item in items if isinstance(item, fem.Function)}
        if not meshes or any(isinstance(item, classes.GeometricQuantity) for item in items):
            meshes.add(self._mesh)
        return meshes.pop() if len(meshes) == 1 else None

    def _is_known(self, part: Any) -> bool:
        """Whether this is a number at each point of a cell, whatever the time and the solution."""
        if self._kinds.timed(part) or isinstance(part, classes.Condition) or part.ufl_free_indices:
            return False
        for item in traverse_unique_terminals(part):
            if isinstance(item, fem.Function):
                if item is self._u or isinstance(item, Placeholder):
                    return False
                if item.ufl_element().is_quadrature:
                    return False
            elif isinstance(item, classes.GeometricFacetQuantity | classes.Argument):
                return False
        return not any(isinstance(n, classes.Restricted) for n in unique_post_traversal(part))

    def _bind(self, node: Any, values: dict[Any, float]) -> Any:
        if self._kinds.plain(node):
            return node
        if node in values:
            return ufl.as_ufl(values[node])
        return node._ufl_expr_reconstruct_(*(self._bind(n, values) for n in node.ufl_operands))


def _some(rows: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the distinct finite rows, from the least to the greatest."""
    rows = np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)]
