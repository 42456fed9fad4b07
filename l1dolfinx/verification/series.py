"""Exact solutions of the subdiffusion equation on intervals, rectangles and boxes."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from l1dolfinx.errors import one_of, positive_number, real_number
from l1dolfinx.verification.box.exponentials import exponential_sum
from l1dolfinx.verification.box.flows import FlowSum
from l1dolfinx.verification.box.modes import ModeSum, fourier_coefficients
from l1dolfinx.verification.box.profiles import resolve
from l1dolfinx.verification.box.separation import Box, Field, Separated, separate

Factor = float | Callable[[np.ndarray], ArrayLike]

_TOLERANCE = 1e-8


class SeriesSolution:
    r"""The solution of :math:`\partial_t^\alpha u = \kappa \Delta u` on a box.

    This is the series :math:`\sum_k E_\alpha(-\kappa \lambda_k t^\alpha) (u_0, \phi_k) \phi_k`,
    summed without truncating it: the Mittag-Leffler function is written as a sum of exponentials,
    each of which is a heat flow that splits into one factor for each axis. The error is below
    1e-8 of the size of the data, or else `at` warns with an estimate of it.

    Args:
        alpha: The order of the Caputo derivative, with 0 < alpha <= 1.
        initial: A number; or a list with one factor for each axis, each a number or a vectorised
            function of that coordinate; or a function of points `x` of shape (3, n). Jumps, kinks
            and integrable singularities at the ends are found automatically.
        box: One, two or three intervals, as in `[(0, 1), (0, 2)]`.
        diffusivity: The coefficient of the Laplacian.
        boundary: `"dirichlet"` for zero values, or `"neumann"` for zero flux.

    Example:
        >>> solution = SeriesSolution(0.5, [lambda x: x < 0.5, 1.0], [(0, 1), (0, 1)])
        >>> error = l2_error(u, solution.at(0.1))
    """

    def __init__(
        self,
        alpha: float,
        initial: Factor | Sequence[Factor],
        box: Sequence[Sequence[float]],
        *,
        diffusivity: float = 1.0,
        boundary: str = "dirichlet",
    ) -> None:
        self._alpha = real_number("alpha", alpha)
        if not 0 < self._alpha <= 1:
            raise ValueError(
                f"alpha must satisfy 0 < alpha <= 1, but is {self._alpha}; for higher orders, "
                "build a solution from single modes with mittag_leffler"
            )
        self._box = _checked_box(box)
        self._diffusivity = positive_number("diffusivity", diffusivity)
        self._dirichlet = one_of("boundary", boundary, ("dirichlet", "neumann")) == "dirichlet"
        self._rates, self._weights = exponential_sum(self._alpha)

        self._initial: Field
        self._data: Separated | list[np.ndarray]
        if callable(initial):
            self._initial = partial(_field_values, initial)
            if len(self._box) > 1:
                self._data = separate(self._initial, self._box) or fourier_coefficients(
                    self._initial, self._box, self._dirichlet
                )
            else:
                self._data = _product({"initial": lambda x: self._initial(x[None])}, self._box)
        else:
            factors = _checked_factors(initial, len(self._box))
            self._initial = lambda x: np.prod(
                [factor(row) for factor, row in zip(factors.values(), x, strict=True)], axis=0
            )
            self._data = _product(factors, self._box)

    def at(self, t: float) -> "Snapshot":
        """The solution at time `t >= 0`, as a function `f(x)` with a method `f.gradient(x)`.

        Warns:
            RuntimeWarning: If the error may exceed 1e-8 of the size of the data.
        """
        t = real_number("t", t)
        if not 0 <= t < math.inf:
            raise ValueError(f"t must be finite and at least 0, but is {t}")
        if t == 0:
            return Snapshot(self._box, self._initial)
        lengths = np.ptp(self._box, axis=1)
        spread = self._diffusivity * t**self._alpha / lengths**2
        flows = (np.outer(spread, self._rates), self._weights, self._dirichlet)

        total: FlowSum | ModeSum
        if isinstance(self._data, Separated):
            total = FlowSum(self._data, *flows)
            error = self._rounding_error(self._data, spread)
            if error > _TOLERANCE:
                _warn(
                    t,
                    error,
                    "double precision cannot resolve a jump or singularity of initial any "
                    "further; use a later time, or data whose singularities are powers at the ends",
                )
        else:
            total, coarse = (ModeSum(data, *flows) for data in self._data)
            _warn(
                t,
                self._truncation_error(total, coarse),
                "initial is not a short sum of products, so its series had to be truncated; "
                "data that is smooth, or jumps only across planes x[i] = constant, avoids this",
            )
        return Snapshot(self._box, self._initial, total)

    def _rounding_error(self, data: Separated, spread: np.ndarray) -> float:
        """The effect of the doubtful part of the data, once smeared over the diffusion length."""
        error = 0.0
        for profile, length in zip(data.profiles, np.sqrt(np.clip(spread, 1e-80, 1)), strict=True):
            finest = 0.5 ** (len(profile.cells) - 1)
            felt = min(1.0, finest / length) if self._dirichlet else 1.0
            error += (profile.doubt + felt * profile.end_doubt) / length
        return error

    def _truncation_error(self, fine: ModeSum, coarse: ModeSum) -> float:
        unit = np.random.default_rng(0).random((len(self._box), 50_000))
        low, high = np.array(self._box).T[:, :, None]
        values = fine.values(unit)
        size = max(np.abs(self._initial(low + (high - low) * unit)).max(), np.abs(values).max())
        return float(np.abs(values - coarse.values(unit)).max() / (size or 1.0))


class Snapshot:
    """An exact solution at one time, as `SeriesSolution.at` returns it."""

    def __init__(self, box: Box, initial: Field, total: FlowSum | ModeSum | None = None) -> None:
        self._box, self._initial, self._total = box, initial, total
        self._low, self._high = np.array(box).T[:, :, None]

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The n values at points `x` of shape (3, n) or (dim, n)."""
        points = self._inside(x)
        if self._total is None:
            return self._initial(points)
        return self._total.values((points - self._low) / (self._high - self._low))

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """The gradient, of shape (dim, n), at points `x` of shape (3, n) or (dim, n)."""
        if self._total is None:
            raise ValueError(
                "the gradient needs t > 0, since rough data has none; "
                "at t=0, use the initial data itself"
            )
        lengths = self._high - self._low
        return np.asarray(self._total.gradient((self._inside(x) - self._low) / lengths) / lengths)

    def _inside(self, x: ArrayLike) -> np.ndarray:
        points, dim = np.asarray(x, dtype=float), len(self._box)
        if points.ndim != 2 or not dim <= len(points) <= 3:
            raise ValueError(
                f"x must have shape (3, n) or ({dim}, n), with one column for each point, "
                f"but has shape {points.shape}"
            )
        points = points[:dim]
        # Mesh generators place boundary nodes only to within rounding.
        slack = 1e-7 * (self._high - self._low)
        inside = ((points >= self._low - slack) & (points <= self._high + slack)).all(axis=0)
        if not inside.all():
            raise ValueError(
                f"the point {points[:, ~inside][:, 0].tolist()} lies outside box={self._box}; "
                "give SeriesSolution the box that the mesh covers"
            )
        return np.asarray(np.clip(points, self._low, self._high))


