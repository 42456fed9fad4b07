"""A scheme on the small system: the same steps that stepping would take."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import linalg

from l1dolfinx.errors import SolverError
from l1dolfinx.evolution.propagation.small.reduced import Reduced
from l1dolfinx.temporal import series
from l1dolfinx.temporal.discretization import Discretization

# Entries per batch of FFTs, which bounds the work space on long grids.
_BATCH = 1 << 21


def on_grid(
    reduced: Reduced,
    recipe: Discretization,
    ratios: list[float] | None,
    shift: float,
    tolerance: float,
) -> np.ndarray:
    """The coordinates at steps 0 to N as rows, as the histories would hold them.

    `shift` is a factor of the first mass matrix that makes a step's matrix well conditioned.
    """
    times, given, correction = recipe.grid.times, reduced.given, recipe.correction
    rows = np.zeros((times.size, reduced.initial.size))
    rows[0], rows[1:, :given] = reduced.initial, reduced.prescribed(times[1:]).T
    rows[1, 0] = -correction  # the jump to the Dirichlet data needs the correction too
    signals = np.vstack([reduced.signals(times[1:]), np.eye(1, times.size - 1) * correction])
    at_zero = reduced.stiffness @ reduced.initial
    if correction:
        at_zero += reduced.loads @ reduced.signals(0.0)
    loads = np.column_stack([reduced.loads, at_zero])
    if not all(np.isfinite(part).all() for part in (rows, signals, loads)):
        raise SolverError("the source or the Dirichlet data is not finite at every step")
    if not len(loads):
        return rows
    if recipe.grid.is_uniform and ratios and len(reduced.grams) == 1:
        with suppress(np.linalg.LinAlgError):
            weights = sum(ratio * recipe.weights(i) for i, ratio in enumerate(ratios))
            if _convolve(reduced, np.asarray(weights), shift, loads, signals, rows) and _is_even(
                reduced.row_norms(rows)[:, 0], tolerance
            ):
                return rows
    _march(reduced, recipe, signals.T @ loads.T, rows)
    return rows


def _march(reduced: Reduced, recipe: Discretization, forces: np.ndarray, rows: np.ndarray) -> None:
    """Fill in `rows`, one step after another."""
    histories = recipe.start([rows[0]] * len(reduced.masses))
    given, masses, factored = reduced.given, np.hstack(list(reduced.masses)), None
    for row, force in zip(rows[1:], forces, strict=True):
        leading = [history.leading for history in histories]
        if leading != factored:
            matrix, factored = reduced.matrix(leading), leading
            factors, pivots, _ = linalg.lapack.dgetrf(matrix[:, given:])
            edges = np.ascontiguousarray(matrix[:, :given])
        load = masses.dot(np.concatenate([history.sum() for history in histories]))
        load -= force + edges.dot(row[:given])
        row[given:] = linalg.lapack.dgetrs(factors, pivots, load)[0]
        for history in histories:
            history.append(row)


def _convolve(
    reduced: Reduced,
    weights: np.ndarray,
    shift: float,
    loads: np.ndarray,
    signals: np.ndarray,
    rows: np.ndarray,
) -> bool:
    """The same on a uniform grid, by dividing power series, one for each eigenvector.

    Returns False if the eigenvectors are too close to parallel for that to be accurate.
    """
    given, steps = reduced.given, weights.size
    mass, stiffness = reduced.masses[0], reduced.stiffness
    # What is solved for is the change from time 0. All else goes to the right-hand side.
    changes = (rows[1:, :given] - rows[0, :given]).T
    moves = changes.any(axis=1) & (mass[:, :given].any(axis=0) | stiffness[:, :given].any(axis=0))
    rates = series.convolve(weights, np.diff(changes[moves], prepend=0.0))
    loads = np.column_stack(
        [loads, stiffness @ rows[0], stiffness[:, :given][:, moves], mass[:, :given][:, moves]]
    )
    signals = np.vstack([signals, np.ones(steps), changes[moves], rates])

    mass, shifted = mass[:, given:], (shift * mass + stiffness)[:, given:]
    if reduced.symmetric and np.linalg.eigvalsh(shifted)[0] > 0:
        values, vectors = linalg.eigh(mass, shifted)
        loads = -vectors.T @ loads
    else:
        values, vectors = np.linalg.eig(np.linalg.solve(shifted, mass))
        if np.linalg.cond(vectors) > 300:
            return False
        loads = -np.linalg.solve(shifted @ vectors, loads)

    symbol, batch = np.diff(weights, prepend=0.0), max(1, _BATCH // steps)
    symbol[0] -= shift
    rows[1:, given:] = rows[0, given:]
    for first in range(0, values.size, batch):
        modes = slice(first, first + batch)
        denominators = np.multiply.outer(values[modes], symbol)
        denominators[:, 0] += 1
        amplitudes = series.convolve(series.invert(denominators), loads[modes] @ signals)
        rows[1:, given:] += (amplitudes.T @ vectors[:, modes].T).real
    return True


def _is_even(norms: np.ndarray, tolerance: float) -> bool:
    """Whether no step is tiny beside those up to twice as late, whose rounding an FFT gives it."""
    later = np.minimum(2 * np.arange(norms.size), norms.size - 1)
    peaks = np.maximum.accumulate(norms)[later]
    return bool(np.all(peaks * min(3e-13 / tolerance, 3e-3) <= around(norms)))


def around(norms: np.ndarray) -> np.ndarray:
    """The size at each step. Where the solution dips to zero, that of its lower neighbour."""
    sizes = norms.copy()
    sizes[1:-1] = np.maximum(norms[1:-1], np.minimum(norms[:-2], norms[2:]))
    return sizes
