"""Kernels against their Laplace symbols and closed forms, evaluated by mpmath."""

import json
import math
import re
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pytest
import ufl
from scipy.special import erfcx

from l1dolfinx import kernels
from l1dolfinx.kernels import distributed, exponentials, from_function, tempered, truncated
from l1dolfinx.kernels.kernel import Derivative
from l1dolfinx.kernels.lattice import Lattice, shared_lattice
from l1dolfinx.kernels.power_law import PowerLaw
from l1dolfinx.temporal.exponentials import power_law_exponentials
from l1dolfinx.verification.special import mittag_leffler

pytestmark = pytest.mark.filterwarnings("error")

ORDERS = [0.0, 1e-12, 0.05, 0.5, 0.93, 1 - 1e-12, 1.0]


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(40):
        yield


def constant(value):
    return SimpleNamespace(value=np.array(value))


def exact(function, points):
    return np.array([float(function(mp.mpf(point))) for point in points])


def symbol(spectrum, s):
    return s * (1 / np.add.outer(s, spectrum.rates) @ spectrum.amplitudes + spectrum.instant)


def assert_close(actual, desired, rtol):
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=1e-290)


def test_the_public_names():
    names = ["distributed", "exponentials", "from_function", "tempered", "truncated"]
    assert sorted(kernels.__all__) == names


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("shortest", "longest", "tolerance"),
    [(1e-3, 10, 1e-4), (3e-53, 3e7, 1e-10), (1e-289, 1e-9, 1e-13), (2, 2, 1e-8)],
)
def test_the_power_law_and_its_integral(shortest, longest, tolerance, shared):
    times = np.geomspace(shortest, longest, 23)
    for order in ORDERS:
        spectrum = PowerLaw(order).spectrum(shortest, longest, tolerance, shared=shared)
        a = mp.mpf(order)
        values = exact(lambda t, a=a: t**-a * mp.rgamma(1 - a), times)
        integrals = exact(lambda t, a=a: t ** (1 - a) * mp.rgamma(2 - a), times)
        assert_close(spectrum(times), values, tolerance)
        assert_close(spectrum.integral(times), integrals, tolerance)
        assert np.all(np.diff(spectrum.rates) > 0)
        assert np.all(spectrum.rates >= 0)


def test_few_modes_need_storing():
    assert len(PowerLaw(1).spectrum(1e-4, 1, 1e-10).rates) == 0
    usual = len(power_law_exponentials(0.5, 1e-4, 1, 1e-10)[0])
    for kernel, most in [
        (PowerLaw(0.5), usual + 1),
        (truncated(0.5, 3), usual + 1),
        (tempered(0.5, 3), 1.2 * usual),
        (distributed(1), 1.2 * usual),
        (from_function(lambda t: erfcx(np.sqrt(t))), 1.3 * usual),
    ]:
        assert np.sum(kernel.spectrum(1e-4, 1, 1e-10).rates < 40 / 1e-4) <= most, kernel


def test_shared_rates_depend_on_neither_the_order_nor_the_shortest_step():
    full = PowerLaw(0.3).spectrum(1e-30, 7, 1e-8, shared=True)
    for kernel in [*map(PowerLaw, ORDERS), distributed(1, 0.2, 0.6)]:
        rates = kernel.spectrum(1e-3, 7, 1e-8, shared=True).rates
        np.testing.assert_array_equal(rates, full.rates[: len(rates)])


@pytest.mark.parametrize("first", [1, 5, 30])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_the_tail_is_the_sum_over_its_modes(first, power):
    lattice, orders = shared_lattice(1e-3, 5, 1e-10), np.array(ORDERS)
    singles = [PowerLaw(order).spectrum(1e-3, 5, 1e-10, shared=True) for order in orders]
    rates, amplitudes = lattice.rates[first:], np.transpose([one.amplitudes for one in singles])
    plain = ((rates[0] / rates) ** (power - 1) / rates) @ amplitudes[first:]
    plain += (power == 1) * np.array([one.instant for one in singles])
    assert_close(lattice.tail(orders, first, power), plain, 1e-11)
    np.testing.assert_allclose(
        lattice.amplitudes(orders, slice(first)), amplitudes[:first], 1e-12, 1e-14
    )


def test_the_lattice_differentiates_by_the_order():
    lattice, orders, t = shared_lattice(1e-3, 5, 1e-11), np.array(ORDERS), 0.7
    first = np.searchsorted(lattice.rates, 40 / t)
    spans = np.append(t, -np.expm1(-t * lattice.rates[1:first]) / lattice.rates[1:first])
    slopes = spans @ lattice.amplitudes_by_order(orders, slice(first))
    slopes += lattice.tail_by_order(orders, first)
    desired = exact(lambda a: mp.diff(lambda b: t ** (1 - b) * mp.rgamma(2 - b), a), orders)
    np.testing.assert_allclose(slopes, desired, rtol=0, atol=1e-9)


