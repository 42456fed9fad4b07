"""Dirichlet data given as an expression, against values computed from the dofs' coordinates."""

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

import l1dolfinx as l1
from l1dolfinx.forms.separation import ONE, compile_factors
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.space.conditions.boundary import Boundary

TIMES = np.linspace(0, 1, 6)


def left(x):
    return x[0] < 1e-9


def bottom(x):
    return x[1] < 1e-9


def square(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 3), ("Lagrange", 2))
    return V, ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)


def test_values_follow_time_constants_functions_and_the_mesh(comm):
    V, x, t = square(comm)
    c, f = fem.Constant(V.mesh, 2.0), cases.function(V, lambda x: 1 + x[1])
    inlet = l1.dirichletbc(c * x[1] * ufl.sin(5 * t) + f, fem.locate_dofs_geometrical(V, left), V)
    floor = fem.dirichletbc(t, fem.locate_dofs_geometrical(V, bottom), V)
    on_floor = bottom(V.tabulate_dof_coordinates().T)
    boundary, unbound = Boundary(V, [inlet, floor]), Boundary(V, [inlet, floor])
    boundary.bind(t)
    assert Boundary(V, inlet).follows(t)
    assert len(boundary.data(skip=t)) == 2
    for array in (t.value, c.value, f.x.array, V.mesh.geometry.x):
        array *= 1.5
        factors, rows = boundary.separate(t, TIMES)
        assert factors[0] == ONE
        for time in TIMES:
            t.value = time
            y = V.tabulate_dof_coordinates()[:, 1]
            exact = np.where(on_floor, time, c.value * y * np.sin(5 * time) + f.x.array)
            exact = pytest.approx(exact[boundary.dofs], abs=1e-13)
            assert boundary.values() == exact
            assert unbound.values() == exact
            assert compile_factors(factors, t)(time) @ rows == exact


@pytest.mark.parametrize("origin", [0.0, 5e5])
def test_data_that_cancels_is_evaluated_as_written(comm, origin):
    V = fem.functionspace(mesh.create_interval(comm, 8, [origin, origin + 1]), ("Lagrange", 1))
    x, t, X = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, origin)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < origin + 0.2)
    boundary = Boundary(V, l1.dirichletbc((x[0] - (X + t)) ** 4, dofs, V))
    assert (boundary.separate(t, TIMES) is None) == bool(origin)
    for time in TIMES:
        t.value = time
        exact = (V.tabulate_dof_coordinates()[boundary.dofs, 0] - origin - time) ** 4
        assert boundary.values() == pytest.approx(exact, abs=1e-9)


def test_parts_and_components_of_a_mixed_space(comm):
    domain = mesh.create_unit_square(comm, 3, 3)
    parts = [("P", 2, (2,)), ("RT", 1, None), ("P", 1, None)]
    parts = [basix.ufl.element(name, "triangle", k, shape=shape) for name, k, shape in parts]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    x, facets = ufl.SpatialCoordinate(domain), mesh.locate_entities_boundary(domain, 1, left)
    data = [
        (W.sub(0), [x[1] ** 2, x[1] > 0.4], lambda x: np.array([x[1] ** 2, x[1] > 0.4])),
        (W.sub(0).sub(0), 7, lambda x: 7 + 0 * x[0]),
        (W.sub(1), ufl.as_vector([1, 2]), lambda x: np.array([1 + 0 * x[0], 2 + 0 * x[0]])),
        (W.sub(2), ufl.zero(), lambda x: 0 * x[0]),
    ]
    plain, from_pairs, from_arrays = [], [], []
    for V, value, function in data:
        collapsed = V.collapse()[0]
        pair = fem.locate_dofs_topological((V, collapsed), 1, facets)
        plain.append(fem.dirichletbc(cases.function(collapsed, function), pair, V))
        from_pairs.append(l1.dirichletbc(value, pair, V))
        from_arrays.append(l1.dirichletbc(value, fem.locate_dofs_topological(V, 1, facets), V))
    expected = Boundary(W, plain)
    for bcs in (from_pairs, from_arrays):
        assert np.array_equal(Boundary(W, bcs).dofs, expected.dofs)
        assert Boundary(W, bcs).values() == pytest.approx(expected.values(), abs=1e-14)


def test_pull_back_is_the_derivative(comm):
    S, x, _ = square(comm)
    V = fem.functionspace(S.mesh, ("Lagrange", 1, (2,)))
    c = fem.Constant(V.mesh, np.array([1.5, 0.7]))
    f = cases.function(V, lambda x: np.array([1 + x[0] * x[1], 2 - x[1]]))
    value = [x[1] ** c[0] * c[1], f[0] ** 2 + c[1] * f.sub(1).dx(0)]
    bcs = [
        fem.dirichletbc(f, fem.locate_dofs_geometrical(V, lambda x: x[1] > 0.9)),
        l1.dirichletbc(value, fem.locate_dofs_geometrical(V, left), V),
        fem.dirichletbc(c, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.9), V),
    ]
    boundary, rng = Boundary(V, bcs), np.random.default_rng(comm.rank)
    weights = rng.random(boundary.dofs.size)
    assert not boundary.holds(fem.Function(V))
    for control, array in ((c, c.value), (f, f.x.array[: owned_size(V)])):
        assert boundary.holds(control)
        direction = rng.random(array.size) if control is f else np.array([0.3, -0.8])
        slope = boundary.pull_back(weights, control) @ direction
        sums = []
        for step in (1e-5, -2e-5, 1e-5):
            array += step * direction
            f.x.scatter_forward()
            sums.append(comm.allreduce(weights @ boundary.values()))
        slope = comm.allreduce(slope) if control is f else slope
        assert slope == pytest.approx((sums[0] - sums[1]) / 2e-5, rel=1e-8)


def test_a_pulse_at_an_inlet_needs_no_callback():
    V, grid = cases.space(1, 8), l1.TimeGrid.uniform(1.0, 10)
    t, level = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 1.0)
    dofs, v = fem.locate_dofs_geometrical(V, left), ufl.TestFunction(V)

    def run(bc, update=None):
        t.value = 0
        u = l1.project(0.0, V, bcs=[bc])
        F = l1.caputo(u, 0.5) * v * dx + u.dx(0) * v.dx(0) * dx
        with l1.FractionalProblem(F, u, grid, bcs=[bc], t=t, update=update) as problem:
            return cases.whole(problem.solve())

    def update(time):
        level.value = time < 0.35

    expected = run(fem.dirichletbc(level, dofs, V), update)
    assert run(l1.dirichletbc(t < 0.35, dofs, V)) == pytest.approx(expected, abs=1e-10)


def test_bad_input_on_one_rank_is_refused_on_all(comm):
    V, x, _ = square(comm)
    dofs = fem.locate_dofs_geometrical(V, left)
    for value, indices, error, message in [
        (lambda x: x[0], dofs, TypeError, "not a Python function"),
        (x, dofs, ValueError, "shape"),
        (ufl.TestFunction(V), dofs, ValueError, "test or trial"),
        (1.0, [10**6], ValueError, "not in V"),
        (1.0, [0.5], TypeError, "integers"),
    ]:
        with pytest.raises(error, match=message):
            l1.dirichletbc(*((value, indices) if comm.rank == 0 else (1.0, dofs)), V)
    with pytest.raises(ValueError, match="another function space"):
        l1.project(0.0, square(comm)[0], bcs=[l1.dirichletbc(1.0, dofs, V)])
