"""What a scheme must say about itself for a history to serve it."""

from abc import ABC, abstractmethod

import numpy as np

from l1dolfinx.temporal.grid import TimeGrid


class Kernel(ABC):
    r"""The weights of :math:`D^\alpha u(t_n) \approx \sum_{j=1}^n w_{nj} (u^j - u^{j-1})`.

    Weighting increments, not values, keeps every weight positive and free of cancellation.
    """

    def __init__(self, alpha: float, grid: TimeGrid) -> None:
        self.alpha = alpha
        self.grid = grid

    @abstractmethod
    def weights(self, n: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The weights for index arrays that broadcast together, with 1 <= j <= n."""

    @abstractmethod
    def intake(self, exponent: np.ndarray) -> np.ndarray:
        r"""The share of an increment that enters a mode, given the mode's rate times the step.

        If :math:`t^{-\alpha}/\Gamma(1-\alpha) = \sum_k c_k e^{-\lambda_k t}`, then
        :math:`w_{nj} = \sum_k c_k\,\mathrm{intake}(\lambda_k \tau_j) e^{-\lambda_k (t_n - t_j)}`.
        """

    def window(self, tolerance: float) -> int:
        """How many of the latest increments a compressed history keeps exactly."""
        # Each further one costs a vector and saves less than one mode.
        return 1 if self.alpha == 1 else 4
