"""Functions of one coordinate as polynomials on halved cells, refined wherever they are rough."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from l1dolfinx.verification.box import legendre

Sampler = Callable[[np.ndarray], np.ndarray]
"""Maps n coordinates to the values of m functions: shape (n, m), or (n,) for just one."""

_EPSILON = float(np.finfo(float).eps)
_SEARCH_LEVEL = 10
_MOST_CELLS = 100_000
_TEST_POINTS = 0.5 - 1.5 * np.cos(np.linspace(0, np.pi, legendre.SIZE + 4))


class TooRoughError(ValueError):
    """The data has more detail than can be resolved."""


@dataclass(frozen=True)
class Profile:
    """Some functions on an interval, scaled to [0, 1].

    Level p has cells of width `2^-p`. A cell is left whole only if the functions are polynomials
    across it and both its neighbours. Every heat flow from them is then a polynomial on it too.

    Attributes:
        cells: For each level, the sorted indices of the cells that exist.
        coefficients: For each level, the L2 projections, of shape (cells, SIZE, functions).
        doubt: How much of the functions' integral is uncertain, relative to their size.
        end_doubt: The same for the first and last cell, which a Dirichlet end hardly feels.
    """

    cells: list[np.ndarray]
    coefficients: list[np.ndarray]
    doubt: float
    end_doubt: float


def resolve(sample: Sampler, interval: tuple[float, float], name: str) -> Profile:
    """Find the jumps, kinks and singularities of some functions, and expand them."""
    a, b = interval
    # The finest cells span some 256 floating-point numbers, enough to keep Gauss points apart.
    depth = int(np.log2((b - a) / (_EPSILON * max(abs(a), abs(b))))) - 8
    if depth < 2 * _SEARCH_LEVEL:
        raise ValueError(
            f"the interval ({a}, {b}) is too short for its distance from 0 to be resolved in "
            "double precision; shift it towards the origin"
        )
    axis = _Axis(sample, a, b, name)
    searched = np.arange(2**_SEARCH_LEVEL)
    values, _ = axis.values(_SEARCH_LEVEL, searched, legendre.gauss(legendre.SIZE)[0])
    size = float(np.abs(values).mean(axis=(0, 1)).max()) or 1.0

    # Coarse levels sample too thinly to be trusted, so the search starts on a fine one.
    split = [np.empty(0, dtype=np.int64) for _ in range(depth)]
    cells, count = searched, 0
    for level in range(_SEARCH_LEVEL, depth):
        split[level] = cells[axis.is_rough(level, cells, size)]
        cells = _children(split[level])
        count += len(cells) * values.shape[-1]
        if count > _MOST_CELLS:
            raise TooRoughError(
                f"{name} is still rough in {len(split[level])} places at a scale of "
                f"{(b - a) / 2**level:.0e}; it must be smooth to double precision apart from at "
                "most a few hundred jumps and kinks"
            )
    for level in range(depth - 2, -1, -1):
        around = (split[level + 1][:, None] // 2 + np.arange(-1, 2)).ravel()
        split[level] = np.union1d(split[level], np.clip(around, 0, 2**level - 1))
    tree = [np.zeros(1, dtype=np.int64), *map(_children, split)]

    coefficients = [axis.expand(level, cells) for level, cells in enumerate(tree)]
    end_doubt = _sum_singular_ends(coefficients, size, name)
    # Only Gauss's rule says where a jump lies within one of the finest cells.
    doubt = np.abs(coefficients[-1][1:-1, -4:]).max(axis=(1, 2)).sum() / 2**depth
    left, right = legendre.halves()
    for level in range(depth - 1, -1, -1):
        finer = coefficients[level + 1]
        parents = np.searchsorted(tree[level], split[level])
        coefficients[level][parents] = (left.T @ finer[::2] + right.T @ finer[1::2]) / 2
    return Profile(tree, coefficients, float(doubt) / size, end_doubt / size)


def _children(cells: np.ndarray) -> np.ndarray:
    return (2 * cells[:, None] + np.arange(2)).ravel()


@dataclass(frozen=True)
class _Axis:
    sample: Sampler
    a: float
    b: float
    name: str

    def values(
        self, level: int, cells: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values at `points` of each cell, and where rounding really put those points."""
        width = (self.b - self.a) / 2**level
        # Measuring from the nearer end keeps the distance to a singularity there exact.
        upper = (2 * cells >= 2**level)[:, None]
        end = np.where(upper, self.b, self.a)
        offset = cells[:, None] - upper * 2**level
        x = np.clip(
            end + (offset + points) * width,
            np.nextafter(self.a, self.b),
            np.nextafter(self.b, self.a),
        )
        values = np.array(self.sample(x.ravel())).reshape(*x.shape, -1)
        bad = ~np.isfinite(values).all(axis=-1)
        if bad.any():
            # One point, such as the 0/0 of sin(x)/x, does not change the solution.
            values[bad] = self.sample(np.nextafter(x[bad], self.b)).reshape(-1, values.shape[-1])
            bad = ~np.isfinite(values).all(axis=-1)
        if bad.any():
            raise ValueError(
                f"{self.name} is NaN or infinite around the coordinate {x[bad][0]:.6g}; "
                "it must be finite inside the box"
            )
        return values, (x - end) / width - offset

    def is_rough(self, level: int, cells: np.ndarray, size: float) -> np.ndarray:
        """Whether one polynomial fails to fit each cell together with its neighbours."""
        # The boundary condition makes a layer at each end, however smooth the data.
        rough = (cells < 2) | (cells >= 2**level - 2)
        inner = cells[~rough]
        if len(inner):
            values, _ = self.values(level, inner, _TEST_POINTS)
            chebyshev = fft.dct(values, type=1, axis=1) / (len(_TEST_POINTS) - 1)
            tail = np.abs(chebyshev[:, legendre.SIZE :]).max(axis=1)
            width = (self.b - self.a) / 2**level
            rounding = _EPSILON * (np.abs(self.a + inner * width) + abs(self.a)) / width
            allowed = 1e-12 * np.maximum(size, np.abs(values).max(axis=1))
            allowed += 2 * rounding[:, None] * np.ptp(values, axis=1)
            rough[~rough] = (tail > allowed).any(axis=1)
        return np.asarray(rough)

    def expand(self, level: int, cells: np.ndarray) -> np.ndarray:
        """The coefficients of the interpolant on each cell."""
        values, points = self.values(level, cells, legendre.gauss(legendre.SIZE)[0])
        return np.linalg.solve(legendre.basis(points), values)


