"""The heat equation on [0, 1], solved for many times at once and tabulated as polynomials."""

from dataclasses import dataclass

import numpy as np

from l1dolfinx.verification.box import legendre
from l1dolfinx.verification.box.legendre import REACH, SIZE
from l1dolfinx.verification.box.profiles import Profile

_OFFSETS = np.arange(-REACH, REACH + 1)


@dataclass(frozen=True)
class Table:
    """Piecewise polynomials on [0, 1].

    Attributes:
        edges: The ends of the pieces.
        coefficients: For each piece, an array of shape (SIZE, times, functions).
    """

    edges: np.ndarray
    coefficients: list[np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at `x`, of shape (points, times, functions)."""
        pieces = np.searchsorted(self.edges[1:-1], x, side="right")
        order = np.argsort(pieces)
        pieces = pieces[order]
        left, right = self.edges[pieces], self.edges[pieces + 1]
        basis = legendre.basis((x[order] - left) / (right - left))
        shape = self.coefficients[0].shape[1:]
        values = np.empty((len(x), shape[0] * shape[1]))
        used, starts = np.unique(pieces, return_index=True)
        for piece, start, stop in zip(used, starts, [*starts[1:], len(x)], strict=True):
            matrix = self.coefficients[piece].reshape(SIZE, -1)
            values[order[start:stop]] = basis[start:stop] @ matrix
        return values.reshape(len(x), *shape)


def heat_table(
    profile: Profile,
    times: np.ndarray,
    dirichlet: bool,
    *,
    derivative: bool = False,
    weights: np.ndarray | None = None,
) -> Table:
    """Solve the heat equation with unit diffusivity from each function of `profile`.

    Each time is convolved with its Gaussian on the level whose cells are about as wide, so the
    cost depends neither on how short the time is nor on how rough the data.

    Args:
        profile: The initial data.
        times: The times, in any order.
        dirichlet: Whether the values at the ends are zero, or else the derivatives.
        derivative: Whether to tabulate the derivative in space instead of the value.
        weights: If given, only this combination of the times is kept.
    """
    # Below this width a Gaussian is the identity even on the finest cells.
    widths = np.maximum(2 * np.sqrt(times), 1e-40)
    last = len(profile.cells) - 1
    own_level = np.clip(np.floor(-np.log2(widths)), 0, last).astype(int)
    last = int(own_level.max())

    edges: list[float] = []
    pieces: list[np.ndarray] = []
    known, data = profile.cells[0], profile.coefficients[0]
    flows = _long_flows(data[0], times, dirichlet)[None]
    if derivative:
        flows = legendre.derivative() @ flows
    for level in range(1, last + 1):
        cells = profile.cells[level]
        flows = _descend(profile.cells[level - 1], flows, cells)
        wanted = np.unique(np.clip(cells[:, None] + _OFFSETS, 0, 2**level - 1))
        known, data = wanted, _descend(known, data, wanted)
        data[np.searchsorted(known, cells)] = profile.coefficients[level]

        whole = np.ones(len(cells), dtype=bool)
        if level < last:
            whole = ~np.isin(2 * cells, profile.cells[level + 1])
        # Cells that are split further need only the times that finer levels inherit.
        fresh = np.flatnonzero(own_level >= level if whole.any() else own_level == level)
        if len(fresh):
            blocks = legendre.gaussian_blocks(widths[fresh] * 2**level)
            if derivative:
                # Differentiating on finer cells than this would only magnify rounding errors.
                blocks = 2**level * legendre.derivative() @ blocks
            sources = _neighbours(level, cells, known, data, dirichlet)
            flows[:, fresh] = np.tensordot(blocks, sources, (2, 1)).transpose(2, 0, 1, 3)
        edges.extend(cells[whole] / 2**level)
        pieces.extend(_stored(flows[whole], weights))
    if last == 0:
        edges, pieces = [0.0], list(_stored(flows, weights))
    return Table(np.append(np.sort(edges), 1.0), [pieces[i] for i in np.argsort(edges)])


def _stored(flows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    if weights is not None:
        return np.tensordot(flows, weights, (1, 0))[:, :, None]
    return np.ascontiguousarray(flows.transpose(0, 2, 1, 3))


def _long_flows(data: np.ndarray, times: np.ndarray, dirichlet: bool) -> np.ndarray:
    """The Fourier series on the whole interval; ten modes suffice for times above 1/16."""
    x, weights = legendre.gauss(2 * SIZE)
    waves = np.pi * np.arange(10)
    modes = np.sqrt(2) * (np.sin if dirichlet else np.cos)(np.outer(waves, x))
    modes[0] /= np.sqrt(2)
    modes = (modes * weights) @ legendre.basis(x)
    decay = np.exp(-np.outer(times, waves**2))
    return np.asarray(modes.T @ (decay[:, :, None] * (modes @ data)))


def _descend(parents: np.ndarray, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Re-expand polynomials on `cells`, which are halves of some of `parents`."""
    inherited = coefficients[np.searchsorted(parents, cells // 2)]
    for side, matrix in enumerate(legendre.halves()):
        chosen = cells % 2 == side
        inherited[chosen] = np.moveaxis(np.tensordot(matrix, inherited[chosen], (1, -2)), 0, -2)
    return np.asarray(inherited)


def _neighbours(
    level: int, cells: np.ndarray, known: np.ndarray, data: np.ndarray, dirichlet: bool
) -> np.ndarray:
    """The stacked coefficients around each cell, with mirror images beyond the ends."""
    count = 2**level
    index = (cells[:, None] + _OFFSETS) % (2 * count)
    mirrored = index >= count
    sources = data[np.searchsorted(known, np.where(mirrored, 2 * count - 1 - index, index))]
    sources[mirrored] *= (-1.0) ** (np.arange(SIZE)[:, None] + dirichlet)
    return np.asarray(sources.reshape(len(cells), len(_OFFSETS) * SIZE, -1))
