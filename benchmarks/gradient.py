"""A gradient by a diffusivity on every cell, against one forward run, in processor time."""

import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.model import ALPHA, Model
from common.report import report
from dolfinx import fem

import l1dolfinx as l1

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))


def seconds(action):
    began = time.process_time()
    action()
    return time.process_time() - began


def costs(model, grid, controls, cubic=False, **options):
    """Seconds of a run and of a gradient, each after a change of the diffusivity, as in a fit."""
    u, v, domain = model.initial.copy(), ufl.TestFunction(model.V), model.V.mesh
    field, number = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Constant(domain, 1.0)
    field.interpolate(lambda x: 0.1 + 0.05 * np.sin(5 * x[0] * x[1]))
    F = (
        l1.caputo(u, ALPHA) * v * ufl.dx
        + number * field * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    )
    F += u**3 * v * ufl.dx if cubic else 0
    probe = l1.Probe(u, SENSORS)
    weights = {probe: np.random.default_rng(1).normal(size=(grid.steps + 1, len(SENSORS)))}
    control = field if controls == "field" else number
    with l1.FractionalProblem(F, u, grid, bcs=model.bcs, **options) as problem:

        def timed(action):
            field.x.array[:] *= 1.01
            u.x.array[:] = model.initial.x.array
            problem.reset()
            return seconds(action)

        actions = (
            lambda: problem.solve(probes=[probe], progress=False),
            lambda: l1.gradient(problem, [control], weights),
        )
        # The first round compiles the forms.
        return np.min([[timed(action) for action in actions] for _ in range(2)], axis=0)


def compare(name, *arguments, at_most=3, **options):
    forward, gradient = costs(*arguments, **options)
    report(name, gradient / forward, at_most=at_most, note=f"{gradient:.2f} s and {forward:.2f} s")
    return gradient


if __name__ == "__main__":
    model, grid = Model(123), l1.TimeGrid.uniform(1.0, 500)
    print("  30,258 values, 30 sensors, 500 steps: gradient / forward run")
    many = compare("stepping", model, grid, "field", method="stepping")
    one = compare("stepping, by one constant", model, grid, "number", method="stepping")
    report("by all values / by one constant", many / one, at_most=1.3)
    compare("the propagator", model, grid, "field", method="krylov")
    times = l1.TimeGrid.uniform(1.0, 10)
    compare("stepping with rtol=1e-4", model, times, "field", method="stepping", rtol=1e-4)
    compare("100 nonlinear steps", model, l1.TimeGrid.uniform(1.0, 100), "field", cubic=True)
