"""Fits of constants, against fits of exact solutions to the same data."""

from math import gamma

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from column import PULSE, TRUTH, Column, breakthrough
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import l1dolfinx as l1
from l1dolfinx.verification import mittag_leffler

pytestmark = pytest.mark.filterwarnings("error:.*(controls|the fit|log=True)")
TIMES, NOISE = 6.0 * np.arange(1, 31), 0.004
EXACT = breakthrough(TIMES, *TRUTH)


def noisy(seed):
    return EXACT + np.random.default_rng(seed).normal(0, NOISE, TIMES.size)


def reference(residuals, start, absolute=False):
    """The optimum and its covariance, without the package."""
    found = least_squares(residuals, start, "3-point", diff_step=1e-4, x_scale=np.abs(start))
    variance = 1 if absolute else 2 * found.cost / (found.fun.size - found.x.size)
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


def test_a_breakthrough_curve_gives_the_fit_of_the_exact_solution():
    column, measured = Column(TIMES, 40, rtol=3e-4), noisy(0)
    measured[[3, 20]] = np.nan
    seen = ~np.isnan(measured)
    result = column.fit(measured)
    best, covariance = reference(lambda p: (breakthrough(TIMES, *p) - measured)[seen], TRUTH)
    assert result.success and result.runs < 26
    assert np.abs((result.values - best) / result.errors).max() < 0.1
    assert result.covariance == pytest.approx(covariance, rel=0.03)
    assert [float(control) for control in column.controls] == list(result.values)
    fitted = column.outlet.values
    assert result.residuals == pytest.approx((fitted[1:, 0] - measured)[seen])
    column.problem.solve(probes=[column.outlet])
    assert column.outlet.values == pytest.approx(fitted, abs=3e-4)

    if axes := l1.plot(result, Figure().subplots()):
        curve, circles = axes.lines
        assert curve.get_ydata() == pytest.approx(fitted[1:, 0])
        assert circles.get_ydata() == pytest.approx(measured[seen])


def test_a_control_may_move_a_switch():
    column = Column(TIMES[:12], 40, rtol=1e-3)
    for control, value in zip(column.controls, TRUTH, strict=True):
        control.value = value
    measured = breakthrough(TIMES[:12], *TRUTH, pulse=PULSE - 3.3)
    result = l1.fit(column.problem, [column.pulse], {column.outlet: measured})
    assert result.success and result.values[0] == pytest.approx(PULSE - 3.3, abs=0.05)


@pytest.mark.parametrize(
    ("seeds", "least"), [(3, 0.75), pytest.param(100, 0.9, marks=pytest.mark.long)]
)
@pytest.mark.timeout(1800)
def test_the_truth_lies_within_two_standard_errors(seeds, least):
    column = Column(TIMES, 40, rtol=5e-4)
    results = [column.fit(noisy(seed), TRUTH) for seed in range(seeds)]
    scores = np.array([(result.values - TRUTH) / result.errors for result in results])
    print(np.mean(np.abs(scores) < 2, axis=0), scores.std(axis=0))
    assert all(result.success for result in results)
    assert np.mean(np.abs(scores) < 2) >= least
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 1.5 / np.sqrt(seeds)


class Tank:
    """A well-mixed tank, D^order u + first * second * u = feed[0] + feed[1] t, from u = 1."""

    grid = l1.TimeGrid.uniform(2.0, 20)

    def __init__(self, order=lambda alpha: alpha, alpha=0.6, **options):
        line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        V = fem.functionspace(line, ("Lagrange", 1))
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        self.alpha, self.first, self.second, self.t = (
            fem.Constant(line, c) for c in (alpha, 1.0, 1.0, 0.0)
        )
        self.feed = fem.Constant(line, np.zeros(2))
        term = order(self.alpha)
        term = {"kernel": term} if isinstance(term, l1.kernels.kernel.Kernel) else {"alpha": term}
        F = l1.caputo(self.u, **term) + self.first * self.second * self.u
        F = (F - self.feed[0] - self.feed[1] * self.t) * v * ufl.dx
        self.u.x.array[:] = 1
        self.problem = l1.FractionalProblem(F, self.u, self.grid, t=self.t, **options)
        self.probe = l1.Probe(self.u, [0.3])

    def fit(self, controls, measured, **options):
        return l1.fit(self.problem, controls, {self.probe: measured}, **options)


def tank(alpha, rate, feed=(0, 0)):
    """The L1 scheme for it, as a plain sum."""
    times, u = Tank.grid.times, [1.0]
    weights = np.diff(np.arange(times.size + 1.0) ** (1 - alpha), axis=0)
    weights[0] = 1
    weights /= gamma(2 - alpha) * times[1] ** alpha
    for n, t in enumerate(times[1:], 1):
        past = weights[1:n] @ np.diff(u)[::-1]
        u.append((feed[0] + feed[1] * t + weights[0] * u[-1] - past) / (weights[0] + rate))
    return np.array(u)