def test_a_fit_that_misses_is_refused(monkeypatch):
    density = Lattice.density
    monkeypatch.setattr(Lattice, "density", lambda *arguments: (1 + 1e-6) * density(*arguments))
    for kernel in [PowerLaw(0.41), tempered(0.41, 2), truncated(0.41, 2), distributed(0.41)]:
        with pytest.raises(ValueError, match=r"misses its value .* at t = "):
            kernel.spectrum(1e-3, 1, 1e-8)


SYMBOLS = {
    "power law": (PowerLaw, lambda s, a: s**a),
    "tempered": (tempered, lambda s, a, r: (s + r) ** a - r**a),
    "truncated": (truncated, lambda s, a, r: s * (s + r) ** (a - 1)),
    "uniform": (
        lambda low, high, weight: distributed(weight, low, high),
        lambda s, low, high, weight: weight * (s**high - s**low) / mp.log(s),
    ),
    "prony": (
        lambda r, q, a, b: exponentials([r, q], [a, b]),
        lambda s, r, q, a, b: a * s / (s + r) + b * s / (s + q),
    ),
}
CASES = [
    *(("power law", (order,)) for order in ORDERS),
    *(
        (name, (order, rate))
        for name in ["tempered", "truncated"]
        for order, rate in [(0.01, 1e-20), (0.6, 1e-4), (0.3, 0.5), (0.999, 100), (0.5, 1e7)]
    ),
    ("truncated", (0.4, 0.0)),
    ("truncated", (1.0, 2.0)),
    ("tempered", (1.0, 2.0)),
    ("uniform", (0.0, 1.0, 1.0)),
    ("uniform", (0.3, 0.35, 2e9)),
    ("prony", (40.0, 0.0, 2e6, 3e-2)),
]
# The transform at these hardly sees times beyond 100.
S = np.array([0.4, 7.0, 300.0, 1e5])


@pytest.mark.parametrize(("name", "values"), CASES)
def test_laplace_symbols(name, values):
    build, formula = SYMBOLS[name]
    desired = exact(lambda s: formula(s, *map(mp.mpf, values)), S)
    for tolerance, shared in [(1e-5, False), (1e-13, False), (1e-10, True)]:
        spectrum = build(*values).spectrum(1e-6, 100, tolerance, shared=shared)
        assert_close(symbol(spectrum, S), desired, tolerance)


@pytest.mark.parametrize(("name", "values"), CASES)
@pytest.mark.parametrize("shortest", [1e-58, pytest.param(1e-6, marks=pytest.mark.long)])
def test_derivatives_of_laplace_symbols(name, values, shortest):
    build, formula = SYMBOLS[name]
    for index, value in enumerate(values):

        def slope(s, index=index, value=value):
            moved = [mp.mpf(v) for v in values]
            moved[index] = mp.mpc(value, 1e-50)
            with mp.workdps(90):
                return formula(s, *moved).imag / 1e-50

        spectrum = Derivative(build(*values), index).spectrum(shortest, 100, 1e-10)
        desired = exact(slope, S)
        # Differences are accurate relative to the kernel, where that is the larger.
        size = np.abs(desired).max() if name == "prony" else exact(lambda s: formula(s, *values), S)
        scale = np.abs(desired) + size / max(value, 1)
        assert np.all(np.abs(symbol(spectrum, S) - desired) <= 2e-9 * scale), index


def test_tempering_has_no_derivative_by_the_rate_at_zero():
    with pytest.raises(ValueError, match="infinite at rate 0"):
        tempered(0.5, 0).derivative(1, 1e-3, 1, 1e-10)


@pytest.mark.parametrize("rate", [1e-2, 30, 1e4])
def test_tempered_tails_are_right_on_a_log_scale(rate):
    times, a = np.geomspace(1e-6, min(1, 500 / rate), 15), mp.mpf(0.7)
    desired = exact(lambda t: a * rate**a * mp.gammainc(-a, rate * t) * mp.rgamma(1 - a), times)
    assert_close(tempered(0.7, rate).spectrum(1e-6, 1, 1e-11)(times), desired, 1e-11)
    desired = exact(lambda t: mp.exp(-rate * t) * t**-a * mp.rgamma(1 - a), times)
    assert_close(truncated(0.7, rate).spectrum(1e-6, 1, 1e-11)(times), desired, 1e-11)


