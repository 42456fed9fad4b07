"""The Riemann-Liouville derivative in one dimension, as a matrix-free PETSc matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from l1dolfinx.compat import geometry_dofmap
from l1dolfinx.errors import number_between, one_of, real_number
from l1dolfinx.operators import toeplitz
from l1dolfinx.operators.fractional_stiffness import POINTS, energy_load, stiffness_diagonals
from l1dolfinx.operators.matrix import Action, FractionalOperator
from l1dolfinx.runtime.collective import any_rank, require_agreement, require_finite, together
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.runtime.petsc import pin_communicator
from l1dolfinx.space.sampling import as_expression, call, is_callable


def riemann_liouville(
    V: fem.FunctionSpace,
    beta: float,
    *,
    side: str = "left",
    weights: Sequence[float] = (0.5, 0.5),
) -> Any:
    """The matrix of minus the Riemann-Liouville derivative, for `FractionalProblem(operator=...)`.

    It stores O(M) numbers for M cells, and a product costs O(M log M). The rows and columns of the
    two end points are zero. `matrix.scale(c)` multiplies it by a diffusion coefficient, and such
    matrices of any orders and sides can be added.

    Args:
        V: Scalar P1 on a uniform mesh of an interval, to be used with zero Dirichlet ends.
        beta: The order, 1 < beta < 2.
        side: "left" integrates from the left end up to x, and "right" from x to the right end.
            "both" is their weighted sum.
        weights: With "both", the factors of the left and the right derivative.

    Returns:
        A `PETSc.Mat`, which the caller destroys.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a fem.FunctionSpace, not {type(V).__name__}")
    with together(V.mesh.comm):
        beta = number_between("beta", beta, 1, 2)
        left, right = _shares(one_of("side", side, ("left", "right", "both")), weights)
        _require_linear_elements(V)
    require_agreement(V.mesh.comm, beta=beta, side=side, weights=(left, right))
    pin_communicator(V.mesh)
    return RiemannLiouville(V, {(beta, 1): left, (beta, -1): right}).as_matrix()


