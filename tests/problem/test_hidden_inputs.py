"""The time, the solution and other meshes in places that the form itself does not show."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

import l1dolfinx as l1
from l1dolfinx.compat import VERSION

GRID = l1.TimeGrid([0, 1])


@pytest.fixture
def uniform():
    """A solution of 1 everywhere, its test function, and the time."""
    V = cases.space(1, 8)
    u = cases.function(V, lambda x: 1 + 0 * x[0])
    return u, ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)


@pytest.fixture
def onset(uniform):
    """A function of 0.4 on a submesh of all cells, and the entity maps for it."""
    domain = uniform[0].function_space.mesh
    cell_map = domain.topology.index_map(1)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    part, entities, *_ = mesh.create_submesh(domain, 1, cells)
    maps = [entities] if VERSION >= (0, 10) else {part: np.argsort(entities).astype(np.int32)}
    return cases.function(fem.functionspace(part, ("DG", 0)), lambda x: 0.4 + 0 * x[0]), maps


def test_a_kernel_takes_functions_of_constants(uniform):
    logarithm = fem.Constant(uniform[0].function_space.mesh, np.log(3.0))
    kernels = [l1.kernels.tempered(0.5, rate) for rate in (ufl.exp(logarithm), 3.0)]
    first, second = (l1.L1History(kernel, 1.0, GRID).leading for kernel in kernels)
    assert first == pytest.approx(second, rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("pulse", [False, True])
def test_an_amplitude_may_hold_the_time(uniform, pulse):
    u, v, t = uniform
    amplitude = ufl.conditional(abs(t - 0.7) < 1e-5, 5e4, 0) if pulse else 2 * t
    # Without decay the term is the amplitude times u - u(0), and the amplitude's integral is 1.
    memory = l1.caputo(u, kernel=l1.kernels.exponentials([0.0], [amplitude]))
    F = (l1.caputo(u, 1) + memory - amplitude) * v * dx
    with l1.FractionalProblem(F, u, GRID, t=t, rtol=1e-5) as problem:
        assert cases.whole(problem.solve()) == pytest.approx(2 - np.exp(-1), rel=1e-5)
    with pytest.raises(ValueError, match="kernel depends on the time"):
        l1.FractionalProblem(F, u, GRID, t=t, method="krylov")


def test_a_bound_must_not_be_the_solution(uniform):
    u, v, _ = uniform
    with pytest.raises(ValueError, match=r"a bound .* being solved for"):
        l1.FractionalProblem(l1.caputo(u, 0.5) * v * dx, u, GRID, bounds=(u, None))


@pytest.mark.long
def test_a_pulse_may_be_timed_by_a_function_on_a_submesh(uniform, onset):
    (u, v, t), (start, maps) = uniform, onset
    source = ufl.conditional(abs(t - start) < 1e-5, 5e4, 0)
    F = (l1.caputo(u, 1) - source) * v * dx(u.function_space.mesh)
    with l1.FractionalProblem(F, u, GRID, t=t, rtol=1e-5, entity_maps=maps) as problem:
        assert cases.whole(problem.solve()) == pytest.approx(2, rel=1e-5)


def test_a_memory_term_must_live_on_the_mesh_of_the_solution(uniform, onset):
    (u, v, _), (k, maps) = uniform, onset
    for term in (l1.caputo(k * u, 0.5), l1.caputo(u, k), l1.rl_integral(k, 0.5)):
        F = (l1.caputo(u, 1) + term) * v * dx(u.function_space.mesh)
        with pytest.raises(ValueError, match="another mesh than u"):
            l1.FractionalProblem(F, u, GRID, entity_maps=maps)
