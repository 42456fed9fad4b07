"""Switching times and narrow peaks are read from expressions, and none is missed."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import And, conditional, exp, sin

from l1dolfinx.forms.factors import compile_factors
from l1dolfinx.forms.switches.events import time_events

GRID = np.array([0.0, 1e-3, 1.0, 10.0])


@pytest.fixture
def t():
    return fem.Constant(cases.space(1, 8).mesh, 0.0)


@pytest.fixture
def x():
    return ufl.SpatialCoordinate(cases.space(1, 8).mesh)[0]


def gaussian(t, top=5.0, width=1e-3):
    return exp(-(((t - top) / width) ** 2))


HALF = 1e-3 * np.sqrt(np.log(2))
PULSES = {
    "window": (lambda t: And(t > 5, t < 5 + 1e-9), [5, 5 + 1e-9]),
    "abs": (lambda t: abs(t - 5) < 1e-9, [5 - 1e-9, 5 + 1e-9]),
    "square": (lambda t: (t - 5) ** 2 < 1e-18, [5 - 1e-9, 5 + 1e-9]),
    "product": (lambda t: (t - 5) * (t - (5 + 1e-9)) < 0, [5, 5 + 1e-9]),
    "gaussian": (lambda t: gaussian(t) > 0.5, [5 - HALF, 5 + HALF]),
    "pole": (lambda t: 1 / (5 - t) > 1e9, [5 - 1e-9, 5]),
    "root": (lambda t: ufl.sqrt(t - 5) < 1e-4, [5, 5 + 1e-8]),
    "variable": (lambda t: ufl.variable(t) >= 10, [10]),
    "instant": (lambda t: ufl.eq(t, 3.0), [3, 3]),
    "start": (lambda t: t**3 > 0, []),
    "early": (lambda t: t < 1e-25, [1e-25]),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("unit", [1.0, 2.0**-30, 2.0**30])
def test_brief_pulses_are_found_to_the_last_double(t, x, name, unit):
    pulse, expected = PULSES[name]
    condition = pulse(t / fem.Constant(cases.space(1, 8).mesh, unit))
    events = time_events([conditional(And(x < 0.5, condition), x, 0)], t, unit * GRID)
    assert events.jumps / unit == pytest.approx(expected, rel=2e-15, abs=0)
    truth = compile_factors([condition], t)
    assert (truth(events.jumps) != truth(np.nextafter(events.jumps, np.inf))).all()
    assert events.marks.size == 0


def test_two_curves_that_barely_cross(t):
    jumps = time_events([conditional(t * t + 9 < 6 * t + 1e-10, 1, 0)], t, GRID).jumps
    assert jumps == pytest.approx([3 - 1e-5, 3 + 1e-5], abs=1e-8)


def test_thousands_of_periods(t):
    jumps = time_events([conditional(sin(600 * np.pi * t) > 0.9999, 1, 0)], t, GRID).jumps
    rise = np.arcsin(0.9999)
    angles = 2 * np.pi * np.arange(3000)[:, None] + [rise, np.pi - rise]
    assert jumps == pytest.approx(angles.ravel() / (600 * np.pi), rel=1e-12)
    with pytest.raises(ValueError, match="too often"):
        time_events([conditional(sin(1e12 * t) > 0, 1, 0)], t, GRID)


def test_doses_on_a_sawtooth(t):
    doses = conditional(abs(ufl.atan(ufl.tan(np.pi * t / 20))) < 1e-12, 1, 0)
    jumps = time_events([doses], t, 99 * GRID).jumps
    assert jumps == pytest.approx(np.repeat(20 * np.arange(50), 2)[1:], abs=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_beats_switch_as_often_as_a_fine_scan_shows(t, seed):
    a, b, c = np.random.default_rng(seed).uniform(1, 20, 3)
    condition = sin(a * t) * exp(-t / 9) + ufl.cos(b * t + sin(c * t)) > 0.1 * t
    scan = compile_factors([condition], t)(np.linspace(0, 10, 400_001))[0]
    assert time_events([conditional(condition, 1, 0)], t, GRID).jumps.size == np.count_nonzero(
        np.diff(scan)
    )


def test_kinks_signs_and_vector_constants(t, x):
    c = fem.Constant(cases.space(1, 8).mesh, np.array([1.0, 2.0]))
    data = [x * ufl.min_value(t, c[1]) + abs(t - 3), conditional(t > ufl.dot(c, c), x, 0)]
    events = time_events([*data, ufl.sign(t - 7), abs(x - t)], t, GRID)
    assert events.jumps == pytest.approx([2, 3, 5, 7, 7], rel=1e-15)


PEAKS = {
    "gaussian": (lambda t, x: x * gaussian(t) + t, [5]),
    "two": (lambda t, x: gaussian(t) - gaussian(t, 5.1), [5, 5.1]),
    "mixed": (lambda t, x: exp(-((x - 0.5) ** 2 + (t - 5) ** 2 * (1 + x)) / 1e-6), [5]),
    "vector": (lambda t, x: exp(-1e6 * ufl.dot(*[ufl.as_vector([x - 0.5, t - 5])] * 2)), [5]),
    "lorentzian": (lambda t, x: 1 / (1 + 1e8 * (t - 5) ** 2), [5]),
    "train": (lambda t, x: exp(-1e6 * sin(t) ** 2), np.pi * np.arange(1, 4)),
    "on the grid": (lambda t, x: gaussian(t, 1.0), []),
    "wide": (lambda t, x: gaussian(t, 5.0, 3.0), []),
    "waves": (lambda t, x: sin(5 * t) * exp(-t) + sin(x - t) ** 2 + ufl.cos(1e12 * t) ** 2, []),
    "powers": (lambda t, x: t**0.5 * x + t**3 / (1 + t) + exp(-1e3 * t), []),
    "pole": (lambda t, x: 1 / (t - 5) ** 2, []),
}


@pytest.mark.parametrize("name", PEAKS)
def test_only_narrow_peaks_are_marked(t, x, name):
    data, expected = PEAKS[name]
    events = time_events([data(t, x)], t, GRID)
    assert events.marks == pytest.approx(expected, abs=1e-4)
    assert events.jumps.size == 0


def test_a_smooth_window_is_marked_inside(t):
    window = ufl.tanh((t - 5) / 1e-6) - ufl.tanh((t - 5.001) / 1e-6)
    (mark,) = time_events([window], t, GRID).marks
    assert 5 < mark < 5.001
