"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that the library meets."""

import sys
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as meshes
from petsc4py import PETSc

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
# The petsc4py 3.22 that comes with 0.9 can set the bounds of a SNES, but not read them.
TELLS_SNES_BOUNDS = hasattr(PETSc.SNES, "getVariableBounds")


def require_supported_build() -> None:
    """Refuse a DOLFINx that is too old, or a PETSc whose scalars are not real doubles."""
    if VERSION < (0, 9):
        raise ImportError(f"l1dolfinx needs DOLFINx 0.9 or later, but found {dolfinx.__version__}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            "l1dolfinx needs PETSc built for real double precision, but this one uses "
            f"{np.dtype(PETSc.ScalarType).name}; switch to the real build (in the FEniCSx image: "
            "`source dolfinx-real-mode`; on Debian: python3-dolfinx-real; with conda: "
            '"petsc=*=real*")'
        )


def shared_facet_partitioner() -> Any:
    """A partitioner that ghosts the cells across facets, as interior-facet integrals need."""
    mode = meshes.GhostMode.shared_facet
    if VERSION >= (0, 11):
        return meshes.create_cell_partitioner(mode, 2)
    return meshes.create_cell_partitioner(mode)


def create_mesh(comm: Any, cells: np.ndarray, points: np.ndarray, domain: Any) -> meshes.Mesh:
    """A distributed mesh with ghost cells. 0.10 swapped the order of `x` and `e`."""
    partitioner = shared_facet_partitioner() if comm.size > 1 else None
    return meshes.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner)


def geometry_dofmap(mesh: meshes.Mesh) -> np.ndarray:
    """The geometry nodes of each local cell."""
    geometry: Any = mesh.geometry
    return np.asarray(geometry.dofmaps[0] if VERSION >= (0, 11) else geometry.dofmap)


def interpolation_points(V: Any) -> np.ndarray:
    """The reference points at which an expression is needed. 0.10 made the method a property."""
    points = V.element.interpolation_points
    return np.asarray(points() if callable(points) else points)


def element_shape(V: Any) -> tuple[int, ...]:
    """The shape of a value of the element. 0.9 flattens that of a tensor in a mixed space."""
    space = ufl.FunctionSpace(V.ufl_domain(), V.ufl_element())
    return tuple(int(extent) for extent in space.value_shape)


def collapse(V: Any) -> tuple[Any, np.ndarray]:
    """A sub-space on its own, and its entries in the parent. 0.11 lists a map per cell type."""
    collapsed, parents = V.collapse()
    return collapsed, np.asarray(parents, dtype=np.int32).reshape(-1)


def input_order(mesh: meshes.Mesh) -> np.ndarray | None:
    """Each local cell's place in the mesh's input. A submesh has none: it raises, or is empty."""
    try:
        order = np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:
        return None
    return order if order.size >= mesh.topology.index_map(mesh.topology.dim).size_local else None


def expand_derivatives(form: ufl.Form) -> ufl.Form:
    """UFL's `expand_derivatives`, without keeping the form's functions alive for good.

    The UFL of DOLFINx 0.10 and later visits forms with `functools.singledispatchmethod`, whose
    cache never lets go of an instance in the first releases of Python 3.13. A parameter sweep
    would run out of the communicators that those functions hold.
    """
    expanded = ufl.algorithms.expand_derivatives(form)
    module = sys.modules.get("ufl.corealg.dag_traverser")
    visitors = [module.DAGTraverser] if module else []
    for visitor in visitors:
        visitors.extend(visitor.__subclasses__())
        if cache := getattr(vars(visitor).get("process"), "_method_cache", None):
            cache.clear()
    return expanded
