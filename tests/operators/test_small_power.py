"""Both operators with the propagator and with `rtol`, against dense matrices."""

import cases
import models
import numpy as np
import pytest
import ufl
from cases import Case, whole
from dolfinx import fem
from test_laplacian import box, constants, cubic, dense_power
from ufl import dx, grad, inner

import l1dolfinx as l1

long = pytest.mark.long


def local(*values):
    """A form with a capacity, diffusion, a reaction, and a steady and a moving source."""

    def form(u, d, v, t):
        V = v.ufl_function_space()
        capacity, diffusion, reaction, steady, moving = constants(V, *values)
        source = steady + moving * ufl.cos(9 * t) * ufl.SpatialCoordinate(V.mesh)[1]
        terms = (capacity * d[0] + reaction * u - source) * v + diffusion * inner(grad(u), grad(v))
        return terms * dx

    return form


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize(
    ("s", "values", "scheme"),
    [
        (0.1, (1, 0, 0, 0, 0), "l1"),
        (0.9, (3, 0, 0, 0, 2), "bdf2"),
        (0.4, (2, 0.1, 3, 1, 0), "l1-corrected"),
    ],
)
def test_the_power_of_the_small_pencil(s, values, scheme, fixed):
    V, grid = cases.space(2, 14), l1.TimeGrid.uniform(0.5, 8)
    bcs = cases.dirichlet(V) if fixed else []
    A = 1.5 * l1.fractional_laplacian(V, s, bcs=bcs)
    extra = 1.5 * dense_power(V, s, bcs, nullity=not fixed)
    # The initial value disagrees with the Dirichlet data.
    case = Case(V, local(*values), (0.7,), lambda x: 1.0 * (x[0] < 0.4), bcs, extra=extra)
    with case.problem(grid, operator=A, scheme=scheme) as problem:
        found = whole(problem.solve())
    if fixed and scheme != "l1":  # the plain sum does not correct that jump
        reference = case.trajectory(grid, operator=A, scheme=scheme, method="stepping")
    else:
        reference = case.reference(grid, scheme)
    assert cases.distance(found, reference[-1]) < 1e-10
    assert problem.stats.method == "krylov"
    assert problem.stats.solves <= 100
    assert problem.stats.factorizations <= 6


def test_mass_is_kept_for_ever_and_factors_after_a_reset():
    V = cases.space(2, 14)
    case, mass = Case(V, local(1, 0, 0, 0, 0), (0.9,), box), models.matrices(V)[0].sum(axis=0)
    A = l1.fractional_laplacian(V, 0.1)
    with case.problem(l1.TimeGrid.geometric(1e-2, 1e14, 30), operator=A) as problem:
        mean = mass @ whole(problem.u)
        assert whole(problem.solve()) == pytest.approx(mean, rel=1e-11)
        before = problem.stats.factorizations
        problem.reset()
        problem.u.interpolate(box)
        A.scale(2.0)
        problem.solve()
    assert problem.stats.method == "krylov"
    assert problem.stats.factorizations == before


def both(name):
    V = cases.space(1, 24)
    bcs = cases.dirichlet(V)
    if name == "laplacian":
        return V, bcs, l1.fractional_laplacian(V, 0.6, bcs=bcs), dense_power(V, 0.6, bcs)
    A, unit = l1.riemann_liouville(V, 1.4, side="both", weights=(0.2, 0.8)), fem.Function(V)
    (x, y), columns = A.createVecs(), []
    for row in np.eye(25):
        cases.scatter(unit, row)
        x.array[:] = unit.x.array[: cases.owned(V)]
        A.mult(x, y)
        columns.append(cases.gather(V, y.array))
    return V, bcs, A, np.transpose(columns)


@pytest.mark.parametrize("method", ["krylov", pytest.param("stepping", marks=long)])
@pytest.mark.parametrize("name", ["laplacian", "riemann_liouville"])
def test_a_requested_error(name, method):
    V, bcs, A, dense = both(name)
    u, (mass, stiffness, _) = cases.rough(V), models.matrices(V)
    F, load = l1.caputo(u, 0.6) * ufl.TestFunction(V) * dx, mass @ whole(u)
    transform = models.response(
        V, dense.diagonal() != 0, lambda s: s**0.6, lambda s: s**-0.4 * load, dense - stiffness
    )
    model = models.Model(F, u, [0.01, 0.5], lambda t: models.invert(transform, t), {"bcs": bcs})
    errors, _, stats = model.errors(operator=A, rtol=1e-4, method=method)
    assert stats.method == method
    assert errors.max() < 2e-4


@long
@pytest.mark.parametrize("name", ["laplacian", "riemann_liouville"])
def test_a_requested_error_in_a_nonlinear_form(name):
    V, bcs, A, dense = both(name)
    case = Case(V, cubic, (0.8,), lambda x: np.sin(np.pi * x[0]), bcs, extra=dense)
    found = case.trajectory(l1.TimeGrid([0, 0.2]), operator=A, rtol=1e-3)
    reference = case.reference(l1.TimeGrid.uniform(0.2, 40), "bdf2")
    assert cases.distance(found[-1], reference[-1]) < 2e-3


@long
@pytest.mark.parametrize("name", ["laplacian", "riemann_liouville"])
def test_an_obstacle(name):
    V, bcs, A, dense = both(name)
    u, lower = cases.rough(V), cases.function(V, lambda x: 0.6 - 4 * (x[0] - 0.5) ** 2)
    F, start, mass = l1.caputo(u, 1) * ufl.TestFunction(V) * dx, whole(u), models.matrices(V)[0]
    options = {"bcs": bcs, "operator": A, "bounds": (lower, None)}
    with l1.FractionalProblem(F, u, l1.TimeGrid([0, 0.5]), **options) as problem:
        end = whole(problem.solve())
    free = dense.diagonal() != 0
    force, gap = (2 * mass @ (end - start) + dense @ end)[free], (end - whole(lower))[free]
    assert np.abs(np.minimum(force, gap)).max() < 1e-9
    assert force.max() > 1e-3
