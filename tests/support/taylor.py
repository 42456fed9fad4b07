"""Checking gradients against differences of forward runs."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import l1dolfinx as l1
from l1dolfinx.problem import evolution_of


def interpolated(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return function


def make_rod():
    """Advection, diffusion and a source, from an initial value that misses the boundary data."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    V, cells = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    m = SimpleNamespace(domain=domain, V=V, cells=cells, v=ufl.TestFunction(V))
    m.constant = lambda value: fem.Constant(domain, np.array(value, dtype=float))
    m.alpha, m.speed, m.inflow, m.t = map(m.constant, (0.6, 0.3, 0.7, 0.0))
    m.u, m.k = (
        interpolated(V, lambda x: 1 + np.sin(3 * x[0])),
        interpolated(cells, lambda x: 1 + x[0]),
    )
    m.f, m.x = interpolated(V, lambda x: 1 + x[0] ** 2), ufl.SpatialCoordinate(domain)[0]
    left, right = (
        fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)
    )
    m.left, m.bcs = (
        left,
        [l1.dirichletbc(m.inflow * (1 + m.t), left, V), fem.dirichletbc(m.f, right)],
    )
    u, v = m.u, m.v
    m.rest = (0.1 * m.k * inner(grad(u), grad(v)) + (m.speed * u.dx(0) - m.f) * v) * dx
    m.term, m.points = l1.caputo(u, m.alpha), l1.Probe(u, [0.05, 0.3, 0.77])
    m.F = m.term * v * dx + m.rest

    def problem(F, grid=None, **options):
        grid = grid or l1.TimeGrid.uniform(1.0, 6)
        return l1.FractionalProblem(F, u, grid, **{"t": m.t, "bcs": m.bcs} | options)

    def check(F, controls, probes=(), check=None, grid=None, **options):
        with m.problem(F, grid, **options) as problem:
            check_gradient(problem, controls, [m.points, *probes], **check or {})

    m.problem, m.check = problem, check
    return m


def entries(control):
    """A flat view of a constant's entries, or of a function's owned dofs."""
    if not isinstance(control, fem.Function):
        return np.asarray(getattr(control, "value", control)).reshape(-1)
    dofmap = control.function_space.dofmap
    return control.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def check_gradient(problem, controls, probes, *, step=1e-3, rtol=2e-6, downward=False):
    """For each control, the Taylor remainder must be of order 2 and the slope that of the runs."""
    u, comm = problem.u, problem.u.function_space.mesh.comm
    initial, random = u.x.array.copy(), np.random.default_rng(1)
    weights = {}

    def weigh(probe):
        return lambda values: weights.setdefault(probe, random.uniform(-0.5, 1, values.shape))

    gradients = l1.gradient(problem, controls, {probe: weigh(probe) for probe in probes})
    assert np.array_equal(u.x.array, initial) and problem.stats.steps == 0
    middle = sum(np.sum(weights[probe] * probe.values) for probe in probes)
    scene, schedule = evolution_of(problem).scene, None
    if scene.request.rtol is not None:
        rtol = max(rtol, scene.request.rtol / 200)  # the solves of such runs are not exact
        with scene.requesting(records=True):
            problem.solve()
        schedule = evolution_of(problem).method.schedule()

    def value(control, change):
        u.x.array[:] = initial
        before = entries(control).copy()
        entries(control)[:] += change
        if isinstance(control, fem.Function):
            control.x.scatter_forward()
        problem.reset()
        with scene.requesting(schedule=schedule):
            problem.solve(probes=probes)
        entries(control)[:] = before
        if isinstance(control, fem.Function):
            control.x.scatter_forward()
        return sum(np.sum(weights[probe] * probe.values) for probe in probes)

    for k, (control, gradient) in enumerate(zip(controls, gradients, strict=True)):
        u.x.array[:] = initial
        is_field, now = isinstance(control, fem.Function), entries(control)
        size = comm.allreduce(np.abs(now).max(initial=0), op=max) or 1.0
        direction = np.random.default_rng(k).uniform(0.2, 1, now.size) * size * step
        direction *= -1 if downward else 1
        slope = entries(gradient) @ direction
        slope = comm.allreduce(slope) if is_field else slope
        rises = np.array([value(control, share * direction) - middle for share in (1, 0.5, 0.25)])
        remainders = rises - slope * np.array([1, 0.5, 0.25])
        floor = rtol * abs(slope)
        assert slope != 0, k
        assert abs(remainders[1]) <= abs(remainders[0]) / 3.7 + floor, (k, remainders, slope)
        extrapolated = rises @ np.array([1, -12, 32]) / 3
        assert abs(extrapolated - slope) <= floor, (k, extrapolated, slope)
    u.x.array[:] = initial
    problem.reset()