SCATTER = np.random.default_rng(1).normal(size=21)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e5])
def test_sizes_vectors_and_starts_at_zero(size):
    model, sigma = Tank(alpha=0.75), 1e-3 * size * (1 + Tank.grid.times)
    model.u.x.array[:], model.first.value, model.second.value = size, 1e-9, 5e8
    measured = size * tank(0.75, 2.0, (1, 3)) + sigma * SCATTER
    result = model.fit([model.first, model.feed], measured, sigma=sigma)
    best, covariance = reference(
        lambda p: (size * tank(0.75, p[0], p[1:]) - measured) / sigma, [2.0, 1, 3], absolute=True
    )
    units, errors = np.array([2e-9, size, size]), np.sqrt(covariance.diagonal())
    assert result.success and result.values[1].shape == result.errors[1].shape == (2,)
    assert np.abs((np.hstack(result.values) / units - best) / errors).max() < 0.02
    assert np.hstack(result.errors) / units == pytest.approx(errors, rel=0.01)
    assert (model.u.x.array == size).all()


def test_logarithms_and_a_second_call():
    model, measured = Tank(), tank(0.9, 30.0) * np.exp(0.02 * SCATTER)
    alpha, rate = model.alpha, model.first
    result = model.fit([alpha, rate], measured[1:], log=True, sigma=0.02)
    best, covariance = reference(
        lambda p: np.log(tank(*p) / measured)[1:] / 0.02, [0.9, 30.0], absolute=True
    )
    assert np.abs((result.values - best) / result.errors).max() < 0.02
    assert result.covariance == pytest.approx(covariance, rel=0.01)
    again = model.fit([alpha, rate], measured[1:, None], log=True, sigma={model.probe: 0.02})
    assert again.success and again.runs <= 6
    assert again.values == pytest.approx(result.values, rel=1e-3)
    rows = str(l1.fit(model.problem, [alpha, rate], {model.probe: measured})).splitlines()
    assert [row.split()[0] for row in rows] == ["control", "alpha", "rate", "converged"]


def test_a_prior_on_a_constant():
    model, measured = Tank(), tank(0.6, 2.0) + 0.05 * SCATTER
    prior = (model.first - 1.5) ** 2 / (2 * 0.1**2) * ufl.dx(model.u.function_space.mesh)
    result = model.fit([model.alpha, model.first], measured, sigma=0.05, regularization=prior)
    best, covariance = reference(
        lambda p: np.append((tank(*p) - measured) / 0.05, (p[1] - 1.5) / 0.1), [0.6, 2.0], True
    )
    assert np.abs((result.values - best) / result.errors).max() < 0.02
    assert result.covariance == pytest.approx(covariance, rel=0.01)


@pytest.mark.parametrize(
    ("order", "edge"),
    [(lambda a: a, 1), (lambda a: 1 - a, 0), (lambda a: l1.kernels.tempered(a, 0.0), 1)],
)
def test_an_order_stays_in_its_range(order, edge):
    model = Tank(order)
    with pytest.warns(UserWarning, match=r"controls\[0\].* ends on a bound"):
        result = model.fit([model.alpha], np.exp(-(Tank.grid.times**2)))
    assert result.success and "on a bound" in str(result)
    assert -1e-15 <= result.values[0] <= 1 and result.values[0] == pytest.approx(edge, abs=1e-4)


def test_bounds_let_an_order_pass_1():
    model = Tank(rtol=1e-4, atol=1e-6)
    measured = mittag_leffler(-(Tank.grid.times**1.3), 1.3)
    result = model.fit([model.alpha], measured, bounds=[(0.1, 1.9)])
    assert result.success and result.values[0] == pytest.approx(1.3, abs=1e-3)


def test_what_the_data_cannot_tell():
    model, measured = Tank(), tank(0.7, 2.0) + 1e-3 * SCATTER
    model.second.value = 0.3
    with pytest.warns(UserWarning, match="not determined") as caught:
        result = model.fit([model.alpha, model.first, model.second], measured)
    assert [str(item.message)[:11] for item in caught] == ["controls[1]", "controls[2]"]
    best, covariance = reference(lambda p: tank(*p) - measured, [0.7, 2.0])
    assert [result.values[0], np.prod(result.values[1:])] == pytest.approx(best, rel=1e-4)
    assert result.errors == pytest.approx([covariance[0, 0] ** 0.5, np.inf, np.inf], rel=0.02)


