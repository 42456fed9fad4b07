"""The Mittag-Leffler function on the real line."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import rgamma

from l1dolfinx.errors import positive_number

# Beyond this the function is so small that the library's absolute error swamps it.
_LARGEST_BETA = 5.0


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1.0) -> Any:
    r"""The Mittag-Leffler function :math:`\sum_k z^k / \Gamma(\alpha k + \beta)`.

    Args:
        z: A finite real number, or an array of them.
        alpha: The order, with 0 < alpha <= 2.
        beta: The second parameter, with 0 < beta <= 5.

    Returns:
        A float, or an array shaped like `z`. Values too large for a double are infinite.
    """
    alpha, beta = positive_number("alpha", alpha), positive_number("beta", beta)
    for name, value, limit in (("alpha", alpha, 2), ("beta", beta, _LARGEST_BETA)):
        if value > limit:
            raise ValueError(
                f"{name} must satisfy 0 < {name} <= {limit:g}, but is {value}; "
                "sum the series with mpmath beyond that"
            )
    given = np.asarray(z)
    if given.dtype.kind not in "iuf":
        raise TypeError(
            f"z must be real, but has dtype {given.dtype}; "
            "pymittagleffler.mittag_leffler takes complex arguments"
        )
    x = given.astype(float).ravel()
    if not np.isfinite(x).all():
        raise ValueError(f"z must be finite, but holds {x[~np.isfinite(x)][0]}")
    evaluate = _library()

    # The library's closed forms cancel or divide by zero near 0. Far to the left it loses its
    # relative accuracy, and where the result overflows it returns NaN.
    small, left, right = np.abs(x) <= 0.5, x <= -1e4, x >= 300.0**alpha
    middle = ~(small | left | right)
    values = np.empty_like(x)
    values[small] = polyval(x[small], rgamma(alpha * np.arange(60) + beta))
    values[left] = _far_left(x[left], alpha, beta)
    values[right] = _far_right(x[right], alpha, beta)
    if middle.any():
        # The extra entry stops the library from casting a lone value, which NumPy deprecates.
        values[middle] = np.real(evaluate(np.append(x[middle], -1.0), alpha, beta))[:-1]
    if np.isnan(values).any():
        raise ArithmeticError(
            f"the Mittag-Leffler function came out as NaN for z={x[np.isnan(values)][0]}, "
            f"alpha={alpha}, beta={beta}; use mpmath for these arguments"
        )
    return values.reshape(given.shape) if given.ndim else float(values[0])


def _library() -> Any:
    try:
        import pymittagleffler
    except ImportError as error:
        raise ImportError(
            "exact solutions need pymittagleffler; run `pip install pymittagleffler`"
        ) from error
    return pymittagleffler.mittag_leffler


def _far_left(x: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    values = -polyval(1 / x, rgamma(beta - alpha * np.arange(1, 13))) / x
    if alpha > 1:
        # Two conjugate poles add a damped oscillation, which stops decaying at alpha = 2.
        direction = 1j * np.exp(0.5j * np.pi * (2 - alpha) / alpha)
        pole = (-x) ** (1 / alpha) * direction
        values += 2 / alpha * np.exp(pole + (1 - beta) * np.log(pole)).real
    return np.asarray(values)


def _far_right(x: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(x ** (1 / alpha) + (1 - beta) / alpha * np.log(x)) / alpha)
