"""petsc4py's arithmetic on our matrices, and the protocol that solvers use."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import l1dolfinx as l1

CELLS = 8


def dense(A):
    V, (x, y), columns = cases.space(1, CELLS), A.createVecs(), []
    for column in np.eye(CELLS + 1):
        x.array[:] = column[slice(*x.getOwnershipRange())]
        A.mult(x, y)
        columns.append(cases.gather(V, y.array))
    return np.transpose(columns)


def stored(V):
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrix = assemble_matrix(fem.form((w + w.dx(0)) * v * ufl.dx), bcs=cases.dirichlet(V))
    matrix.assemble()
    return matrix


@pytest.fixture(params=["riemann_liouville", "fractional_laplacian"])
def pair(request):
    V = cases.space(1, CELLS)
    if request.param == "riemann_liouville":
        return l1.riemann_liouville(V, 1.3), l1.riemann_liouville(V, 1.7, side="right")
    A, B = (l1.fractional_laplacian(V, 0.4, bcs=cases.dirichlet(V)) for _ in range(2))
    B.scale(5.0)
    return A, B


def test_arithmetic(pair):
    A, B = pair
    a, b = dense(A), dense(B)
    for matrix, exact in [
        (A + B, a + b),
        (A - 2 * B, a - 2 * b),
        (sum([A, B, A]), 2 * a + b),
        (np.float64(3) * A, 3 * a),
        (-A * 2, -2 * a),
        (A / 4, a / 4),
        (A.copy(), a),
        (A.copy(B.duplicate()), a),
        (A.duplicate(), 0 * a),
        (A.duplicate(copy=True), a),
        (A.transpose(PETSc.Mat()), a.T),
        (A, a),
        (B, b),
    ]:
        assert dense(matrix) == pytest.approx(exact, abs=1e-10)
    A += B
    A.axpy(2.0, A)
    A.aypx(0.5, B)
    A -= 2 * B
    A *= 2
    A.transpose()
    assert dense(A) == pytest.approx((3 * a + b).T, abs=1e-9)
    assert A.isSymmetric() == np.allclose(a, a.T)


def test_what_cannot_work_says_what_can(pair):
    A, V = pair[0], cases.space(1, CELLS)
    before, S, other = dense(A), stored(V), l1.fractional_laplacian(V, 0.6, bcs=cases.dirichlet(V))
    for attempt in [
        lambda: A + S,
        lambda: S + A,
        lambda: S - A,
        lambda: A + other,
        lambda: A + 1.0,
        lambda: A.axpy(1.0, S),
        lambda: A.copy(S),
        lambda: A.shift(1.0),
        lambda: A.zeroRows([0]),
    ]:
        with pytest.raises(TypeError, match="in the form F instead"):
            attempt()
    assert np.array_equal(dense(A), before)


@pytest.mark.parametrize("transpose", [False, True])
def test_preconditioners_are_near_the_inverse(pair, transpose):
    V = cases.space(1, CELLS)
    S, inside = stored(V), cases.whole(cases.function(V, lambda x: x[0] * (1 - x[0]))) > 1e-9
    S.scale(40.0)
    for A in (pair[0], pair[1], pair[0] + pair[1]):
        inverse = A.getPythonContext().preconditioner(S, transpose=transpose)
        total, owned = dense(A) + dense(S), slice(*S.getOwnershipRange())
        columns = (total if transpose else total.T)[inside]
        product = np.array([cases.gather(V, inverse(column[owned])) for column in columns])
        distances = np.abs(np.linalg.eigvals(product[:, inside]) - 1)
        assert np.median(distances) < 0.5


@pytest.mark.long
@pytest.mark.parametrize("options", [{"method": "stepping"}, {"method": "krylov"}, {"rtol": 1e-3}])
def test_boundary_values_must_stay_zero(pair, options):
    V = cases.space(1, CELLS)
    u, (t, size) = cases.rough(V), (fem.Constant(V.mesh, 0.0) for _ in range(2))
    F, grid = l1.caputo(u, 0.5) * ufl.TestFunction(V) * ufl.dx, l1.TimeGrid.uniform(1, 3)
    bcs = [l1.dirichletbc(size * t, cases.boundary_dofs(V), V)]
    with l1.FractionalProblem(F, u, grid, bcs=bcs, t=t, operator=pair[0], **options) as problem:
        problem.solve()
        problem.reset()
        size.value = 1.0
        with pytest.raises(ValueError, match="zero Dirichlet"):
            problem.solve()


@pytest.mark.parametrize("stretch", [3.0, -0.5])
def test_the_derivative_follows_its_mesh(comm, stretch):
    V = fem.functionspace(mesh.create_unit_interval(comm, CELLS), ("Lagrange", 1))
    A = l1.riemann_liouville(V, 1.3)
    x, y = A.createVecs()
    x.array[:] = np.random.default_rng(comm.rank).random(x.getLocalSize())
    # In a mirror, left and right swap.
    (A.mult if stretch > 0 else A.multTranspose)(x, y)
    exact = abs(stretch) ** -0.3 * y.array
    V.mesh.geometry.x[:] *= stretch
    A.mult(x, y)
    assert y.array == pytest.approx(exact, abs=1e-12)
    V.mesh.geometry.x[:] **= 2
    with pytest.raises(ValueError, match="uniform mesh"):
        A.getPythonContext().state()
