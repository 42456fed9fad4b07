"""Time-fractional PDEs in FEniCSx."""

try:
    # The standalone DOLFINx wheel finds its MPI library only once mpi4py has loaded it.
    from mpi4py import MPI as _MPI  # noqa: F401

    from l1dolfinx import compat as _compat
except ModuleNotFoundError as error:
    raise ImportError(
        f"l1dolfinx needs DOLFINx with petsc4py and mpi4py, but {error.name!r} is missing. "
        "Activate a FEniCSx environment (conda-forge: fenics-dolfinx; Debian: "
        "python3-dolfinx-real; or the dolfinx/dolfinx image), or, on Linux x86-64 with Python "
        '3.12 or later, run `pip install ".[standalone]"` in a clone of l1dolfinx.'
    ) from error

_compat.require_supported_build()

from l1dolfinx import kernels  # noqa: E402
from l1dolfinx.errors import CheckpointError, SolverError  # noqa: E402
from l1dolfinx.forms.memory.caputo import caputo, rl_derivative, rl_integral  # noqa: E402
from l1dolfinx.inverse.fit import fit  # noqa: E402
from l1dolfinx.inverse.gradient import gradient  # noqa: E402
from l1dolfinx.meshing.meshes import Domain, polygon_mesh, read_mesh  # noqa: E402
from l1dolfinx.operators.laplacian import fractional_laplacian  # noqa: E402
from l1dolfinx.operators.riemann_liouville import riemann_liouville  # noqa: E402
from l1dolfinx.output.probes import Probe  # noqa: E402
from l1dolfinx.plotting import plot  # noqa: E402
from l1dolfinx.problem import FractionalProblem  # noqa: E402
from l1dolfinx.space.conditions.dirichlet import dirichletbc  # noqa: E402
from l1dolfinx.space.point_source import point_source  # noqa: E402
from l1dolfinx.space.projection import project, ritz_project  # noqa: E402
from l1dolfinx.temporal.grid import TimeGrid  # noqa: E402
from l1dolfinx.temporal.manager import L1History  # noqa: E402

__version__ = "0.2.0"

__all__ = [
    "CheckpointError",
    "Domain",
    "FractionalProblem",
    "L1History",
    "Probe",
    "SolverError",
    "TimeGrid",
    "caputo",
    "dirichletbc",
    "fit",
    "fractional_laplacian",
    "gradient",
    "kernels",
    "plot",
    "point_source",
    "polygon_mesh",
    "project",
    "read_mesh",
    "riemann_liouville",
    "ritz_project",
    "rl_derivative",
    "rl_integral",
]
