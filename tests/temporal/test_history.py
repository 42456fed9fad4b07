import signal
import tracemalloc
from math import gamma

import mpmath
import numpy as np
import plain
import pytest

from l1dolfinx import L1History, TimeGrid
from l1dolfinx.temporal import history as history_module
from l1dolfinx.temporal import memory as memory_module
from l1dolfinx.temporal.discretization import Discretization
from l1dolfinx.temporal.operation import Operation
from l1dolfinx.temporal.schemes.l1 import L1


def recipe(scheme, grid, alpha, memory, tolerance):
    return Discretization.choose(scheme, grid, [Operation.caputo(float(alpha))], memory, tolerance)


def decay(alpha, grid, rate, **options):
    """D^alpha u + rate u = 0 with u(0) = 1, at every step."""
    history, values = L1History(alpha, 1.0, grid, **options), []
    for _ in range(grid.steps):
        values.append(history.sum() / (history.leading + rate))
        history.append(values[-1])
    return np.array(values)


@pytest.mark.parametrize("seed", range(40))
def test_random_histories_match_the_plain_sum(seed):
    rng = np.random.default_rng(seed)
    scheme = ["l1", "l1", "bdf1", "bdf2"][seed % 4]
    alpha = rng.choice([0.01, 0.999, 1.0, *rng.uniform(0, 1, 3)])
    steps, end = int(rng.integers(1, 150)), 10 ** rng.uniform(-9, 4)
    grid = TimeGrid.uniform(end, steps)
    if seed % 8 == 1:
        grid = TimeGrid.graded(end, steps, rng.uniform(0.5, 12))
    elif seed % 8 == 5:
        grid = TimeGrid(np.cumsum([0, *10 ** rng.uniform(-4, 0, steps)]))
    values = rng.normal(size=(steps + 1, rng.choice([1, 7, 300])))
    for memory in ("full", "compressed"):
        (history,) = recipe(scheme, grid, alpha, memory, 1e-10).start([values[0]])
        for n in range(1, steps + 1):
            leading, known = plain.derivative(scheme, alpha, grid.times, values[:n])
            assert history.leading == pytest.approx(leading, rel=1e-12)
            assert np.abs(history.sum() - known).max() < 1e-9 * leading
            if n > 1 and rng.random() < 0.3:
                values[n - 1] += 1
                history.amend(np.ones_like(known))
                _, known = plain.derivative(scheme, alpha, grid.times, values[:n])
            assert np.abs(history.sum() - known).max() < 1e-9 * leading
            wrong = rng.normal(size=values[n].shape) * (n < steps) * (rng.random() < 0.3)
            history.append(values[n] - wrong)
            if wrong.any():
                history.amend(wrong)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.999])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10, 1e-13])
def test_every_compressed_weight_meets_the_tolerance(alpha, tolerance):
    # After a single unit jump, the derivative at step n is the weight at lag n - 1.
    steps = 2000
    grid = TimeGrid.uniform(steps, steps)
    (history,) = recipe("l1", grid, alpha, "compressed", tolerance).start([-np.ones(1)])
    weights = []
    for _ in range(steps):
        weights.append(-history.sum()[0])
        history.append(np.zeros(1))
    with mpmath.workdps(30):
        powers = [mpmath.mpf(n) ** (1 - mpmath.mpf(alpha)) for n in range(steps + 1)]
        exact = np.diff(powers).astype(float) / gamma(2 - alpha)
    assert np.abs(weights / exact - 1)[16:].max() <= tolerance + 2e-14


def test_the_fit_is_close_to_minimal():
    grid = TimeGrid.uniform(1.0, 10_000)
    (plan,) = recipe("l1", grid, 0.5, "compressed", 1e-10).plans
    lags = np.unique(np.geomspace(3, 5000, 300).astype(int))
    hankel = L1(0.5).weights(1e-4 * (lags[:, None] + lags - 1), np.array(1e-4))
    scale = np.sqrt(hankel.diagonal())
    singular = np.linalg.svd(hankel / scale / scale[:, None], compute_uv=False)
    # The fit aims at half the tolerance, and no sum with fewer terms than this rank reaches that.
    assert plan.rates.size <= 1.3 * np.sum(singular > 0.5e-10)


def test_a_fit_that_misses_the_tolerance_is_refused(monkeypatch):
    fit = memory_module.power_law_exponentials
    monkeypatch.setattr(memory_module, "power_law_exponentials", lambda *a: fit(*a[:3], 1e-6))
    grid = TimeGrid.uniform(1.0, 500)
    with pytest.raises(ValueError, match="cannot reach tolerance=1e-10"):
        L1History(0.5, np.ones(3), grid, memory="compressed")
    assert L1History(0.5, np.ones(3), grid).memory == "full"


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.999])
@pytest.mark.parametrize(("steps", "limit"), [(10**4, 64), (10**6, 96)])
def test_peak_memory_is_flat(alpha, steps, limit):
    values, grid = np.ones(30_000), TimeGrid.uniform(1.0, steps)
    history = L1History(alpha, values[:1], grid)
    assert history.memory == "compressed"
    discretization = recipe("l1", grid, alpha, "auto", 1e-10)
    tracemalloc.start()
    (running,) = discretization.start([values])
    for _ in range(70):
        running.sum()
        running.append(values)
    peak = tracemalloc.get_traced_memory()[1] / values.nbytes
    tracemalloc.stop()
    assert peak <= history.vectors_held + 1 <= limit