class RiemannLiouville(FractionalOperator):
    """Each term is an order and a direction: 1 for the left derivative, and -1 for the right.

    Nodes are numbered from left to right, and reversing them turns one side into the other. Every
    rank gathers the vector and does the whole FFT, so all get the same digits.
    """

    name = "riemann_liouville"

    def __init__(self, V: fem.FunctionSpace, terms: dict[tuple[float, int], float]) -> None:
        super().__init__(V, terms)
        self._comm = V.mesh.comm
        self._counts = self._comm.allgather(owned_size(V))
        self._cells, self._moves = sum(self._counts) - 1, 0
        self._built_for: object = None
        self._place()

    @property
    def method(self) -> str:
        return "a Toeplitz inverse"

    def apply(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._build()
        order = -1 if transpose else 1
        return self._on_interior(lambda z: self._product(z[::order])[::order], x)

    def state(self) -> object:
        if any_rank(self._comm, [not np.array_equal(self._placed, self.V.mesh.geometry.x)])[0]:
            self._place()
        return dict(self.terms), self._moves

    def transposed_terms(self) -> dict[Any, float]:
        return {(beta, -direction): weight for (beta, direction), weight in self.terms.items()}

    def getDiagonal(self, matrix: Any, diagonal: Any) -> None:
        """The main diagonal."""
        self._build()
        diagonal.array_w[:] = self._band[self._band.size // 2] * ~self._is_end()

    def require_boundary(self, dofs: np.ndarray, values: np.ndarray) -> None:
        ends = np.flatnonzero(self._is_end())
        if any_rank(self._comm, [not np.array_equal(dofs, ends) or bool(values.any())])[0]:
            raise ValueError(
                "riemann_liouville needs zero Dirichlet conditions at both ends of the interval "
                "and nowhere else; pass exactly those in bcs"
            )

    def preconditioner(
        self, sparse: Any, transpose: bool = False, symmetric: bool = False
    ) -> Action:
        """From three diagonals of `sparse`. It is exact for one side and constant coefficients."""
        self._build()
        starts, columns, values = sparse.getValuesCSR()
        i, j = np.repeat(self._nodes, np.diff(starts)), self._all_nodes[columns]
        i, j = (j, i) if transpose else (i, j)
        inside = (np.minimum(i, j) > 0) & (np.maximum(i, j) < self._cells) & (abs(i - j) <= 1)
        rows = np.zeros((self._cells - 1, 3))
        rows[i[inside] - 1, (i - j + 1)[inside]] = values[inside]
        band = self._band[::-1] if transpose else self._band
        inverse = toeplitz.inverse_with_rows(band, self._comm.allreduce(rows), symmetric)
        return lambda residual: self._on_interior(inverse, residual)

    def ritz_projection(self, expression: Any) -> fem.Function:
        """The function with the same energy products as `expression`, which is zero at the ends."""
        self._build()
        # The projection is the same for any multiple of the operator.
        sign = math.copysign(1, sum(self.terms.values()))
        if min(sign * weight for weight in self.terms.values()) < 0 or not self._band.any():
            raise ValueError(
                "operator is zero, or a difference of derivatives, so it defines no energy; "
                "project with a sum whose weights are positive"
            )
        samples, load = self._sample(expression), np.zeros(self._cells - 1)
        for (beta, order), weight in self.terms.items():
            unit = energy_load(beta, samples[::order, ::order])[::order]
            load += weight * self._step ** (1 - beta) * unit
        result = fem.Function(self.V)
        interior = toeplitz.solve(sign * self._band, sign * load)
        result.x.array[: self._nodes.size] = np.pad(interior, 1)[self._nodes]
        result.x.scatter_forward()
        return result

    def _place(self) -> None:
        """Number the nodes where they are now."""
        local_x = self.V.tabulate_dof_coordinates()[: owned_size(self.V), 0]
        x = self._allgather(local_x)
        self._require_uniform(x)
        self._origin, self._step = x.min(), np.ptp(x) / self._cells
        self._all_nodes, self._nodes = self._number(x), self._number(local_x)
        self._placed, self._moves = self.V.mesh.geometry.x.copy(), self._moves + 1

    def _build(self) -> None:
        if self._built_for == (state := self.state()):
            return
        # The inverse needs enough diagonals to show the symbol, however small the matrix.
        count = max(self._cells, 64)
        self._band = np.zeros(2 * count - 3)
        for (beta, order), weight in self.terms.items():
            diagonals = weight * self._step ** (1 - beta) * stiffness_diagonals(beta, count)
            self._band[::order][-count:] += diagonals
        self._product = toeplitz.Convolution(self._band, count - 2, self._cells - 1)
        self._built_for = state

    def _sample(self, expression: Any) -> np.ndarray:
        """The data at the Gauss points of every cell, in the operator's numbering."""
        mesh = self.V.mesh
        cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
        ends = mesh.geometry.x[geometry_dofmap(mesh)[cells], 0]
        if is_callable(expression):
            x = np.zeros((3, cells.size * POINTS.size))
            x[0] = (ends @ np.array([1 - POINTS, POINTS])).ravel()
            with together(self._comm):
                values = call(expression, x, 1)
        else:
            ufl_expression = as_expression(expression, self.V)
            compiled = fem.Expression(ufl_expression, POINTS[:, None], comm=self._comm)
            values = compiled.eval(mesh, cells)
            require_finite(self._comm, "the data to project", values)
        values, nodes = values.reshape(-1, POINTS.size), self._number(ends)
        samples = np.zeros((self._cells, POINTS.size))
        samples[nodes.min(axis=1)] = np.where(nodes[:, :1] < nodes[:, 1:], values, values[:, ::-1])
        return np.asarray(self._comm.allreduce(samples))

    def _on_interior(self, action: Action, x: np.ndarray) -> np.ndarray:
        ordered = np.empty(self._cells + 1)
        ordered[self._all_nodes] = self._allgather(x)
        ordered[1:-1] = action(ordered[1:-1])
        ordered[[0, -1]] = 0
        return ordered[self._nodes]

    def _allgather(self, local: np.ndarray) -> np.ndarray:
        whole = np.empty(sum(self._counts))
        self._comm.Allgatherv(np.ascontiguousarray(local), (whole, self._counts))
        return whole

    def _number(self, x: np.ndarray) -> np.ndarray:
        return np.rint((x - self._origin) / self._step).astype(np.int64)

    def _is_end(self) -> np.ndarray:
        return (self._nodes == 0) | (self._nodes == self._cells)

    def _require_uniform(self, x: np.ndarray) -> None:
        if self._cells < 2 or self.V.mesh.topology.index_map(1).size_global != self._cells:
            raise ValueError("riemann_liouville needs one connected interval of at least two cells")
        lengths = np.diff(np.sort(x))
        # The second term is the rounding of the coordinates.
        if np.ptp(lengths) > 1e-8 * lengths.mean() + 1e-15 * np.abs(x).max():
            raise ValueError(
                f"riemann_liouville needs a uniform mesh, but cell lengths range from "
                f"{lengths.min():.10g} to {lengths.max():.10g}; use mesh.create_interval"
            )


def _shares(side: str, weights: Any) -> tuple[float, float]:
    """The factors of the left and the right derivative."""
    if not isinstance(weights, Sequence | np.ndarray) or len(weights) != 2:
        raise TypeError(f"weights must be a pair of numbers (left, right), not {weights!r}")
    left, right = (real_number("each of the weights", weight) for weight in weights)
    if side != "both":
        if (left, right) != (0.5, 0.5):
            raise ValueError(
                f'weights={weights!r} needs side="both"; for one side, use scale on the matrix'
            )
        return (1.0, 0.0) if side == "left" else (0.0, 1.0)
    if not (left >= 0 and right >= 0 and 0 < left + right < math.inf):
        raise ValueError(
            f"weights must be finite, not negative and not both zero, but are {weights!r}"
        )
    return left, right


def _require_linear_elements(V: fem.FunctionSpace) -> None:
    mesh, element = V.mesh, V.ufl_element()
    if mesh.geometry.dim != 1 or geometry_dofmap(mesh).shape[1] != 2:
        raise ValueError(
            f"riemann_liouville needs a 1D mesh of straight intervals, but this one has "
            f"{mesh.topology.cell_name()} cells in {mesh.geometry.dim}D"
        )
    if (
        element.num_sub_elements
        or V.component()
        or element.element_family != basix.ElementFamily.P
        or element.degree != 1
        or element.discontinuous
    ):
        raise ValueError(
            f'riemann_liouville needs the scalar element ("Lagrange", 1), that is P1, not {element}'
        )
