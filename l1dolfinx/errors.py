"""The library's exceptions, and the checks of plain arguments that every part shares."""

import math
import numbers
from collections.abc import Collection

import numpy as np


class SolverError(RuntimeError):
    """A solve failed. The solution and its history are those of the last good step."""


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another problem. Nothing was loaded."""


def real_number(name: str, value: object) -> float:
    """Return `value` as a float, or say that it is not a real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__} {value!r}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a float that is finite and above zero."""
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {number}")
    return number


def number_between(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    number = real_number(name, value)
    if not low < number < high:
        raise ValueError(f"{name} must satisfy {low:g} < {name} < {high:g}, but is {number}")
    return number


def positive_integer(name: str, value: object) -> int:
    """Return `value` as an int of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__} {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, but is {value}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`, or list them."""
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{name}={value!r} is unknown; choose from {known}")
    return value
