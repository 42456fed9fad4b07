"""A separated source equals the source as written, wherever the mesh and the times lie."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from ufl import dx

import l1dolfinx as l1
from l1dolfinx.equations.source import Source
from l1dolfinx.runtime.owned import assemble_owned
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.fields import Fields

TIMES = np.linspace(0, 1, 11)


def check(form, V, t, times):
    """Compare with plain assembly. Returns whether the source separates, and its assemblies."""
    tally, written, fields = Tally(), fem.form(form), Fields(V)
    source = Source(form, V, t, fem.form, tally, 1e-10)
    work = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    for time in times:
        t.value = time
        exact = assemble_owned(written, work)
        error, size = fields.norms(source.vector() - exact, exact)
        assert (error <= 1e-11 * size).all()
    count = tally.vector_assemblies
    source.forget()
    separates = source.separates(times)
    assert t.value == times[-1]
    return separates, count


def interval(comm, origin, shape=None):
    domain = mesh.create_interval(comm, 8, [origin, origin + 1])
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    return V, ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)


@pytest.mark.parametrize(("origin", "start"), [(0.0, 0.0), (5e5, 0.0), (0.0, 1.7e9), (100.0, 0.0)])
def test_a_small_field_far_from_the_origin_beside_a_large_one(comm, origin, start):
    V, v, x, t = interval(comm, origin, (2,))
    shift = fem.Constant(V.mesh, origin)
    form = (1e40 * t * v[0] + (x + fem.Constant(V.mesh, start) - (shift + t)) ** 4 * v[1]) * dx
    separates, count = check(form, V, t, start + TIMES)
    assert separates == (origin + start == 0)
    assert count < TIMES.size or not separates


@pytest.mark.parametrize(("origin", "harmless"), [(0.0, True), (1000.0, False)])
def test_cancellation_inside_a_load(comm, origin, harmless):
    V, v, x, t = interval(comm, origin)
    X = fem.Constant(V.mesh, origin)
    # The largest terms cancel before they are stored, and leave only their rounding behind.
    form = ((x - (X + t)) ** 2 - (x - 0.5 - (X + t)) ** 2) * v * dx
    assert check(form, V, t, TIMES)[0] == harmless


@pytest.mark.parametrize("zero", [0.0, 0.5])
@pytest.mark.long
def test_a_source_may_be_zero_at_an_instant(comm, zero):
    V, v, x, t = interval(comm, 0.0)
    form = (x * ufl.exp(t - fem.Constant(V.mesh, zero)) - x) ** 2 * v * dx
    assert check(form, V, t, np.linspace(0, 1, 21) ** (1 if zero else 6))[0]


@pytest.mark.parametrize(("rate", "scale"), [(400.0, 1e-150), (-400.0, 1e200)])
@pytest.mark.long
def test_terms_that_overflow_alone(comm, rate, scale):
    V, v, x, t = interval(comm, 0.0)
    rate, scale = fem.Constant(V.mesh, rate), fem.Constant(V.mesh, scale)
    form = (ufl.exp(rate * t) * (scale * x)) ** 2 * v * dx
    assert not check(form, V, t, np.array([0.8, 0.9, 1.0]))[0]


def test_a_run_in_map_coordinates(comm):
    def solve(origin, method):
        V, v, x, t = interval(comm, origin)
        u, X = fem.Function(V), fem.Constant(V.mesh, origin)
        F = (l1.caputo(u, 0.5) - (x - (X + t)) ** 4) * v * dx + u.dx(0) * v.dx(0) * dx
        with l1.FractionalProblem(F, u, l1.TimeGrid(TIMES), t=t, method=method) as problem:
            return cases.whole(problem.solve())

    near = solve(0.0, "krylov")
    assert solve(5e5, "auto") == pytest.approx(near, rel=1e-8)
    with pytest.raises(ValueError, match="cancel or overflow"):
        solve(5e5, "krylov")