@pytest.mark.parametrize(
    ("weight", "breaks"),
    [
        (lambda a: 6 * a * (1 - a), [0, 1]),
        (lambda a: math.gamma(3 - a), [0, 1]),
        (lambda a: 2.0, [0, 1]),
        (lambda a: 1.0 if 0.3 < a < 0.302 else 0.0, [0.3, 0.302]),
        (lambda a: 1 + (a > 0.50001), [0, 0.50001, 1]),
        (lambda a: math.e ** -(((a - 0.4) / 1e-3) ** 2), [0.39, 0.4, 0.41]),
        (lambda a: (a * (1 - a)) ** 0.5, [0, 1]),
    ],
)
def test_distributed_orders_over_ten_decades(weight, breaks):
    times = np.array([1e-2, 30, 1e8])
    with mp.workdps(15):
        desired = exact(
            lambda t: mp.quad(lambda a: weight(a) * t**-a * mp.rgamma(1 - a), breaks), times
        )
    assert_close(distributed(weight).spectrum(1e-2, 1e8, 1e-10)(times), desired, 1e-10)


def lines(t):
    return np.exp(-0.37 * t) + 5 * np.exp(-41 * t) + 1e3 * np.exp(-1.7e6 * t) + 0.01


FUNCTIONS = {
    "Mittag-Leffler": (lambda t: mittag_leffler(-(t**0.9), 0.9), lambda s: 1 / (1 + s**-0.9)),
    "flat Mittag-Leffler": (lambda t: mittag_leffler(-(t**0.1), 0.1), lambda s: 1 / (1 + s**-0.1)),
    "singular": (lambda t: t**-0.9 * np.exp(-t), lambda s: mp.gamma(0.1) * s * (s + 1) ** -0.1),
    "barely integrable": (lambda t: t**-0.99, lambda s: mp.gamma(1 - 0.99) * s**0.99),
    "underflowing": (lambda t: math.exp(-3e4 * t), lambda s: s / (s + 3e4)),
    "lines": (
        lines,
        lambda s: s / (s + 0.37) + 5 * s / (s + 41) + 1e3 * s / (s + 1.7e6) + 0.01,
    ),
    "stretched": (
        lambda t: np.exp(-np.sqrt(t)),
        lambda s: 1 - mp.sqrt(mp.pi / s) / 2 * mp.exp(1 / (4 * s)) * mp.erfc(1 / mp.sqrt(4 * s)),
    ),
    "noisy": (
        lambda t: t**-0.5 * (1 + 1e-12 * np.sin(1e7 * np.log(t))),
        lambda s: mp.sqrt(mp.pi * s),
    ),
    "noisy tail": (lambda t: np.exp(-t) + 1e-12 * np.sin(1e7 * np.log(t)), lambda s: s / (s + 1)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("shortest", "tolerance"),
    [(1e-6, 1e-5), (1e-58, 1e-10), pytest.param(1e-6, 1e-13, marks=pytest.mark.long)],
)
def test_laplace_symbols_of_functions(name, shortest, tolerance):
    function, formula = FUNCTIONS[name]
    spectrum = from_function(function).spectrum(shortest, 100, tolerance)
    assert np.all(spectrum.amplitudes > 0)
    assert_close(symbol(spectrum, S), exact(formula, S), max(tolerance, 1e-10))


def test_a_noisy_function_settles_for_ten_digits():
    times = np.geomspace(0.1, 1, 9)
    spectrum = from_function(FUNCTIONS["noisy"][0]).spectrum(0.1, 1, 1e-13)
    assert_close(spectrum(times), times**-0.5, 1e-10)


def test_a_function_is_fitted_far_into_its_tail():
    function, times = FUNCTIONS["singular"][0], np.geomspace(1e-4, 20, 101)
    assert_close(from_function(function).spectrum(1e-4, 1e4, 1e-9)(times), function(times), 2e-9)


def test_a_function_that_is_not_completely_monotone_is_refused_with_the_time():
    kernel = from_function(lambda t: t**-0.5 * (1 + 1e-3 * np.exp(-((t - 3) ** 2))))
    with pytest.raises(ValueError, match="completely monotone") as error:
        kernel.spectrum(1e-58, 100, 1e-8)
    assert 1 < float(re.search(r"at t = ([^,]+),", str(error.value))[1]) < 6


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: np.exp(-t * t), "fails at t = "),
        (lambda t: 1 + t, "fails at t = "),
        (lambda t: max(1 - t, 0), "fails at t = "),
        (np.cos, "never negative"),
        (lambda t: -np.exp(-t), "must be positive"),
        (lambda t: 0, "must be positive"),
        (lambda t: 1 / t, "integrable at 0"),
        (lambda t: t**-1.5, "integrable at 0"),
        (lambda t: np.sqrt(2 - t), "real and finite"),
        (lambda t: math.nan, "real and finite"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(ValueError, match=message):
        from_function(function).spectrum(1e-3, 10, 1e-8)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: tempered(1.5, 1), ValueError, "0 < alpha <= 1, but is 1.5"),
        (lambda: tempered(0, 1), ValueError, "0 < alpha"),
        (lambda: truncated(0.5, -1), ValueError, "0 <= rate"),
        (lambda: truncated(0.5, math.inf), ValueError, "rate < inf"),
        (lambda: tempered(math.nan, 1), ValueError, "alpha"),
        (lambda: tempered("0.5", 1), TypeError, "alpha"),
        (lambda: tempered(constant([0.5, 0.6]), 1), ValueError, "one number"),
        (lambda: tempered(ufl.as_ufl(0.5), 1), TypeError, "alpha .* UFL expression"),
        (lambda: exponentials(constant([1, -1]), [1, 1]), ValueError, "-1.0 in entry 1"),
        (lambda: distributed(lambda a: a - 0.5), ValueError, "not negative"),
        (lambda: distributed(lambda a: 0 * a), ValueError, "0 at every order"),
        (lambda: distributed(lambda a: 1 / (1 - a)), ValueError, "cannot be integrated"),
        (lambda: distributed(-1), ValueError, "weight"),
        (lambda: distributed(1, 0.6, 0.4), ValueError, "low < high"),
        (lambda: distributed(1, 0, 2), ValueError, "high <= 1"),
        (lambda: exponentials([1, 2], [1]), ValueError, "2 rates and 1 amplitudes"),
        (lambda: exponentials([], []), ValueError, "at least one"),
        (lambda: exponentials([1, -2], [1, 1]), ValueError, r"rates\[1\]"),
        (lambda: exponentials([1], [-1]), ValueError, r"amplitudes\[0\]"),
        (lambda: exponentials(ufl.as_vector([1, 2]), [1, 1]), TypeError, "UFL expression"),
        (lambda: from_function(2.0), TypeError, "Python function"),
        (lambda: from_function(ufl.as_ufl(2.0)), TypeError, "UFL expression"),
        (lambda: from_function(lambda t: None).spectrum(1, 2, 1e-6), TypeError, "one number"),
        (lambda: PowerLaw(0.5).spectrum(0, 1, 1e-6), ValueError, "0 < shortest"),
    ],
)
def test_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_constants_are_read_at_each_use_and_frozen_copies_are_not():
    alpha = constant(0.5)
    kernel = tempered(alpha, 2)
    frozen = kernel.at(kernel.values())
    assert kernel == tempered(alpha, 2.0) != tempered(constant(0.5), 2)
    assert {frozen, tempered(0.5, 2)} == {frozen} != {truncated(0.5, 2)}
    assert kernel.spectrum(1e-3, 1, 1e-8) is frozen.spectrum(1e-3, 1, 1e-8)
    alpha.value[...] = 0.7
    assert kernel.spectrum(1e-3, 1, 1e-8) is tempered(0.7, 2).spectrum(1e-3, 1, 1e-8)
    assert repr(frozen) == "tempered(alpha=0.5, rate=2.0)"
    alpha.value[...] = 1.2
    with pytest.raises(ValueError, match=r"but is 1\.2"):
        kernel.spectrum(1e-3, 1, 1e-8)


