"""The frequencies that matter to a run, and what the memory terms multiply operands by there."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import exprel

from l1dolfinx.evolution.propagation.validity import diagonal
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.temporal.grid import shortest_step
from l1dolfinx.temporal.memory import whole_spectrum
from l1dolfinx.temporal.operation import Operation

# From frequencies to a row of factors for each.
Symbols = Callable[[np.ndarray], np.ndarray]


def frequencies_of(
    scene: Scene, operations: tuple[Operation, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Those that matter, and by how many decades the step's matrix has changed at each."""
    equation, grid, affine = scene.equation, scene.grid, scene.equation.affine
    highest = 1.2 / shortest_step(grid)
    if scene.request.rtol is not None:
        stops = np.diff(np.union1d(grid.times, scene.stops().events))
        highest = 10 / stops[stops > 1e-12 * grid.times[1:].min()].min()
    s = np.geomspace(1 / grid.T, highest, 25)
    symbols = np.abs([operation.symbol(s, grid.T) for operation in operations])
    masses = np.array([diagonal(equation, mass) for mass in affine.masses])
    caputo = np.array([operation.kind == "caputo" for operation in operations])
    if affine.stiffness and not scene.model.operator and caputo.all():
        # Steps too short even for the stiffest mode need no shift.
        some = slice(None, None, 1 + masses.shape[1] // 50_000)
        weighed, stiffness = symbols.T @ masses[:, some], diagonal(equation, affine.stiffness)[some]
        matters = any_rank(scene.comm, ((4 * stiffness > weighed) & (weighed > 0)).any(axis=1))
        kept = slice(max(2, min(s.size, sum(matters) + 1)))
        s, symbols = s[kept], symbols[:, kept]
    sizes = scene.comm.allreduce(masses.sum(axis=1))[:, None] * symbols
    ahead, behind = (np.log10(sizes[part].sum(axis=0) + 1e-300) for part in (caputo, ~caputo))
    return s, np.concatenate([[0], np.cumsum(np.abs(np.diff(ahead - behind)) + 1e-9)])


def symbols_of(scene: Scene, operations: tuple[Operation, ...], apart: bool) -> Symbols:
    """Terms that act `apart`, by unrelated matrices, need the very ratios that their scheme has.

    Chosen steps approach the true ratios, and convolution quadrature keeps them. L1 does not.
    """
    grid, request = scene.grid, scene.request
    parts: list[Symbols] = [partial(item.symbol, horizon=grid.T) for item in operations]
    if apart and request.rtol is None and request.scheme.startswith("l1") and grid.is_uniform:
        for i, item in enumerate(operations):
            if item.kind != "rl_integral" and not item.is_instant:
                spectrum = whole_spectrum(item, grid, request.tolerance)
                parts[i] = partial(_of_l1, spectrum, grid.T / grid.steps)
    return lambda s: np.transpose([part(s) for part in parts])


def _of_l1(spectrum: Spectrum, step: float, s: np.ndarray) -> np.ndarray:
    """The generating function of the weights, at 1 - s * step."""
    poles = spectrum.rates + np.multiply.outer(s, 1 / exprel(spectrum.rates * step))
    return np.asarray(s * (1 / poles @ spectrum.amplitudes + spectrum.instant))