def _sum_singular_ends(coefficients: list[np.ndarray], size: float, name: str) -> float:
    """Correct the mean of the two end cells in place, and return the integral left in doubt.

    Next to a singularity like `x^-0.9`, even the finest cell holds a good share of the integral.
    The integrals over the second cell of successive levels form a geometric series, whose rest
    is that share.
    """
    doubt, width = 0.0, 0.5 ** (len(coefficients) - 1)
    for end, second in ((0, 1), (-1, -2)):
        means = np.array([level[second, 0] for level in coefficients[-3:]])
        for function, (coarse, middle, fine) in enumerate(means.T):
            if not (abs(fine) > 1.001 * abs(middle) > 1.002 * abs(coarse) > 1e-3 * size):
                continue
            ratio, previous = fine / (2 * middle), middle / (2 * coarse)
            if max(ratio, previous) > 0.9999:
                raise ValueError(
                    f"{name} is not integrable: it grows like distance^"
                    f"{-np.log2(2 * max(ratio, previous)):.3g} at its "
                    f"{'lower' if end == 0 else 'upper'} end, and the power must be above -1"
                )
            mean = fine * ratio / (1 - ratio)
            coefficients[-1][end, 0, function] = mean
            # A logarithmic factor makes the ratio drift, and the drift adds up along the series.
            drift = abs(mean - fine * previous / (1 - previous)) / (1 - ratio)
            doubt = max(doubt, float(drift * width))
    return doubt
