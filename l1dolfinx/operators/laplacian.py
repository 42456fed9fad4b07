"""The spectral fractional Laplacian M (M^-1 K)^s, as a matrix-free PETSc matrix."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.errors import number_between
from l1dolfinx.forms.inputs import Watch, data_of
from l1dolfinx.operators.entries import multiply
from l1dolfinx.operators.laplacian_inverse import Preconditioners
from l1dolfinx.operators.matrix import Action, FractionalOperator
from l1dolfinx.operators.pencil import Pencil
from l1dolfinx.operators.rational import Fractions
from l1dolfinx.runtime.collective import any_rank, require_agreement, together
from l1dolfinx.runtime.petsc import pin_communicator
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.conditions.boundary import Boundary


def fractional_laplacian(
    V: fem.FunctionSpace,
    s: float,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    form: ufl.Form | None = None,
) -> Any:
    r"""The matrix of the spectral power :math:`(-\Delta)^s`, for `FractionalProblem(operator=...)`.

    With the mass matrix M and the stiffness matrix K it is :math:`M (M^{-1} K)^s`: each mode keeps
    its shape, and its eigenvalue is raised to the power s. Products meet the `tolerance` of the
    problem, and 1e-10 on their own. `matrix.scale(c)` multiplies it by a diffusion coefficient.

    Args:
        V: A continuous Lagrange space on any mesh.
        s: The power, 0 < s < 1.
        bcs: Zero Dirichlet conditions, which the problem must have too. The rest of the boundary
            has the natural condition of the form.
        form: A symmetric, positive semidefinite bilinear form on `V`, in place of the Laplacian's.
            Later changes of its constants and functions take effect.

    Returns:
        A `PETSc.Mat`, which the caller destroys.
    """
    if not isinstance(V, fem.FunctionSpace) or V.component():
        raise TypeError("V must be a whole fem.FunctionSpace; collapse a sub-space first")
    comm = V.mesh.comm
    with together(comm):
        s = number_between("s", s, 0, 1)
        _require_lagrange(V.ufl_element())
        boundary = Boundary(V, bcs)
        if form is None:
            gradients = ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))
            form = ufl.inner(*gradients) * ufl.dx
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if [argument.ufl_function_space() for argument in arguments] != [V, V]:
            raise ValueError(
                "form must be a bilinear UFL form, with a trial and a test function on V"
            )
        if any(function.function_space.mesh is not V.mesh for function in form.coefficients()):
            raise ValueError(
                "form holds a function on another mesh than V's; interpolate it onto that mesh"
            )
    require_agreement(comm, s=s)
    pin_communicator(V.mesh)
    operator = SpectralLaplacian(V, s, _Assembly(V, form, boundary.dofs))
    operator.require_boundary(boundary.dofs, boundary.values())
    operator.state()  # refuses a form that has no power
    return operator.as_matrix()


class SpectralLaplacian(FractionalOperator):
    """`factor` M L^`power` for L = M^-1 K, with zero rows and columns at the fixed dofs."""

    name = "fractional_laplacian"
    keeps_factors = True

    def __init__(self, V: fem.FunctionSpace, s: float, assembly: _Assembly) -> None:
        super().__init__(V, {s: 1.0})
        self.power, self.form, self._assembly = s, assembly.form, assembly

    @property
    def factor(self) -> float:
        """What `scale` has applied."""
        return self.terms[self.power]

    @property
    def pencil(self) -> Pencil:
        """M, K, the fixed dofs and the bounds of the spectrum, as they are now. Collective."""
        return self._assembly.present(self.tally)

    @property
    def method(self) -> str:
        solvers = "GAMG multigrid" if self._assembly.multigrid else "PETSc cholesky"
        return f"shifted Laplacians by {solvers}"

    def state(self) -> object:
        self._assembly.present(self.tally)
        return self.factor, self._assembly.version

    def is_like(self, other: Any) -> bool:
        if not (super().is_like(other) and other.power == self.power):
            return False
        first, second = self._assembly, other._assembly
        same = first.form.equals(second.form) and np.array_equal(first.fixed, second.fixed)
        return not any_rank(self.V.mesh.comm, [not same])[0]

    def apply(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        pencil = self.pencil
        # L^s = L^(s-1) L. With K first, the solves damp its rounding and do not magnify it.
        load = multiply(pencil.stiffness, pencil.null_space.without_mean(pencil.free(x)))
        power = self.resolve(pencil, self.fractions(pencil).weights, load)
        return self.factor * multiply(pencil.mass, power)

    def fractions(self, pencil: Pencil) -> Fractions:
        """The shifts that serve this tolerance."""
        return pencil.shifts(self.power, self._accuracy, self.tally)[0]

    def resolve(self, pencil: Pencil, weights: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The weighted sum of (K + shift M)^-1 `load`, outside the null space."""
        solvers = pencil.shifts(self.power, self._accuracy, self.tally)[1]
        load = pencil.null_space.split(pencil.free(load))[1]
        total = solvers.solve(load, weights, max(self._accuracy / 20, 1e-14), self.tally)
        return pencil.null_space.without_mean(pencil.free(total))

    def preconditioner(
        self, sparse: Any, transpose: bool = False, symmetric: bool = False
    ) -> Action:
        return self._assembly.preconditioners.choose(self, sparse, transpose)

    def require_boundary(self, dofs: np.ndarray, values: np.ndarray) -> None:
        flags = [not np.array_equal(dofs, self._assembly.fixed), bool(values.any())]
        different, nonzero = any_rank(self.V.mesh.comm, flags)
        if different:
            raise ValueError(
                "the problem's bcs fix other dofs than those given to fractional_laplacian; pass "
                "the same bcs to both"
            )
        if nonzero:
            raise ValueError(
                "fractional_laplacian needs zero Dirichlet values in bcs; subtract a harmonic "
                "function with the boundary values from u, and solve for the difference"
            )

    @property
    def _accuracy(self) -> float:
        # A mode that decays by exp(-z) has z times the error of its rate. With fewer shifts than
        # the second bound asks for, the preconditioner would lose more than the product gains.
        return min(self.tolerance / 10, 1e-5 * self.power * (1 - self.power))


class _Assembly:
    """Keeps the pencil up to date with the form's data and the mesh. Copies share it."""

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form, fixed: np.ndarray) -> None:
        self.form, self.fixed, self.version, self.multigrid = form, fixed, 0, False
        self.preconditioners, self._comm = Preconditioners(), V.mesh.comm
        mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._compiled = fem.form(mass), fem.form(form)
        self._pencil: Pencil | None = None
        self._watch = Watch([V.mesh.geometry.x, *data_of(form)])

    def present(self, tally: Tally) -> Pencil:
        if any_rank(self._comm, [self._watch.changed()])[0] or self._pencil is None:
            self._pencil, self.preconditioners = None, Preconditioners()
            with tally.timing("assembly"):
                self._pencil = Pencil(*self._compiled, self.fixed, tally)
            self.version, self.multigrid = self.version + 1, self._pencil.multigrid
        return self._pencil


def _require_lagrange(element: Any) -> None:
    for part in element.sub_elements:
        _require_lagrange(part)
    if not element.sub_elements and (
        element.element_family != basix.ElementFamily.P or element.discontinuous
    ):
        raise ValueError(
            f'fractional_laplacian needs continuous "Lagrange" elements, not {element}'
        )
