"""What a probe measures: a function at points, or a functional. Both also give their transpose."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from l1dolfinx.compat import expand_derivatives, geometry_dofmap
from l1dolfinx.forms.dependence import is_affine
from l1dolfinx.forms.inputs import is_part
from l1dolfinx.runtime.owned import ghosted_vector, owned_sum
from l1dolfinx.space.evaluation import evaluation_matrix, value_shape
from l1dolfinx.space.location import as_points, locate


class Sensor(ABC):
    """A map from the present state of some functions and constants to an array.

    Attributes:
        mesh: Where it measures.
        shape: The shape of one record.
        functions: The functions that it reads, views such as `u.sub(0)` as they were given.
        constants: The constants that it reads.
        form: The functional, if it is one.
        points: The points with three coordinates each, if it has any.
    """

    mesh: Any
    shape: tuple[int, ...]
    functions: list[fem.Function]
    constants: list[fem.Constant]
    form: ufl.Form | None = None
    points: np.ndarray | None = None

    @abstractmethod
    def evaluate(self) -> np.ndarray:
        """The present values, on every rank. It is collective."""

    def reads(self, w: fem.Function) -> bool:
        """Whether the values depend on `w`, directly or through a view."""
        return bool(self._views([w]))

    def is_affine(self, functions: Collection[fem.Function]) -> bool:
        """Whether the values are affine in these functions jointly."""
        return self.form is None or is_affine(expand_derivatives(self.form), self._views(functions))

    def transpose(self, weights: ArrayLike, w: fem.Function) -> np.ndarray:
        """The derivative of `sum(weights * values)` by the owned dofs of `w`, collectively."""
        vector = ghosted_vector(w.function_space)
        for view in self._views([w]):
            self._add_transpose(np.broadcast_to(weights, self.shape), view, vector.array)
        return owned_sum(vector).copy()

    @abstractmethod
    def _add_transpose(self, weights: np.ndarray, view: fem.Function, total: np.ndarray) -> None:
        """Add this rank's share of the derivative by one of `functions`."""

    def _views(self, functions: Collection[fem.Function]) -> list[fem.Function]:
        return [own for own in self.functions if any(is_part(own, w) for w in functions)]


class PointSensor(Sensor):
    """A function at points that stay where they are, even if the mesh moves."""

    points: np.ndarray

    def __init__(self, u: fem.Function, points: ArrayLike) -> None:
        self.mesh, self.functions, self.constants = u.function_space.mesh, [u], []
        self.points = as_points(self.mesh, points)
        self.shape = (len(self.points), *value_shape(u.function_space))
        self._comm, self._coordinates, self._array = self.mesh.comm, self.mesh.geometry.x, u.x.array
        self._find("lie outside the mesh")

    def evaluate(self) -> np.ndarray:
        # One message carries the values and the news that a cell has moved.
        message = np.zeros(self._size + 1, dtype=np.result_type(self._array, np.float64))
        message[self._rows], message[-1] = self._matrix @ self._array, self._has_moved()
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, message)
        if message[-1]:
            self._find()
            return self.evaluate()
        return message[:-1].reshape(self.shape)

    def _add_transpose(self, weights: np.ndarray, view: fem.Function, total: np.ndarray) -> None:
        if self._comm.allreduce(self._has_moved()):
            self._find()
        total += self._matrix.T @ weights.ravel()[self._rows]

    def _has_moved(self) -> bool:
        return bool(self._coordinates[self._nodes].tobytes() != self._placed)

    def _find(self, outside: str = "of a probe lie outside the mesh since it moved") -> None:
        found = locate(self.mesh, self.points, outside)
        self._matrix = evaluation_matrix(self.functions[0].function_space, found.cells, found.X)
        self._size = int(np.prod(self.shape))
        self._rows = np.arange(self._size).reshape(self.shape)[found.indices].ravel()
        # While these nodes stay put, the points are in their cells whatever the others do.
        self._nodes = np.unique(geometry_dofmap(self.mesh)[found.cells])
        self._placed = self._coordinates[self._nodes].tobytes()


class FormSensor(Sensor):
    """A UFL functional."""

    form: ufl.Form

    def __init__(self, form: ufl.Form) -> None:
        if form.empty():
            raise ValueError("the probe's form is empty: UFL has simplified its integrand to 0")
        if arguments := form.arguments():
            raise ValueError(
                "a probe's form must be a functional, such as u * dx, but this one has "
                f"{len(arguments)} test or trial function(s); put a fem.Function in their place"
            )
        self.form, self.shape = form, ()
        self.functions, self.constants = list(form.coefficients()), list(form.constants())
        domains = {integral.ufl_domain() for integral in form.integrals()}
        domains |= {function.function_space.mesh.ufl_domain() for function in self.functions}
        if len(domains) > 1:
            raise ValueError(
                f"a probe's form must live on one mesh, but this one uses {len(domains)}; "
                "interpolate its functions onto the mesh that it integrates over"
            )
        self.mesh = domains.pop().ufl_cargo()
        self._comm, self._compiled = self.mesh.comm, fem.form(form)
        self._derivatives: dict[fem.Function, Any] = {}

    def evaluate(self) -> np.ndarray:
        total = np.array(fem.assemble_scalar(self._compiled))
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def _add_transpose(self, weights: np.ndarray, view: fem.Function, total: np.ndarray) -> None:
        if view not in self._derivatives:
            test = ufl.TestFunction(view.function_space)
            derivative = expand_derivatives(ufl.derivative(self.form, view, test))
            self._derivatives[view] = fem.form(derivative) if derivative.arguments() else None
        if (compiled := self._derivatives[view]) is not None:
            share = np.zeros_like(total)
            fem.assemble_vector(share, compiled)
            total += weights * share
