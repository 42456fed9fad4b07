"""Initial data on a box as a short sum of products of functions of one coordinate each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from l1dolfinx.verification.box.profiles import Profile, Sampler, TooRoughError, resolve

Box = Sequence[tuple[float, float]]
Field = Callable[[np.ndarray], np.ndarray]
"""Maps points of shape (dim, n) to n values."""

# By dimension: the sample points along an axis, and the most functions that it may need.
_SAMPLES = {2: 384, 3: 64}
_LARGEST_RANK = {2: 40, 3: 20}


@dataclass(frozen=True)
class Separated:
    """The sum of `core[i, j, k] * f_i(x) * g_j(y) * h_k(z)`, with one profile for each axis."""

    core: np.ndarray
    profiles: list[Profile]


def contract(core: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Sum `core` against the last axis of every factor, whose other axes are all alike."""
    flat = [factor.reshape(-1, factor.shape[-1]) for factor in factors]
    if core.size == 1:
        total = core.item() * flat[0]
        for factor in flat[1:]:
            total *= factor
    else:
        total = np.empty(len(flat[0]))
        # The partial sums are far larger than the factors; in short runs they stay in the cache.
        step = 50_000 // core[0].size
        for start in range(0, len(total), step):
            first, *others = (factor[start : start + step] for factor in flat)
            run = first @ core.reshape(len(core), -1)
            for factor in others:
                run = np.einsum("pi,pij->pj", factor, run.reshape(*factor.shape, -1))
            total[start : start + step] = run[:, 0]
    return np.asarray(total.reshape(factors[0].shape[:-1]))


def on_grid(field: Field, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The values of `field` on a tensor grid, taken in slabs to bound the memory."""
    shape = [len(axis) for axis in axes]
    slabs = [
        field(np.array(np.meshgrid(part, *axes[1:], indexing="ij")).reshape(len(axes), -1))
        for part in np.array_split(axes[0], 1 + np.prod(shape) // 500_000)
    ]
    return np.concatenate(slabs).reshape(shape)


def separate(field: Field, box: Box) -> Separated | None:
    """Express `field` through its own restrictions to a few lines along each axis.

    Returns:
        None if no few lines will do, as for a jump along a curve.
    """
    dim = len(box)
    # Chebyshev points, shifted by a different amount on each axis to stay off the diagonals.
    count = _SAMPLES[dim]
    grid = [
        a + (b - a) * np.sin(np.pi / 2 * (np.arange(count) + shift) / count) ** 2
        for (a, b), shift in zip(box, (0.47, 0.53, 0.59), strict=False)
    ]
    samples = on_grid(field, grid)
    if not np.isfinite(samples).all():
        return None

    core, lines, mixers = samples, [], []
    for axis in range(dim):
        unfolded = np.moveaxis(samples, axis, 0).reshape(count, -1)
        q, r, order = linalg.qr(unfolded, mode="economic", pivoting=True)
        rank = max(1, int(np.sum(np.abs(np.diag(r)) > 1e-11 * abs(r[0, 0]))))
        if rank > _LARGEST_RANK[dim]:
            return None
        others = [other for other in range(dim) if other != axis]
        anchors = np.zeros((dim, rank))
        indices = np.unravel_index(order[:rank], [count] * (dim - 1))
        for other, index in zip(others, indices, strict=True):
            anchors[other] = grid[other][index]
        lines.append(partial(_along_lines, field, axis, anchors))
        # The lines are nearly dependent; this matrix makes them orthonormal on the grid.
        triangle = r[:rank, :rank] if r[0, 0] else np.eye(1)
        mixers.append(linalg.solve_triangular(triangle, np.eye(rank)))
        core = np.tensordot(core, q[:, :rank], (0, 0))

    if not _reproduces(field, box, core, lines, mixers):
        return None
    profiles = []
    for line, interval, mixer in zip(lines, box, mixers, strict=True):
        try:
            profile = resolve(line, interval, "initial")
        except TooRoughError:
            return None
        profiles.append(replace(profile, coefficients=[c @ mixer for c in profile.coefficients]))
    return Separated(core, profiles)


def _along_lines(field: Field, axis: int, anchors: np.ndarray, x: np.ndarray) -> np.ndarray:
    points = np.repeat(anchors[:, None, :], len(x), axis=1)
    points[axis] = x[:, None]
    return field(points.reshape(len(anchors), -1)).reshape(len(x), -1)


def _reproduces(
    field: Field, box: Box, core: np.ndarray, lines: Sequence[Sampler], mixers: list[np.ndarray]
) -> bool:
    """Whether the sum matches `field` at scattered points, some of them close to the boundary."""
    random = np.random.default_rng(0)
    low, high = np.array(box).T[:, :, None]
    for _ in range(10):
        unit = random.random((len(box), 10_000))
        gaps = 0.5 * 10 ** random.uniform(-7, 0, (len(box), 2000))
        unit[:, :2000] = np.where(unit[:, :2000] < 0.5, gaps, 1 - gaps)
        x = low + (high - low) * unit
        exact = field(x)
        factors = [line(row) @ mixer for line, row, mixer in zip(lines, x, mixers, strict=True)]
        allowed = 1e-8 * np.maximum(np.abs(exact), np.abs(exact[2000:]).mean())
        if not (np.abs(contract(core, factors) - exact) <= allowed).all():
            return False
    return True