def test_exponentials_take_vector_constants_and_mixed_lists():
    kernel = exponentials(constant([3.0, 0.0]), [constant(2.0), 5])
    assert kernel.values().tolist() == [3, 0, 2, 5]
    assert kernel.ranges() == [(0, math.inf)] * 4
    assert kernel.at([1, 2, 3, 4]) == exponentials(np.array([1, 2]), (3, 4))
    spectrum = kernel.spectrum(1e-3, 1, 1e-8)
    assert (spectrum.rates.tolist(), spectrum.amplitudes.tolist()) == ([0, 3], [5, 2])


def test_a_function_that_changes_is_fitted_anew():
    factor, times = [1.0], np.array([0.5])
    for kernel in [from_function(lambda t: factor[0] / (1 + t)), distributed(lambda a: factor[0])]:
        before = kernel.spectrum(1e-3, 1, 1e-10)(times)
        factor[0] *= 1 + 1e-7
        assert_close(kernel.spectrum(1e-3, 1, 1e-10)(times), (1 + 1e-7) * before, 1e-9)


def test_descriptions_tell_kernels_apart_but_not_roundings():
    def descriptions(factor):
        return [
            json.dumps(kernel.describe(), allow_nan=False)
            for kernel in [
                tempered(0.5, 1),
                truncated(0.5, 1),
                exponentials(0.5, 1),
                distributed(lambda a: factor * a),
                distributed(lambda a: factor * (1 - a)),
                from_function(lambda t: factor * np.exp(-t)),
                from_function(lambda t: factor * np.exp(-2 * t)),
            ]
        ]

    assert len(set(descriptions(1))) == 7
    assert descriptions(1) == descriptions(1 + 1e-14)
