"""The public history-sum manager, for people who own their time loop."""

import numpy as np
from numpy.typing import ArrayLike

from l1dolfinx.errors import number_between, real_number
from l1dolfinx.kernels.kernel import Kernel
from l1dolfinx.kernels.parameters import is_adjustable, present
from l1dolfinx.runtime.interrupts import uninterrupted
from l1dolfinx.runtime.machine import ranks_on_node, share_cores, threads_for
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.grid import TimeGrid, require_grid
from l1dolfinx.temporal.memory import require_room
from l1dolfinx.temporal.operation import Operation


class L1History:
    """The past of an array, and its L1 history sum.

    On the coming step, the Caputo derivative of the new value `u` is
    `history.leading * u - history.sum()`, and `history.append(u)` closes the step. Entries never
    mix, so under MPI each rank passes its own part and nothing is communicated. That includes
    errors: they are raised only on the rank that has the bad value.

    Args:
        alpha: The order, 0 < alpha <= 1, or a kernel from `l1dolfinx.kernels` in its place. The
            history keeps the values that any constants in either have now.
        initial: The value at time 0, of any shape. It is copied.
        grid: The time grid.
        kernel: The kernel by name, as for `caputo`, with `alpha` left out or None.
        memory: "full", "compressed", or "auto" for the cheaper of the two.
        tolerance: The relative error allowed in the weights of a compressed history.
    """

    def __init__(
        self,
        alpha: float | Kernel | None = None,
        initial: ArrayLike | None = None,
        grid: TimeGrid | None = None,
        *,
        kernel: Kernel | None = None,
        memory: str = "auto",
        tolerance: float = 1e-10,
    ) -> None:
        operation = _operation(alpha, kernel)
        self._grid = require_grid(grid)
        values = _real_array("initial", initial)
        tolerance = number_between("tolerance", tolerance, 0, 1)
        self._recipe = Discretization.choose("l1", self._grid, [operation], memory, tolerance)
        require_room(self.vectors_held, self.memory == "full", values.size * ranks_on_node())
        share_cores(ranks_on_node())
        self._shape, self._index = values.shape, 0
        (self._history,) = self._recipe.start([values.ravel()])

    @property
    def index(self) -> int:
        """The number of steps closed so far."""
        return self._index

    @property
    def memory(self) -> str:
        """The kind of memory in use: "full" or "compressed"."""
        return self._recipe.memory

    @property
    def vectors_held(self) -> int:
        """The peak storage, scratch included, in arrays the size of `initial`."""
        return self._recipe.vectors

    @property
    def leading(self) -> float:
        """The factor of the new value in the derivative on the coming step."""
        self._require_step()
        return float(self._history.leading)

    def sum(self) -> np.ndarray:
        """What the past subtracts from the derivative on the coming step, as a new array."""
        self._require_step()
        with threads_for(self._history.latest.size), uninterrupted():
            return self._history.sum().reshape(self._shape).copy()

    def append(self, values: ArrayLike) -> None:
        """Close the coming step with a copy of `values`. An error leaves the history as it was."""
        self._require_step()
        array = _real_array(f"the value for step {self.index + 1}", values)
        if array.shape != self._shape:
            raise ValueError(f"values has shape {array.shape}, but initial had shape {self._shape}")
        with threads_for(array.size), uninterrupted():
            self._history.append(array.ravel())
            self._index += 1

    def _require_step(self) -> None:
        if self.index == self._grid.steps:
            raise RuntimeError(f"all {self.index} steps of the grid are done; use a longer grid")


def _operation(alpha: object, kernel: object) -> Operation:
    if (alpha is None) == (kernel is None):
        raise TypeError("L1History needs either alpha or kernel, and not both")
    if isinstance(given := kernel if alpha is None else alpha, Kernel):
        return Operation("caputo", given.at(given.values()))
    if alpha is None:
        raise TypeError(f"kernel must come from l1dolfinx.kernels, not {type(kernel).__name__}")
    if is_adjustable(alpha) and (values := present(alpha)).size == 1:
        alpha = values.item()
    if not 0 < (order := real_number("alpha", alpha)) <= 1:
        raise ValueError(
            f"alpha must satisfy 0 < alpha <= 1, but is {order}; "
            "FractionalProblem takes orders between 1 and 2"
        )
    return Operation.caputo(order)


def _real_array(name: str, values: ArrayLike | None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be an array of real numbers, such as u.x.array, "
            f"not {type(values).__name__} of {array.dtype}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite: it holds NaN or infinity")
    return array.astype(np.float64, copy=False)
