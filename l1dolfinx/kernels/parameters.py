"""A kernel's parameters: numbers, constants whose `.value` may change, or expressions of those."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1dolfinx.errors import real_number


@dataclass(frozen=True)
class Range:
    """The finite values from `low` to `high` that the parameter `name` may take."""

    name: str
    low: float = 0.0
    high: float = math.inf
    above_low: bool = False

    def check(self, values: np.ndarray) -> None:
        """Raise if any of `values` is out of range."""
        above = values > self.low if self.above_low else values >= self.low
        wrong = ~(above & (values <= self.high) & np.isfinite(values))
        if wrong.any():
            lower = "<" if self.above_low else "<="
            upper = "<" if self.high == math.inf else "<="
            entry = f" in entry {wrong.argmax()}" if len(values) > 1 else ""
            raise ValueError(
                f"{self.name} must satisfy {self.low:g} {lower} {self.name} {upper} "
                f"{self.high:g}, but is {values[wrong][0]}{entry}"
            )


def is_constant(parameter: object) -> bool:
    """Whether `parameter` holds its numbers in `.value`, as a `fem.Constant` does."""
    # UFL's literals have a method of that name.
    return hasattr(parameter, "value") and not callable(parameter.value)


def is_expression(parameter: Any) -> bool:
    """Whether `parameter` is a scalar UFL expression of constants and numbers."""
    if not getattr(parameter, "ufl_operands", ()):
        return False
    kinds = {type(leaf).__name__ for leaf in _leaves(parameter) if not is_constant(leaf)}
    plain = kinds <= {"FloatValue", "IntValue", "Zero", "MultiIndex", "Label"}
    return plain and getattr(parameter, "ufl_shape", None) == () == parameter.ufl_free_indices


def is_adjustable(parameter: Any) -> bool:
    """Whether its numbers can change."""
    return is_constant(parameter) or is_expression(parameter)


def refuse_expression(name: str, parameter: object, wanted: str) -> None:
    """Raise if `parameter` is UFL, which `float` would evaluate once and never again."""
    if hasattr(parameter, "ufl_shape"):
        raise TypeError(
            f"{name} of a kernel must be {wanted}, not the UFL expression {parameter} "
            f"({type(parameter).__name__}); a kernel is the same everywhere, so give each "
            "subdomain its own term"
        )


def scalar(name: str, parameter: Any) -> Any:
    """Return `parameter` as a float, or as it is if it is one number made of constants."""
    if is_expression(parameter):
        return parameter
    if not is_constant(parameter):
        refuse_expression(name, parameter, "a number, a fem.Constant or an expression of constants")
        return real_number(name, parameter)
    if np.size(parameter.value) != 1:
        raise ValueError(
            f"{name} must be one number, but is a constant of shape {np.shape(parameter.value)}"
        )
    return parameter


def present(parameter: Any) -> np.ndarray:
    """The numbers that `parameter` holds now, as a flat array of their own."""
    if is_expression(parameter):
        values = {leaf: leaf.value.tolist() for leaf in _leaves(parameter) if is_constant(leaf)}
        try:
            number = complex(parameter((), values))
        except (ArithmeticError, ValueError):
            number = complex(math.nan)  # which no range admits
        parameter = math.nan if number.imag else number.real
    return np.array(parameter.value if is_constant(parameter) else parameter, dtype=float).ravel()


def _leaves(node: Any) -> list[Any]:
    return [leaf for operand in node.ufl_operands for leaf in _leaves(operand)] or [node]