def _warn(t: float, error: float, reason: str) -> None:
    warnings.warn(
        f"the solution at t={t:g} is accurate only to about {error:.0e} of the data: {reason}",
        RuntimeWarning,
        stacklevel=3,
    )


def _checked_box(box: Any) -> list[tuple[float, float]]:
    try:
        ends = np.array(box, dtype=float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.ndim != 2 or ends.shape[1] != 2 or not 1 <= len(ends) <= 3:
        raise ValueError(f"box must list 1, 2 or 3 intervals, as in [(0, 1)], but is {box!r}")
    if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise ValueError(
            f"box={box!r} needs finite intervals (a, b) with a < b: one for each axis, "
            "not two opposite corners"
        )
    return [(a, b) for a, b in ends.tolist()]


def _checked_factors(initial: Any, dim: int) -> dict[str, Field]:
    if not isinstance(initial, list | tuple):
        initial = [real_number("initial, unless it is a list or a function,", initial)]
        initial += [1.0] * (dim - 1)
    if len(initial) != dim:
        raise ValueError(
            f"initial needs one factor for each of the {dim} axes of the box, but has "
            f"{len(initial)}; write 1.0 for an axis along which it is constant"
        )
    factors: dict[str, Field] = {}
    for axis, factor in enumerate(initial):
        name = f"initial[{axis}]"
        if callable(factor):
            hint = "a factor takes its own coordinate, as in lambda x: x < 0.5"
            factors[name] = partial(_values, factor, name, hint)
        else:
            factors[name] = partial(np.full_like, fill_value=real_number(name, factor))
    return factors


def _product(factors: dict[str, Field], box: Box) -> Separated:
    profiles = [
        resolve(factor, interval, name)
        for (name, factor), interval in zip(factors.items(), box, strict=True)
    ]
    return Separated(np.ones([1] * len(box)), profiles)


def _field_values(function: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    points = np.zeros((3, x.shape[1]))
    points[: len(x)] = x
    hint = "it takes points of shape (3, n), as in lambda x: x[0] < 0.5"
    return _values(function, "initial", hint, points)


def _values(function: Callable[..., Any], name: str, hint: str, x: np.ndarray) -> np.ndarray:
    # Singular data divides by zero at single points, which the caller deals with.
    with np.errstate(all="ignore"):
        values = np.asarray(function(x.copy()))
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, but returned dtype {values.dtype}")
    # A lone number is refused, since it is what x[0] gives when written in a factor by habit.
    if values.shape != x.shape[-1:]:
        raise ValueError(
            f"{name} must return one value for each of {x.shape[-1]} points, but returned shape "
            f"{values.shape}; {hint}, and a constant is given as a plain number"
        )
    return values.astype(float)
