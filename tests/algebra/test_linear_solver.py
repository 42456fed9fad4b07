"""`System` and `LinearSolver` on stored matrices, against dense solves."""

import functools
import signal
from contextlib import ExitStack

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import l1dolfinx as l1
from l1dolfinx.algebra import choice
from l1dolfinx.algebra.choice import Workload
from l1dolfinx.algebra.ksp import LinearSolver, SolverSettings
from l1dolfinx.algebra.matrices.operator import Operator
from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.runtime.interrupts import uninterrupted
from l1dolfinx.runtime.petsc import VectorPair
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.fields import Fields

SOLVERS = {
    "default": {},
    "multigrid": {},
    "mumps": {"pc_factor_mat_solver_type": "mumps"},
    "gamg": {"pc_type": "gamg"},
    "jacobi": {"ksp_type": "gmres", "pc_type": "jacobi"},
    "bcgs": {"ksp_type": "bcgs", "pc_type": "bjacobi"},
    "none": {"ksp_type": "gmres", "pc_type": "none", "ksp_gmres_restart": 400},
}


@functools.cache
def scalar():
    """A space, and its dense mass, stiffness and advection matrices."""
    V = cases.space(2, 7)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m, k, a = (fem.Constant(V.mesh, 0.0) for _ in range(3))
    form = fem.form(((m * u + a * u.dx(0)) * v + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx)
    matrices = []
    for values in np.eye(3):
        m.value, k.value, a.value = values
        matrices.append(cases.dense(form))
    return V, *matrices


@functools.cache
def blocked(count):
    return fem.functionspace(scalar()[0].mesh, ("Lagrange", 1, (count,)))


class Bench(ExitStack):
    """A solver that takes and gives whole NumPy arrays."""

    def __init__(self, V, options=(), operator=None, fixed=(), ksp=None):
        super().__init__()
        self.V, self.tally, size = V, Tally(), V.dofmap.index_map_bs
        self.own = slice(*size * np.array(V.dofmap.index_map.local_range))
        settings = SolverSettings(
            V.mesh.comm, Workload.of(V), dict(options), "b_", 1e-12, self.tally
        )
        self.system = System(V, self.local(fixed), operator and Operator(operator, V))
        self.solver, self.vectors = LinearSolver(settings, 10**5, ksp), VectorPair(V)
        for item in (self.system, self.solver, self.vectors):
            self.callback(item.destroy)

    def local(self, dofs):
        dofs = np.array(dofs, dtype=np.int32)
        return dofs[(dofs >= self.own.start) & (dofs < self.own.stop)] - self.own.start

    def stored(self, dense):
        matrix = stored(self.V, dense)
        self.callback(matrix.destroy)
        return matrix

    def solve(self, b, guess=None, **options):
        x = np.full(self.vectors.size, np.nan)
        fill = None if guess is None else lambda out: np.copyto(out, guess[self.own])
        self.solver.solve(self.system, self.vectors, b[self.own].copy(), x, fill, **options)
        return cases.gather(self.V, x)


def stored(V, dense):
    first, size = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs, cases.owned(V)
    rows = dense[first : first + size]
    starts = np.append(0, np.count_nonzero(rows, axis=1).cumsum()).astype(PETSc.IntType)
    csr = starts, np.nonzero(rows)[1].astype(PETSc.IntType), rows[rows != 0]
    return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=V.mesh.comm)


def bench(name, V, monkeypatch):
    if name == "multigrid":
        monkeypatch.setitem(choice._LARGEST_FACTOR, 2, 0)
    return Bench(V, SOLVERS[name])


@functools.cache
def three_fields(coupling, mass=30.0):
    """A well scaled system whose fields differ in diffusion and advection."""
    _, M, K, A = scalar()
    feeds = {
        "none": np.zeros((3, 3)),
        "up": np.tri(3, k=-1).T,
        "down": np.tri(3, k=-1),
        "weak": 1e-5 * (1 - np.eye(3)),
        "both": 1 - np.eye(3),
    }[coupling]
    parts = (M, mass * np.eye(3) - 5 * feeds), (K, np.diag([1, 0.1, 3])), (A, np.diag([0, 4, 0]))
    return sum(np.kron(*part) for part in parts)