def test_auto_keeps_a_short_history_in_full():
    assert L1History(0.5, np.ones(3), TimeGrid.uniform(1.0, 50)).memory == "full"


def test_a_full_history_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r'8,000\.0 GB.*memory="compressed"'):
        L1History(0.5, np.ones(10**6), TimeGrid.uniform(1.0, 10**6), memory="full")


@pytest.mark.parametrize("memory", ["full", "compressed"])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_a_linear_function_is_differentiated_to_rounding(alpha, memory):
    grid = TimeGrid.graded(1.0, 100, 20)
    assert grid.times[1] == pytest.approx(1e-40, abs=0, rel=1e-12)
    history = L1History(alpha, 0.0, grid, memory=memory, tolerance=1e-13)
    for t in grid.times[1:]:
        exact = t ** (1 - alpha) / gamma(2 - alpha)
        assert history.leading * t - history.sum() == pytest.approx(exact, rel=1e-13, abs=0)
        history.append(t)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.8])
def test_the_first_step_error_of_the_papers_scalar_example(alpha):
    step = 1e-4 ** (1 / alpha)
    error = plain.mittag_leffler(-(step**alpha), alpha) - decay(alpha, TimeGrid([0, step]), 1)[0]
    constant = gamma(2 - alpha) - 1 / gamma(1 + alpha)
    assert error / step**alpha == pytest.approx(constant, rel=1e-3)


def test_order_one_is_backward_euler():
    values = decay(1, TimeGrid.uniform(1.0, 100), 300.0)
    assert values == pytest.approx(4.0 ** -np.arange(1, 101), rel=1e-12, abs=0)


def test_a_long_compressed_run_matches_the_full_one():
    grid = TimeGrid.uniform(1.0, 10_000)
    full, compressed = (decay(0.7, grid, 5.0, memory=kind) for kind in ("full", "compressed"))
    assert compressed == pytest.approx(full, rel=1e-10, abs=0)


def test_arrays_are_copied_and_keep_their_shape():
    values = np.ones((2, 3))
    history = L1History(0.5, values, TimeGrid.uniform(1.0, 4))
    values[:] = 7
    first = history.sum()
    history.append(values)
    history.sum()
    assert first == pytest.approx(np.full((2, 3), 2 / gamma(1.5)))


def test_bad_input_is_named_and_changes_nothing():
    grid = TimeGrid.uniform(1.0, 1)
    for alpha in (0, -1, 1.5, np.nan):
        with pytest.raises(ValueError, match="alpha"):
            L1History(alpha, [1.0], grid)
    with pytest.raises(TypeError, match="TimeGrid"):
        L1History(0.5, [1.0], [0, 1])
    with pytest.raises(TypeError, match="real numbers"):
        L1History(0.5, [1j], grid)
    with pytest.raises(ValueError, match='"auto", "full", "compressed"'):
        L1History(0.5, [1.0], grid, memory="fast")
    history = L1History(0.5, [1.0, 2.0], grid)
    before = history.sum()
    with pytest.raises(ValueError, match="step 1 is not finite"):
        history.append([1.0, np.nan])
    with pytest.raises(ValueError, match="shape"):
        history.append([1.0])
    assert np.array_equal(history.sum(), before)
    history.append([0, 0])
    with pytest.raises(RuntimeError, match="all 1 steps"):
        history.sum()


@pytest.mark.parametrize("count", range(29, 36))
def test_ctrl_c_never_leaves_a_history_half_changed(count, monkeypatch, ctrl_c):
    grid, multiply, calls = TimeGrid.uniform(1.0, 100), history_module._multiply, iter(range(999))
    unbroken = decay(0.5, grid, 3.0)[-1]

    def interrupted(*arguments, **options):
        multiply(*arguments, **options)
        if next(calls) == count:
            signal.raise_signal(ctrl_c)

    monkeypatch.setattr(history_module, "_multiply", interrupted)
    history, interruptions = L1History(0.5, 1.0, grid), 0
    while history.index < grid.steps:
        try:
            value = history.sum() / (history.leading + 3.0)
            history.append(value)
        except KeyboardInterrupt:
            interruptions += 1
    assert (interruptions, value) == (1, pytest.approx(unbroken, rel=1e-13))
