"""What a scheme must say about itself for a history to serve it."""

from abc import ABC, abstractmethod

import numpy as np


class Scheme(ABC):
    r"""The weights of :math:`D u(t_n) \approx \sum_{j=1}^n w_{nj} (u^j - u^{j-1})`.

    Weighting increments, not values, keeps every weight positive and free of cancellation.

    Attributes:
        echo: The share of a jump in the latest value that the next step's sum must take in, in
            units of `leading`, so that the jump does not pass for a trend.
    """

    echo = 0.0

    @abstractmethod
    def weights(self, gap: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The weights of increments over `step` that ended `gap` ago. The arrays broadcast."""

    @abstractmethod
    def intake(self, exponent: np.ndarray) -> np.ndarray:
        r"""The share of an increment that enters a mode, given the mode's rate times the step.

        If the kernel is :math:`\sum_k c_k e^{-\lambda_k t}`, then
        :math:`w_{nj} = \sum_k c_k\,\mathrm{intake}(\lambda_k \tau_j) e^{-\lambda_k (t_n - t_j)}`.
        """

    def window(self, tolerance: float) -> int:
        """How many of the latest increments a compressed history keeps exactly."""
        # Each further one costs a vector and saves less than one mode.
        return 4
