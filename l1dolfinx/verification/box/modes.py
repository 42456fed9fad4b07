"""The truncated Fourier series: the last resort, for data that does not separate."""

import numpy as np
from scipy import fft, ndimage

from l1dolfinx.verification.box.separation import Box, Field, on_grid

# By dimension: the modes along an axis, and those of the coarser series that gauges the error.
_MODES = {2: (2048, 1000), 3: (160, 81)}
_MARGIN = 16


def fourier_coefficients(field: Field, box: Box, dirichlet: bool) -> list[np.ndarray]:
    """The sine or cosine transform of `field` by the midpoint rule, on a fine and a coarse grid."""
    transforms = []
    for count in _MODES[len(box)]:
        samples = on_grid(field, [a + (b - a) * (np.arange(count) + 0.5) / count for a, b in box])
        if not np.isfinite(samples).all():
            raise ValueError("initial is NaN or infinite inside the box, where it must be finite")
        transforms.append((fft.dstn if dirichlet else fft.dctn)(samples))
    return transforms


class ModeSum:
    """The solution on the unit box at one time, as a cubic spline through the summed series.

    Args:
        coefficients: One result of `fourier_coefficients`.
        times: For each axis, the heat times on the unit interval; one for each weight.
        weights: The weights of the heat flows.
        dirichlet: Whether the boundary values are zero, or else the normal derivatives.
    """

    def __init__(
        self, coefficients: np.ndarray, times: np.ndarray, weights: np.ndarray, dirichlet: bool
    ) -> None:
        self._count = len(coefficients)
        waves = np.pi * (np.arange(self._count) + dirichlet)
        first, *middle, last = np.exp(-(waves[:, None] ** 2) * times[:, None, :])
        for factor in middle:
            first = first[..., None, :] * factor
        decay = first @ (last * weights).T
        grid = (fft.idstn if dirichlet else fft.idctn)(coefficients * decay)
        # Mirror images around the box give the spline the boundary condition.
        grid = np.pad(grid, _MARGIN, mode="symmetric")
        if dirichlet:
            for axis in range(grid.ndim):
                view = np.moveaxis(grid, axis, 0)
                view[:_MARGIN] *= -1
                view[-_MARGIN:] *= -1
        self._spline = ndimage.spline_filter(grid)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (dim, n)."""
        index = x * self._count + (_MARGIN - 0.5)
        return np.asarray(ndimage.map_coordinates(self._spline, index, prefilter=False))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient at points of shape (dim, n)."""
        step = 0.01 / self._count
        shifts = step * np.eye(len(x))[:, :, None]
        return np.array([self.values(x + s) - self.values(x - s) for s in shifts]) / (2 * step)
