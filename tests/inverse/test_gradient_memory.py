"""How much an adjoint keeps, and how often it assembles."""

import tracemalloc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from taylor import make_rod

import l1dolfinx as l1
from l1dolfinx.inverse.adjoint.derivatives.partials import Partial
from l1dolfinx.inverse.adjoint.tape import backward


class Held:
    def __init__(self, step, vectors):
        self.step, self.vectors = step, vectors


class Counter:
    """A run that only counts its steps, and the vectors of what others still hold of it."""

    def __init__(self, steps, frame, saved):
        self.steps, self.frame_vectors, self.saved_vectors = steps, frame, saved
        self.step_number = self.taken = self.held = self.peak = 0

    def hand_out(self, vectors):
        item, self.held = Held(self.step_number, vectors), self.held + vectors
        weakref.finalize(item, lambda: setattr(self, "held", self.held - vectors))
        self.peak = max(self.peak, self.held)
        return item

    def step(self):
        self.step_number, self.taken = self.step_number + 1, self.taken + 1
        return self.hand_out(self.frame_vectors)

    def save(self):
        return self.hand_out(self.saved_vectors if self.step_number else 0)

    def resume(self, saved):
        self.step_number = saved.step


@pytest.mark.parametrize(
    ("steps", "frame", "saved", "budget", "passes"),
    [(1, 1, 50, 400, 1), (400, 1, 50, 400, 1), (401, 1, 50, 400, 1.2), (10_000, 3, 150, 1100, 4)],
)
def test_steps_come_back_in_order_within_the_budget(steps, frame, saved, budget, passes):
    run = Counter(steps, frame, saved)
    assert [item.step for item in backward(run, budget)] == list(range(steps, 0, -1))
    assert run.peak <= budget + 2 * frame and run.taken <= passes * steps


def test_a_coefficient_field_needs_few_assemblies(monkeypatch):
    rod, calls, add = make_rod(), [], Partial.add
    monkeypatch.setattr(Partial, "add", lambda self: calls.append(add(self)))
    with rod.problem(rod.F, l1.TimeGrid.uniform(1.0, 320), method="stepping") as problem:
        l1.gradient(problem, [rod.k], {rod.points: np.sin})
        assert problem.stats.solves == 2 * 320 and problem.stats.factorizations <= 2
    assert len(calls) < 320 / 8


@pytest.mark.long
def test_ten_thousand_nonlinear_steps_hold_fewer_than_two_thousand_vectors():
    size = 2000
    domain = mesh.create_unit_interval(MPI.COMM_SELF, size)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, alpha, k = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(domain, 0.6),
        fem.Function(V),
    )
    u.interpolate(lambda x: np.cos(3 * x[0]))
    k.x.array[:] = 0.1
    F = (k * (l1.caputo(u, alpha) * v + u.dx(0) * v.dx(0)) + (u**3 - u) * v) * ufl.dx
    with l1.FractionalProblem(F, u, l1.TimeGrid.uniform(1.0, 10_000)) as problem:
        tracemalloc.start()
        try:
            l1.gradient(problem, [alpha, k], {l1.Probe(u, [0.3]): np.ones_like})
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 2000 * 8 * size
