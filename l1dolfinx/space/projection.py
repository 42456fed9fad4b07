"""The L2 and Ritz projections."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from l1dolfinx.errors import SolverError, positive_integer
from l1dolfinx.operators.matrix import context_of
from l1dolfinx.operators.riemann_liouville import RiemannLiouville
from l1dolfinx.runtime.collective import any_rank, require_finite, together
from l1dolfinx.runtime.owned import assemble_owned, load
from l1dolfinx.runtime.petsc import ANY_PIVOT, VectorPair, reason_name, temporary_options
from l1dolfinx.space.balance import Balance, take_out
from l1dolfinx.space.cell_moments import cellwise_projection
from l1dolfinx.space.conditions.boundary import Boundary
from l1dolfinx.space.fields import Fields
from l1dolfinx.space.refinement import NullSpaceError, refine, require_solution
from l1dolfinx.space.sampling import as_expression, call, is_callable

_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15}
_STIFFNESS_SOLVER = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "gamg",
    "ksp_rtol": 1e-13,
}


def project(
    expression: Any,
    V: fem.FunctionSpace,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    quadrature_degree: int = 10,
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """The L2 projection, which is the right initial value for rough data.

    Args:
        expression: A number or array of numbers, a UFL expression, a `fem.Function`, or a function
            of points of shape (3, n) as for `interpolate`. It may jump, or be infinite at a node.
        V: The space to project onto.
        bcs: Dirichlet conditions that the result obeys.
        quadrature_degree: The least degree of the rule that integrates `expression`.
        petsc_options: Options that override the default solver, CG with Jacobi.

    Returns:
        A new function in `V`.
    """
    boundary, degree = _check(V, bcs, quadrature_degree)
    dx = ufl.dx(V.mesh)
    if is_callable(expression):
        expression = cellwise_projection(expression, V, degree)
    with together(V.mesh.comm):
        expression = as_expression(expression, V)
    if not isinstance(expression, fem.Function | fem.Constant):
        dx = dx(degree=degree)
    v = ufl.TestFunction(V)
    mass = ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
    return _solve(mass, ufl.inner(expression, v) * dx, V, boundary, _MASS_SOLVER, petsc_options)


def project_load(integrals: np.ndarray, V: fem.FunctionSpace) -> fem.Function:
    """The function whose integrals against the owned basis functions are these."""
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    return _solve(mass, integrals, V, Boundary(V, ()), _MASS_SOLVER, None)


def ritz_project(
    expression: Any,
    V: fem.FunctionSpace,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    form: ufl.Form | None = None,
    operator: Any = None,
    quadrature_degree: int = 10,
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """The Ritz projection: the function in `V` with the same energy products as `expression`.

    Args:
        expression: As for `project`, but continuous and with a square-integrable gradient.
        V: The space to project onto.
        bcs: Dirichlet conditions that the result obeys.
        form: The bilinear form of the energy product. The default is that of the Laplacian.
        operator: In place of `form`, a matrix from `riemann_liouville`.
        quadrature_degree: The least degree of the rule that integrates `expression`.
        petsc_options: Options that override the default solver, GMRES with multigrid.

    Returns:
        A new function in `V`.
    """
    boundary, degree = _check(V, bcs, quadrature_degree)
    comm = V.mesh.comm
    if operator is not None:
        context = context_of(operator)
        if not isinstance(context, RiemannLiouville) or form is not None or context.V != V:
            raise ValueError(
                "operator must come from riemann_liouville(V, beta), without a form; for "
                "fractional_laplacian, use project"
            )
        if any_rank(comm, [bool(boundary.bcs)])[0]:
            context.require_boundary(boundary.dofs, boundary.values())
        return context.ritz_projection(expression)

    trial = ufl.TrialFunction(V)
    if form is None:
        if comm.allreduce(boundary.dofs.size, op=MPI.SUM) == 0:
            raise ValueError(
                "without Dirichlet conditions the Laplacian fixes the projection only up to a "
                "constant; pass bcs, or a form that has a mass term"
            )
        form = ufl.inner(ufl.grad(trial), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    elif not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise ValueError("form must be a bilinear UFL form, with a trial and a test function on V")
    if is_callable(expression):
        expression = _fine_interpolant(expression, V)
    with together(comm):
        expression = as_expression(expression, V)
    rhs = ufl.replace(form, {form.arguments()[1]: expression + fem.Function(V)})
    rhs = ufl.Form(
        [
            part.reconstruct(metadata={"quadrature_degree": degree, **part.metadata()})
            for part in rhs.integrals()
        ]
    )
    return _solve(form, rhs, V, boundary, _STIFFNESS_SOLVER, petsc_options)


def _check(V: fem.FunctionSpace, bcs: Any, quadrature_degree: int) -> tuple[Boundary, int]:
    if not isinstance(V, fem.FunctionSpace) or V.component():
        raise TypeError("V must be a whole fem.FunctionSpace; collapse a sub-space first")
    with together(V.mesh.comm):
        degree = positive_integer("quadrature_degree", quadrature_degree)
        return Boundary(V, bcs), max(degree, 2 * V.ufl_element().embedded_superdegree)


def _fine_interpolant(function: Any, V: fem.FunctionSpace) -> fem.Function:
    """A Python function has no gradient, but an interpolant three degrees up has a close one."""
    shape = tuple(V.value_shape)
    degree = V.ufl_element().embedded_superdegree + 3
    result = fem.Function(fem.functionspace(V.mesh, ("Lagrange", degree, shape or None)))
    points, components = result.function_space.tabulate_dof_coordinates().T, int(np.prod(shape))
    with together(V.mesh.comm):
        result.x.array[:] = call(function, points, components).T.ravel()
    return result


def _solve(
    a: ufl.Form,
    L: ufl.Form | np.ndarray,
    V: fem.FunctionSpace,
    boundary: Boundary,
    defaults: Mapping[str, Any],
    options: Mapping[str, Any] | None,
) -> fem.Function:
    comm, result = V.mesh.comm, fem.Function(V)
    with ExitStack() as stack:
        vectors = VectorPair(V)
        stack.callback(vectors.destroy)
        matrix = assemble_matrix(fem.form(a))
        stack.callback(matrix.destroy)
        matrix.assemble()
        rhs = np.zeros(vectors.size)
        if isinstance(L, np.ndarray):
            rhs[:] = L
        elif not L.empty():
            rhs[:] = assemble_owned(fem.form(L), result.x)
        fixed, solution = np.zeros(vectors.size), np.zeros(vectors.size)
        fixed[boundary.dofs] = boundary.values()
        require_finite(comm, "the data to project", rhs + fixed)
        rhs -= vectors.multiply(matrix, fixed)
        rhs[boundary.dofs] = 0
        diagonal = take_out(matrix, boundary.dofs, fields := Fields(V), vectors)
        try:
            _run_ksp(matrix, diagonal, fields, vectors, rhs, solution, defaults, options or {})
        except SolverError as error:
            raise SolverError(
                f"the projection failed with {error}; try other petsc_options"
            ) from None
    load(result, solution + fixed)
    return result


def _run_ksp(
    matrix: Any,
    diagonal: np.ndarray,
    fields: Fields,
    vectors: VectorPair,
    rhs: np.ndarray,
    solution: np.ndarray,
    defaults: Mapping[str, Any],
    options: Mapping[str, Any],
) -> None:
    defaults = {**defaults, "ksp_atol": 1e-300, "pc_factor_zeropivot": ANY_PIVOT}
    if options.get("ksp_type") == "preonly" or "pc_factor_mat_solver_type" in options:
        defaults["pc_type"] = "lu"
    ksp, prefix = PETSc.KSP().create(matrix.getComm()), "l1dolfinx_projection_"
    with ExitStack() as stack:
        stack.callback(ksp.destroy)
        if balance := Balance.of(matrix, fields, vectors):
            stack.callback(balance.matrix.destroy)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(balance.matrix if balance else matrix)
        stack.enter_context(temporary_options(prefix, defaults, options))
        ksp.setFromOptions()
        rtol, multiply = ksp.getTolerances()[0], partial(vectors.multiply, matrix)

        def solve(b: np.ndarray, x: np.ndarray, loosest: float) -> None:
            ksp.setTolerances(rtol=max(rtol, loosest))
            x[:], call = 0, partial(vectors.call, ksp.solve)
            balance.solve(call, b, x) if balance else call(b, x)
            if (code := ksp.getConvergedReason()) < 0:
                raise SolverError(reason_name(PETSc.KSP.ConvergedReason, code))

        solve(rhs, solution, 0.0)
        untested = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        with suppress(NullSpaceError):
            refine(fields, multiply, diagonal, solve, rhs, solution, rtol, direct=untested)
        if untested:
            require_solution(fields, multiply, rhs, solution, 1e-2, 1e-8)
