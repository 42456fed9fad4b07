"""Checking the arguments of a problem, and building its parts from them."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.algebra.choice import Workload
from l1dolfinx.algebra.matrices.operator import Operator
from l1dolfinx.algebra.method import SolverSettings
from l1dolfinx.equations.model import Model
from l1dolfinx.equations.nonlinear.roots import Roots
from l1dolfinx.errors import number_between, one_of, real_number
from l1dolfinx.evolution.evolution import METHODS, Evolution
from l1dolfinx.evolution.method import Request
from l1dolfinx.evolution.scene import Scene
from l1dolfinx.forms.structure import Structure, require_form, require_known
from l1dolfinx.runtime.collective import require_agreement, require_finite, together
from l1dolfinx.runtime.machine import ranks_on_node, share_cores
from l1dolfinx.runtime.owned import owned_values
from l1dolfinx.runtime.petsc import pin_communicator
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.conditions.boundary import Boundary
from l1dolfinx.space.conditions.bounds import Bounds
from l1dolfinx.temporal.discretization import SCHEMES
from l1dolfinx.temporal.grid import require_grid
from l1dolfinx.temporal.memory import MEMORIES, require_room

_SMALLEST_RTOL = 1e-12


@dataclass(frozen=True)
class Arguments:
    """Those of `FractionalProblem`, as they were given."""

    F: ufl.Form
    u: fem.Function
    grid: Any
    bcs: Any
    t: fem.Constant | None
    update: Callable[[float], object] | None
    operator: Any
    bounds: Any
    rtol: Any
    atol: Any
    scheme: str | None
    memory: str
    method: str
    tolerance: Any
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str
    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None
    entity_maps: Any

    def compile(self, form: ufl.Form) -> fem.Form:
        """`fem.form`, with the user's options."""
        return fem.form(
            form,
            form_compiler_options=dict(self.form_compiler_options or {}),
            jit_options=dict(self.jit_options or {}),
            entity_maps=self.entity_maps,
        )


def build(given: Arguments, tally: Tally, split: bool = True) -> Evolution:
    """Check everything on all ranks together, and set up a run. See `Lowering` for `split`."""
    u, V = given.u, given.u.function_space
    comm, work = V.mesh.comm, Workload.of(V)
    with tally.timing("forms"), together(comm):
        request = _request(given)
        _require_types(given)
        require_form(given.F, u)
        options = {key.lstrip("-"): value for key, value in dict(given.petsc_options or {}).items()}
        boundary = Boundary(V, given.bcs)
        for expression in boundary.expressions:
            require_known("a Dirichlet value", expression, u)
        bounds = None if given.bounds is None else Bounds(V, given.bounds)
        for bound in bounds.given if bounds else ():
            if isinstance(bound, fem.Function):
                require_known("a bound", bound, u)
        operator = given.operator
        operator = None if operator is None else Operator(operator, V, request.tolerance, tally)
        for expression in operator.expressions if operator else ():
            require_known("the form of fractional_laplacian", expression, u)
    laws = [c.law for c in given.F.coefficients() if hasattr(c, "law")]
    require_agreement(
        comm,
        alpha=[law.order if isinstance(law.order, float) else None for law in laws],
        **vars(request) | {"grid": zlib.crc32(request.grid.times.data)},
        **{name: getattr(given, name) is None for name in ("update", "t", "operator", "bounds")},
        petsc_options=repr(sorted(options.items())),
    )
    require_finite(comm, "the initial value u", owned_values(u))
    _claim_cores(V)
    boundary.bind(given.t, request.tolerance)
    if operator:
        operator.require_boundary(boundary.dofs, boundary.values())

    # Errors of successive solves add up over about N^alpha steps.
    highest = max(law.order if isinstance(law.order, float) else 1.0 for law in laws)
    solves = request.grid.steps if request.rtol is None else 1000
    rtol = max(request.tolerance / max(100, 5 * solves**highest), 1e-14)
    settings = SolverSettings(comm, work, options, given.petsc_options_prefix, rtol, tally)
    with tally.timing("forms"):
        structure = Structure(given.F, u, given.t, given.update is None, split)
        parts = boundary, bounds, operator, given.t, given.update, given.compile, settings
        roots = Roots(Model(structure, *parts, request.tolerance), solves)
    try:
        evolution = Evolution(Scene(roots, request))
        _require_room(evolution)
    except BaseException:
        roots.destroy()
        raise
    return evolution


def _request(given: Arguments) -> Request:
    tolerance, rtol = number_between("tolerance", given.tolerance, 0, 1), given.rtol
    atol = real_number("atol", given.atol)
    if not 0 <= atol < np.inf:
        raise ValueError(f"atol must be finite and not negative, but is {atol}")
    if rtol is None and atol:
        raise ValueError("atol belongs to rtol; give rtol too, or leave atol out")
    if rtol is not None:
        if (rtol := number_between("rtol", rtol, 0, 1)) < _SMALLEST_RTOL:
            raise ValueError(
                f"rtol={rtol:g} is below the rounding errors of double precision; ask for "
                f"{_SMALLEST_RTOL:g} or more"
            )
        if given.scheme is not None:
            raise ValueError(
                f"rtol chooses its own method, so it does not go with scheme={given.scheme!r}; "
                "leave out one of them"
            )
        tolerance = max(rtol / 100, 1e-13)
    return Request(
        require_grid(given.grid),
        one_of("scheme", "l1" if given.scheme is None else given.scheme, SCHEMES),
        one_of("memory", given.memory, MEMORIES),
        one_of("method", given.method, METHODS),
        tolerance,
        rtol,
        atol,
    )


def _require_types(given: Arguments) -> None:
    u, t, update, prefix = given.u, given.t, given.update, given.petsc_options_prefix
    if u.x.array.dtype != np.float64:
        raise TypeError(f"u must hold real doubles, not {u.x.array.dtype}")
    if t is not None and not (
        isinstance(t, fem.Constant) and t.value.shape == () and t.value.dtype == np.float64
    ):
        raise TypeError(f"t must be a scalar constant, as in fem.Constant(mesh, 0.0), not {t!r}")
    if update is not None and not callable(update):
        raise TypeError(f"update must be a function of the time, not {type(update).__name__}")
    if not isinstance(prefix, str):
        raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}")


def _claim_cores(V: fem.FunctionSpace) -> None:
    """Fit the BLAS threads to this node's cores."""
    comm = V.mesh.comm
    pin_communicator(V.mesh)
    # petsc4py parks what the garbage collector finds until it can be freed collectively.
    PETSc.garbage_cleanup(comm)
    share_cores(max(_on_node(comm, 1), ranks_on_node()))


def _require_room(evolution: Evolution) -> None:
    """Check that this node's memory holds the histories."""
    scene, recipe = evolution.scene, evolution.recipe
    length = _on_node(scene.comm, max(scene.equation.terms.sizes))
    with together(scene.comm):
        if recipe:
            require_room(recipe.vectors, any(plan.kind == "full" for plan in recipe.plans), length)


def _on_node(comm: MPI.Comm, count: int) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = int(node.allreduce(count))
    node.Free()
    return total