def worst_field(x, exact):
    return max(cases.distance(x[field::3], exact[field::3]) for field in range(3))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "coupling",
    ["up", "both", *(pytest.param(k, marks=pytest.mark.long) for k in ("none", "down", "weak"))],
)
def test_each_field_is_solved_to_its_own_size(name, coupling, monkeypatch):
    random, A = np.random.default_rng(1), three_fields(coupling)
    scales = [
        ([1e7, 1e-6, 1], [1e7, 1e-6, 1]),
        ([1e20, 1e-12, 1e3], [1e20, 1e-12, 1e3]),
        ([1e-12, 1e20, 1e-3], [1e9, 1e-15, 1]),
        ([1, 1, 1], [1e-14, 1, 1e14]),
    ]
    for sizes, equations in scales:
        sizes, equations = (np.tile(scale, len(A) // 3) for scale in (sizes, equations))
        with bench(name, blocked(3), monkeypatch) as solver:
            # The last matrices are solved with the preconditioner of an earlier one.
            for mass, transpose in [(30, False), (33, False), (36, False), (40, True)]:
                A, b = three_fields(coupling, mass), random.uniform(0, 1, len(A))
                solver.system.combine([(1.0, solver.stored(equations[:, None] * A / sizes))])
                exact = np.linalg.solve(A.T if transpose else A, b)
                rows, columns = (1 / sizes, 1 / equations) if transpose else (equations, sizes)
                x = solver.solve(rows * b, 1.001 * columns * exact, transpose=transpose)
                assert worst_field(x / columns, exact) < 1e-10
            assert ("GAMG" in solver.solver.description) == (name == "multigrid")


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("noise", [False, True])
def test_a_field_may_be_zero_or_rounding_noise(name, noise, monkeypatch):
    A = three_fields("both" if noise else "up")
    exact = np.random.default_rng(2).uniform(1, 2, len(A)) * np.tile([1e7, 1e7, 0], len(A) // 3)
    with bench(name, blocked(3), monkeypatch) as solver:
        solver.system.combine([(1.0, solver.stored(A))])
        x = solver.solve(A @ exact)
        assert cases.distance(x, exact) < 1e-10
        assert not solver.solve(0 * exact).any()


def test_a_singular_field_does_not_hide_behind_a_large_one():
    _, M, K, _ = scalar()
    A = np.kron(M, np.diag([1, 0, 1])) + np.kron(K, np.eye(3))
    with Bench(blocked(3), SOLVERS["mumps"]) as solver:
        solver.system.combine([(1.0, solver.stored(A))])
        with pytest.raises(l1.SolverError, match="null space"):
            solver.solve(np.tile([1e7, 1e-6, 1], len(M)))


@pytest.mark.parametrize("name", ["mumps", "jacobi"])
def test_a_consistent_singular_system_is_solved_up_to_its_null_space(name):
    _, M, K, _ = scalar()
    A = np.kron(M, np.diag([1, 0, 1])) + np.kron(K, np.eye(3))
    exact = np.random.default_rng(5).uniform(1, 2, len(A)) * np.tile([1e7, 1e-6, 1], len(M))
    with Bench(blocked(3), SOLVERS[name]) as solver:
        solver.system.combine([(1.0, solver.stored(A))])
        x = solver.solve(A @ exact)
    x[1::3] -= np.mean((x - exact)[1::3])
    assert worst_field(x, exact) < 1e-9


@pytest.mark.parametrize("name", ["default", "multigrid", "mumps", "jacobi"])
def test_transposed_and_rough_solves(name, monkeypatch):
    V, M, K, A = scalar()
    matrix, b = M + K + 10 * A, np.random.default_rng(3).uniform(0, 1, len(M))
    with bench(name, V, monkeypatch) as solver:
        solver.system.combine([(1.0, solver.stored(matrix))])
        assert cases.distance(solver.solve(b, transpose=True), np.linalg.solve(matrix.T, b)) < 1e-10
        exact, counts = np.linalg.solve(matrix, b), []
        for rtol in (1e-3, None):
            before = solver.tally.iterations
            assert cases.distance(solver.solve(b, rtol=rtol), exact) < 100 * (rtol or 1e-12)
            counts.append(solver.tally.iterations - before)
        assert counts[0] < counts[1] or counts == [1, 1]
        assert solver.tally.factorizations == (1 if counts == [1, 1] else 2)


class Shell:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, x, y):
        self.matrix.mult(x, y)


class TwoWayShell(Shell):
    def multTranspose(self, _, x, y):
        self.matrix.multTranspose(x, y)


@pytest.mark.parametrize("kind", [None, Shell, TwoWayShell])
def test_terms_and_held_dofs_may_differ_between_calls(kind):
    V, M, K, A = scalar()
    random, operator = np.random.default_rng(4), stored(V, A)
    far = np.zeros_like(M)
    far[5, -5] = far[-7, 7] = 0.5
    if kind:
        operator = PETSc.Mat().createPython(operator.getSizes(), kind(operator), V.mesh.comm)
        operator.setUp()
    with Bench(V, operator=operator, fixed=[0, 50]) as solver:
        dense = [np.diag(M.sum(axis=1)), K, far, M]
        matrices = [solver.stored(matrix) for matrix in dense]
        for chosen, count in [([0], 40), ([0, 1], 9), ([2, 1, 3], 0), ([3, 1], 20), ([0, 1], 0)]:
            factors, held = random.uniform(50, 99, 4), random.choice(len(M), count, replace=False)
            terms = [(factors[k], matrices[k]) for k in chosen]
            solver.system.combine(terms, held=solver.local(held) if count else None)
            out = np.union1d(held, [0, 50])
            assert np.array_equal(solver.system.fixed, solver.local(out))
            whole, b = A + sum(factors[k] * dense[k] for k in chosen), random.uniform(0, 1, len(M))
            whole[out], whole[:, out], whole[out, out], b[out] = 0, 0, 1, 0
            assert cases.distance(solver.solve(b), np.linalg.solve(whole, b)) < 1e-10
            if kind is Shell:
                with pytest.raises(l1.SolverError, match="multTranspose"):
                    solver.solve(b, transpose=True)
            else:
                exact = np.linalg.solve(whole.T, b)
                assert cases.distance(solver.solve(b, transpose=True), exact) < 1e-10
            matrices[0].scale(2.0)
            dense[0] = 2 * dense[0]


@pytest.mark.parametrize("held", [(), (9, 10, 30)])
def test_a_fractional_operator_is_solved_transposed(held):
    V = cases.space(1, 48)
    operator, identity = l1.riemann_liouville(V, 1.5), np.eye(49)
    x = cases.whole(cases.function(V, lambda x: x[0]))
    ends = [x.argmin(), x.argmax()]
    with Bench(V, operator=operator, fixed=ends) as solver:
        solver.callback(operator.destroy)
        columns = [solver.vectors.multiply(operator, e[solver.own].copy()) for e in identity]
        whole = identity + np.array([cases.gather(V, column) for column in columns]).T
        out, b = np.union1d(ends, held).astype(int), 1 + x
        whole[out], whole[:, out], whole[out, out], b[out] = 0, 0, 1, 0
        solver.system.combine([(1.0, solver.stored(identity))], held=solver.local(held))
        assert cases.distance(solver.solve(b, transpose=True), np.linalg.solve(whole.T, b)) < 1e-10
        assert solver.tally.iterations <= 3 + 2 * len(held)


@pytest.mark.parametrize(("renew", "factorizations"), [(True, 12), (False, 2)])
def test_a_changing_matrix_is_factorized_on_request(renew, factorizations):
    V, M, K, _ = scalar()
    snes, b = PETSc.SNES().create(V.mesh.comm), np.ones(len(M))
    with Bench(V, ksp=snes.getKSP()) as solver:
        solver.callback(snes.destroy)
        terms = solver.stored(M), solver.stored(K)
        for factor in np.linspace(1, 1.001, 12):
            solver.system.combine(list(zip((factor, 1.0), terms, strict=True)))
            for _ in range(2):
                if renew:
                    solver.solver.renew()
                assert cases.distance(solver.solve(b), np.linalg.solve(factor * M + K, b)) < 1e-10
        assert solver.tally.factorizations == factorizations
        assert solver.solver.ksp.getType() == ("preonly" if renew else "cg")


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly"}])
@pytest.mark.parametrize("ritz", [False, True])
def test_projections_keep_a_small_field(ritz, options):
    V = blocked(3)
    sizes = np.array([1e20, 1e-12, 1.0])
    data = cases.function(V, lambda x: sizes[:, None] * [1 + x[0], np.sin(9 * x[1]), x[0] < 0.5])
    bcs = cases.dirichlet(V, data)
    if ritz:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        weights = fem.Constant(V.mesh, np.array([1e-9, 1e9, 1.0]))
        energy = sum(weights[k] * ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) for k in range(3))
        form = (energy + 1e23 * u[1] * v[0]) * ufl.dx
        result = l1.ritz_project(data, V, bcs=bcs, form=form, petsc_options=options)
    else:
        result = l1.project(data, V, bcs=bcs, petsc_options=options)
    errors, norms = Fields(V).norms(result.x.array - data.x.array, data.x.array)
    assert (errors < 1e-11 * norms).all()


def test_a_second_ctrl_c_waits_only_for_the_inner_block(ctrl_c):
    reached = []

    def run():
        with uninterrupted(unless_repeated=True):
            with uninterrupted() as waiting:
                signal.raise_signal(ctrl_c)
                signal.raise_signal(ctrl_c)
                reached.append(bool(waiting))
            reached.append("too far")

    with pytest.raises(KeyboardInterrupt):
        run()
    assert reached == [True]
    assert signal.getsignal(ctrl_c) is signal.default_int_handler
