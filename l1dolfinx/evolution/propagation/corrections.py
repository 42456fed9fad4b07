"""Rounds of growth by the residuals of projected solutions: slow, but they miss nothing.

Each round says whether it has added anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from l1dolfinx.evolution.propagation.courses import Course
from l1dolfinx.evolution.propagation.projection import Projection
from l1dolfinx.evolution.propagation.responses import Responses
from l1dolfinx.evolution.propagation.small.reduced import Reduced


def at_frequencies(projection: Projection, responses: Responses) -> Iterator[bool]:
    """For what series have lost to rounding."""
    basis, scales = projection.basis, _scales(projection)
    while True:
        size = basis.size
        for nearest, factors in zip(*responses.sample(), strict=True):
            projected = responses.projected(projection.reduced(), factors)
            for given, response in zip(responses.inputs, projected, strict=True):
                x = projection.lift(response.real) + 1j * projection.lift(response.imag)
                residual = responses.residual(given, factors, x)
                residual[projection.fixed] = 0
                # Turned so that its real part is as large as can be.
                square = projection.equation.comm.allreduce(np.sum((residual / scales) ** 2))
                residual *= np.exp(-0.5j * np.angle(square))
                projection.add(projection.solves[nearest](np.ascontiguousarray(residual.real)))
        yield basis.size > size


def at_steps(
    projection: Projection, run: Callable[[Reduced], Course], times: np.ndarray, first: int
) -> Iterator[bool]:
    """For fixed steps that weigh the terms as no frequency does, from the step `first` on."""
    basis, plan, comm = projection.basis, projection.plan, projection.equation.comm
    random, scales = np.random.default_rng(0), _scales(projection)
    while True:
        size, course, found = basis.size, run(projection.reduced()), []
        places = (np.arange(24) + random.uniform(size=24)) / 24
        for n in comm.bcast(np.unique((first * (times.size / first) ** places).astype(int))):
            vectors = projection.lift(np.array([course.rows[n], *course.terms(n)]))
            residual = plan.source.signals(times[n]) @ plan.source.rows
            for product, x in zip(projection.products, vectors, strict=True):
                residual += product(x)
            residual[projection.fixed] = 0
            nearest = np.abs(np.log(plan.centres * (times[n] - times[n - 1]) * n**0.5)).argmin()
            found.append((comm.allreduce(np.sum((residual / scales) ** 2)), nearest, residual))
        found.sort(key=lambda item: -item[0])
        for _, nearest, residual in found[:10]:
            projection.add(projection.solves[comm.bcast(nearest)](residual))
        yield basis.size > size


def _scales(projection: Projection) -> np.ndarray:
    """The size of each row of the equation."""
    equation, sizes = projection.equation, projection.basis.scales
    sizes = equation.fields.spread(np.where(sizes > 0, sizes, 1.0))
    return np.asarray(sizes * np.abs(equation.system.diagonal) + 1e-300)
