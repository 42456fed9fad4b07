"""Quick pictures with Matplotlib, on any number of ranks."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import numpy as np
from dolfinx import fem

from l1dolfinx.compat import geometry_dofmap
from l1dolfinx.output.lattice import subdivide
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.runtime.collective import together
from l1dolfinx.space.evaluation import (
    coordinate_element,
    evaluation_matrix,
    polynomial_degree,
    value_shape,
)

# A communicator, and a function that draws on the axes of its rank 0 without communicating.
Picture = tuple[Any, Callable[[Any], None]]

# Cells are cut up until there are about so many pieces, in 1D and in 2D.
_PIECES = {1: 400, 2: 10_000}
LONGEST_LEGEND = 10


def plot(what: Any, ax: Any = None) -> Any:
    """Draw with Matplotlib. Call it on every rank.

    Args:
        what: A scalar function on a mesh in 1D or 2D, a component such as `u.sub(0)`, a probe, or
            the result of `fit`.
        ax: The axes to draw on, which only rank 0 uses. The default is a new pyplot figure.

    Returns:
        The axes on rank 0, and `None` on the other ranks.
    """
    comm, draw = picture(what)
    with together(comm):
        axes = _axes(ax) if comm.rank == 0 else None
        if axes is not None:
            draw(axes)
    return axes


def _axes(ax: Any) -> Any:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("plot needs matplotlib; run `pip install matplotlib`") from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


@singledispatch
def picture(what: object) -> Picture:
    """Collect what rank 0 needs. Each kind of thing that can be drawn registers itself below."""
    raise TypeError(
        f"plot draws a fem.Function or a Probe, or a fit, not {type(what).__name__}; "
        "turn an expression into a function with project(expression, V)"
    )


@picture.register
def _probe(probe: Probe) -> Picture:
    sensor = Recording.of(probe).sensor
    if not probe.times.size:
        raise ValueError("the probe has recorded nothing; pass it to solve(probes=[...]) first")

    def draw(axes: Any) -> None:
        lines = axes.plot(probe.times, probe.values.reshape(len(probe.times), -1))
        for line, label in zip(lines, probe_labels(probe), strict=True):
            line.set(label=label, marker="o" if len(probe.times) == 1 else "")
        axes.set_xlabel("t")
        if sensor.points is not None:
            axes.set_ylabel(_name(sensor.functions[0]))
            if len(lines) <= LONGEST_LEGEND:
                axes.legend()

    return sensor.mesh.comm, draw


def probe_labels(probe: Probe) -> list[str]:
    """A name for each entry of a record."""
    sensor = Recording.of(probe).sensor
    if sensor.points is None:
        return ["_functional"]
    dimension, name = sensor.mesh.geometry.dim, _name(sensor.functions[0])
    places = [", ".join(f"{c:.8g}" for c in point[:dimension]) for point in sensor.points]
    return [f"{name}{part or ''} at ({places[k]})" for k, *part in np.ndindex(sensor.shape)]


@picture.register(fem.Function)
def _function(u: fem.Function) -> Picture:
    V, mesh = u.function_space, u.function_space.mesh
    dimension, name = mesh.topology.dim, _name(u)
    if value_shape(V) not in ((), (1,)):
        raise ValueError(
            f"plot draws a scalar, but {name} has shape {value_shape(V)}; pass a component such "
            "as u.sub(0), or project an expression of it onto a scalar space"
        )
    if dimension not in _PIECES:
        raise ValueError(
            f"plot draws in 1D and 2D, but the mesh is {dimension}D; write the function for "
            'ParaView with solve("u.xdmf"), or record it at points with a Probe'
        )
    cell_map, geometry = mesh.topology.index_map(dimension), coordinate_element(mesh)
    degree = polynomial_degree(V)
    parts = max(degree, geometry.degree)
    # Matplotlib blends colours and not values, so even a linear triangle gains from being cut.
    if parts > 1 or (dimension == 2 and degree > 0):
        parts = max(
            parts, min(16, int((_PIECES[dimension] / cell_map.size_global) ** (1 / dimension)))
        )
    X, pieces = subdivide(mesh.topology.cell_name(), parts)

    # Each cell has points of its own, so that jumps between cells show.
    cells = np.arange(cell_map.size_local)
    matrix = evaluation_matrix(V, np.repeat(cells, len(X)), np.tile(X, (len(cells), 1)))
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells]]
    x = nodes[:, :1] + geometry.tabulate(0, X)[0, :, :, 0] @ (nodes - nodes[:, :1])
    values = (matrix @ u.x.array).reshape(len(cells), len(X), 1)
    shares = mesh.comm.gather(np.concatenate([x, values], axis=2))

    with together(mesh.comm):
        samples = np.concatenate(shares or [np.zeros((1, 1, 4))])
        extents = np.ptp(samples[:, :, :3], axis=(0, 1))
        if extents[dimension:].max() > 1e-9 * extents.max():
            raise ValueError(
                "plot needs a mesh along the x axis or in the xy plane, but this one is a curve or "
                'a surface in space; write the function for ParaView with solve("u.xdmf")'
            )
    if dimension == 1:
        return mesh.comm, partial(_draw_curve, samples[:, :, [0, 3]], name)
    return mesh.comm, partial(_draw_map, samples, pieces, degree == 0, name)


def _draw_curve(samples: np.ndarray, name: str, axes: Any) -> None:
    """Samples are indexed by cell, point, and x or the value."""
    backward = samples[:, 0, 0] > samples[:, -1, 0]
    samples[backward] = samples[backward, ::-1]
    samples = samples[np.argsort(samples[:, 0, 0])]
    # From one cell to the next the line goes on, jumps, or breaks at a gap in the mesh.
    steps = np.abs(samples[1:, 0] - samples[:-1, -1])
    apart = steps > np.maximum(1e-9 * np.ptp(samples[1:], axis=1), 1e-14 * np.abs(samples[1:, 0]))
    padded = np.pad(samples, [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)
    kept = np.ones(padded.shape[:2], dtype=bool)
    kept[0, 0], kept[1:, 0], kept[1:, 1] = False, apart[:, 0], apart.any(axis=1)
    axes.plot(*padded[kept].T, label=name)
    axes.set(xlabel="x", ylabel=name)


def _draw_map(samples: np.ndarray, pieces: np.ndarray, flat: bool, name: str, axes: Any) -> None:
    """Samples are indexed by cell, point, and x, y, z or the value."""
    if pieces.shape[1] == 4:
        pieces = np.vstack([pieces[:, :3], pieces[:, :0:-1]])
    triangles = (samples.shape[1] * np.arange(len(samples))[:, None, None] + pieces).reshape(-1, 3)
    x, y, _, values = samples.reshape(-1, 4).T
    # Left alone, Matplotlib would spread the rounding errors of a constant over all colours.
    if np.ptp(values) < 1e-13 * np.abs(values).max():
        values = np.full_like(values, values[0])
    shading = "flat" if flat else "gouraud"
    image = axes.tripcolor(x, y, triangles, values, shading=shading, rasterized=True)
    axes.set(xlabel="x", ylabel="y")
    axes.margins(0)
    # True proportions would reduce a long strip to a line.
    ratio = np.ptp(y) / np.ptp(x)
    if 1 / 25 < ratio < 25:
        axes.set_aspect("equal")
    # A bar inside the axes' frame stays as tall as the map, but only a layout makes room for it.
    bar = None
    if axes.figure.get_constrained_layout() and axes.get_aspect() == 1:
        width = 0.05 * max(ratio, 0.4)
        bar = axes.inset_axes([1 + 0.7 * width, 0, width, 1])
    axes.figure.colorbar(image, cax=bar, ax=axes, label=name)


def _name(u: fem.Function) -> str:
    """DOLFINx calls a function without a name f, and its components f_0 and so on."""
    name = str(u.name)
    unnamed = name == "f" or (name.startswith("f_") and len(u.function_space.component()))
    return f"u{name[1:]}" if unnamed else name
