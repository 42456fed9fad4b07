"""What we are timed against: the floor, loops as people write them, and pycaputo. All serial."""

from dataclasses import dataclass
from math import gamma

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from petsc4py import PETSc

from common.model import ALPHA, make_ksp, stopwatch
from l1dolfinx.compat import VERSION


def direct_solvers():
    """Every factorization of this PETSc build that could be the fastest to apply."""
    orderings = ["nd", "metisnd"][: 1 + PETSc.Sys.hasExternalPackage("metis")]
    solvers = {
        f"PETSc {kind}, {ordering}": {"pc_type": kind, "pc_factor_mat_ordering_type": ordering}
        for kind in ("cholesky", "lu")
        for ordering in orderings
    }
    for package, name in (("mumps", "mumps"), ("suitesparse", "cholmod")):
        if PETSc.Sys.hasExternalPackage(package):
            solvers[name] = {"pc_type": "cholesky", "pc_factor_mat_solver_type": name}
    return solvers


class Floor:
    """One mass product and one back-substitution, with the solver that does them fastest."""

    def __init__(self, model):
        self.mass, system = model.matrices(100)
        self.given, self.b, self.x = (system.createVecRight() for _ in range(3))
        self.given.array[:] = model.initial.x.array
        solvers = {name: make_ksp(system, options) for name, options in direct_solvers().items()}
        best = dict.fromkeys(solvers, np.inf)
        for name in list(solvers) * 5:
            self.ksp = solvers[name]
            best[name] = min(best[name], self.seconds(20))
        self.name = min(best, key=best.get)
        self.ksp, self.options = solvers.pop(self.name), direct_solvers()[self.name]
        for ksp in solvers.values():
            ksp.destroy()

    def seconds(self, steps, product=True):
        with stopwatch() as watch:
            for _ in range(steps):
                if product:
                    self.mass.mult(self.given, self.b)
                self.ksp.solve(self.b, self.x)
        return watch.seconds


def weights(steps):
    """b_j / tau^alpha for T = 1."""
    return np.diff(np.arange(steps + 1) ** (1 - ALPHA)) * steps**ALPHA / gamma(2 - ALPHA)


def factorized_step(model, leading, options):
    """The function from a history sum to the next solution."""
    mass, system = model.matrices(leading)
    ksp, (b, x) = make_ksp(system, options), system.createVecs()

    def step(known):
        x.array[:] = known
        mass.mult(x, b)
        b.array[model.fixed] = 0
        ksp.solve(b, x)
        return x.array

    return step


def careful_loop(model, steps, options):
    """One factorization, and one matrix-vector product over the history per step."""
    b, past = weights(steps), np.empty((steps + 1, model.unknowns))
    step, past[0] = factorized_step(model, b[0], options), model.initial.x.array
    for n in range(1, steps + 1):
        past[n] = step(np.append(b[n - 1], -np.diff(b[:n])[::-1]) @ past[:n])
    return past[-1]


def plain_loop(model, steps, options):
    """`LinearProblem` in a loop, and the history as a list."""
    b, known, past = weights(steps), fem.Function(model.V), [model.initial.x.array]
    problem = LinearProblem(
        fem.Constant(model.V.mesh, b[0]) * model.mass + model.stiffness,
        known * ufl.TestFunction(model.V) * ufl.dx,
        bcs=model.bcs,
        petsc_options={"ksp_type": "preonly"} | options,
        **({"petsc_options_prefix": "plain_"} if VERSION >= (0, 10) else {}),
    )
    for n in range(1, steps + 1):
        known.x.array[:] = b[n - 1] * past[0]
        for j in range(1, n):
            known.x.array[:] += (b[j - 1] - b[j]) * past[n - j]
        past.append(problem.solve().x.array.copy())
    return past[-1]


def pycaputo_loop(model, steps, options):
    """pycaputo's L1 method, with its implicit solve replaced by the same factorization."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import L1
    from pycaputo.stepping import evolve

    leading = weights(steps)[0]
    step = factorized_step(model, leading, options)

    @dataclass(frozen=True)
    class Factorized(L1):
        def solve(self, t, y0, c, r):
            return step(leading * r).copy()

    method = Factorized(
        ds=(CaputoDerivative(ALPHA),) * model.unknowns,
        control=make_fixed_controller(1 / steps, tstart=0.0, nsteps=steps),
        source=lambda t, y: 0 * y,
        source_jac=None,
        y0=(model.initial.x.array.copy(),),
    )
    for event in evolve(method, dtinit=1 / steps):
        values = event.y
    return values


def refactorizing_loop(model, grid, options):
    """A graded grid with a numeric factorization per step, and our own history to be fair."""
    from l1dolfinx import L1History

    history = L1History(ALPHA, model.initial.x.array, grid)
    mass, stiffness = model.matrices(0)
    inner_mass = assemble_matrix(fem.form(model.mass), bcs=model.bcs)
    inner_mass.assemble()
    system = stiffness.copy()
    ksp, (b, x) = make_ksp(system, options), system.createVecs()
    for _ in range(grid.steps):
        stiffness.copy(system, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        system.axpy(history.leading, inner_mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        x.array[:] = history.sum()
        mass.mult(x, b)
        b.array[model.fixed] = 0
        ksp.solve(b, x)
        history.append(x.array)
    return x.array.copy()