@pytest.mark.parametrize("limit", [2.1, 1.5])
def test_it_backs_off_from_failures(limit):
    failures = []

    def update(t):
        if float(model.first) > limit or 0.5 < float(model.alpha) < 0.7:
            failures.append(t)
            if MPI.COMM_WORLD.rank == 0:
                raise l1.SolverError("too fast")

    model = Tank(update=update, alpha=0.9)
    if limit > 2:
        result = model.fit([model.alpha, model.first], tank(0.46, 2.0))
        assert result.success and result.values == pytest.approx([0.46, 2.0], rel=1e-6)
    else:
        with pytest.warns(UserWarning, match="not converged.*too fast"):
            assert not model.fit([model.first], tank(0.9, 2.0)).success
        assert 1.45 < float(model.first) <= limit
    assert failures


def test_it_slides_along_a_wall_of_failures():
    def update(t):
        if float(model.first) > 2.01:
            raise l1.SolverError("too fast")

    model = Tank(update=update, alpha=0.95)
    model.first.value, model.feed.value = 1.9, [3, 0]
    result = model.fit([model.alpha, model.first, model.feed], tank(0.5, 2.0, (0.5, 0.2)))
    assert result.success and np.hstack(result.values) == pytest.approx([0.5, 2, 0.5, 0.2], 1e-5)


@pytest.mark.parametrize("guess", [1e-4, 1e4])
def test_a_guess_that_is_off_by_decades(guess):
    model = Tank()
    model.first.value = guess
    result = model.fit([model.alpha, model.first], tank(0.8, 2.0))
    assert result.success and result.values == pytest.approx([0.8, 2.0], rel=1e-6)


@pytest.mark.long
def test_a_switch_in_update_has_the_right_standard_error():
    def update(t):
        model.feed.value = [t < float(model.second), 0]

    def exact(stop):
        rises = (
            1 - mittag_leffler(-(np.maximum(times - s, 0) ** 0.6) * stop, 0.6) for s in (0, stop)
        )
        return np.subtract(*rises) / stop

    model, times = Tank(update=update, rtol=1e-3), Tank.grid.times
    model.u.x.array[:], model.second.value = 0, 0.84
    measured = exact(0.86) + 2e-3 * SCATTER
    result = model.fit([model.second], measured, sigma=2e-3)
    best, covariance = reference(lambda p: (exact(*p) - measured) / 2e-3, [0.86], True)
    assert result.success and abs(result.values[0] - best[0]) < 0.5 * result.errors[0]
    assert result.covariance == pytest.approx(covariance, rel=0.08)


def test_bad_input_changes_nothing():
    model, good = Tank(), tank(0.7, 2.0)
    stranger, dx = (
        fem.Constant(model.u.function_space.mesh, 1.0),
        ufl.dx(model.u.function_space.mesh),
    )
    for controls, measured, options, message in [
        ([model.alpha], good[2:], {}, r"shape \(19,\)"),
        ([model.alpha], np.c_[good, good], {}, "shape"),
        ([model.alpha], good * np.nan, {}, "all NaN"),
        ([model.alpha], good * np.inf, {}, "finite"),
        ([model.alpha], good - 0.5, {"log": True}, "positive"),
        ([model.alpha], "curve", {}, "real numbers"),
        ([model.alpha], good, {"sigma": 0}, "sigma must be positive"),
        ([model.alpha], good, {"sigma": good[:5]}, "sigma has shape"),
        ([model.alpha], good, {"bounds": [(0.7, 1)]}, "outside its bounds"),
        ([model.alpha], good, {"bounds": [(1, 0)]}, "lower < upper"),
        ([model.alpha, model.first], good, {"bounds": [(0, 1)]}, "one pair"),
        ([model.alpha], good, {"regularization": model.u**2 * dx}, "being solved for"),
        ([model.alpha], good, {"regularization": stranger * dx}, "none of the controls"),
        ([model.alpha, stranger], good, {}, r"does not hold controls\[1\]"),
        ([model.alpha, model.alpha], good, {}, "repeats"),
        ([model.t], good, {}, "the time t"),
        ([0.5], good, {}, "fem.Constant"),
        ([], good, {}, "empty"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model.fit(controls, measured, **options)
        assert float(model.alpha) == 0.6 and (model.u.x.array == 1).all()


def test_an_error_on_the_way_puts_the_controls_back():
    def interrupt(t):
        if float(model.alpha) > 0.62:
            raise KeyboardInterrupt

    def overwrite(t):
        model.alpha.value = 0.5

    for update, error in (interrupt, KeyboardInterrupt), (overwrite, ValueError):
        model = Tank(update=update)
        with pytest.raises(error):
            model.fit([model.alpha], tank(0.8, 1.0))
        assert float(model.alpha) == 0.6 and (model.u.x.array == 1).all()
