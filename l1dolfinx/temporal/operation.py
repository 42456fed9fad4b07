"""What a memory term does in time, and what one step asks of an equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from l1dolfinx.kernels.kernel import Kernel
from l1dolfinx.kernels.lattice import shared_lattice
from l1dolfinx.kernels.power_law import PowerLaw
from l1dolfinx.temporal.modal.rule import INSTANT, FieldMixture, Mixture, ScalarMixture


@dataclass(frozen=True)
class Operation:
    """A memory term with the present values of its parameters.

    Attributes:
        kind: What is convolved with the kernel. For "caputo" it is the operand's rate of change,
            for "wave" its acceleration, and for "rl_integral" the operand itself. "rl_derivative"
            is the rate of change of the last.
        kernel: For an order that varies in space, the power law of about the highest order.
        order: The order as the user gave it, if it is one number.
        adjustable: Whether the parameters may change, so that the rates must not depend on them.
        field: The order of the kernel at each of this rank's points, if that varies.
        drifts: Whether the form makes up for the change of an "rl_derivative"'s order.
    """

    kind: str
    kernel: Kernel
    order: float | None = None
    adjustable: bool = False
    field: np.ndarray | None = field(default=None, compare=False)
    drifts: bool = False

    @classmethod
    def caputo(cls, order: float, adjustable: bool = False) -> Operation:
        """The Caputo derivative of an order up to 2."""
        kind = "wave" if order > 1 else "caputo"
        return cls(kind, PowerLaw(order - (order > 1)), order, adjustable)

    @property
    def is_plain(self) -> bool:
        """Whether it is one kernel applied to a derivative, which every scheme can weigh."""
        return self.kind in ("caputo", "wave") and self.field is None

    @property
    def is_power_law(self) -> bool:
        """Whether the kernel is that of an order."""
        return isinstance(self.kernel, PowerLaw)

    @property
    def is_instant(self) -> bool:
        """Whether the kernel is a Dirac mass for good, and leaves nothing to remember."""
        return self.order in (1, 2) and (self.kind == "wave" or not self.adjustable)

    def require_steady(self, before: Operation) -> None:
        """Refuse a change that a chain's last stage would differentiate along with the past."""
        same_field = self.field is before.field or np.array_equal(self.field, before.field)  # type: ignore[arg-type]
        if self.kind == "rl_derivative" and not (self.drifts or (self == before and same_field)):
            raise ValueError(
                "the order of rl_derivative has changed during the run, which it cannot follow; "
                "write the order as a continuous expression of t or, without `update`, as a "
                "ufl.conditional of t between fixed orders. Under a gradient it may drift only if "
                "it is smooth in space; otherwise give the term a component of a mixed space"
            )

    def describe(self, time: float) -> Any:
        """An identity in plain data, for a checkpoint at `time`."""
        if self.kind in ("caputo", "wave") and self.order is not None:
            return self.order
        return {"kind": self.kind} | ({} if self.field is not None else self.kernel.describe(time))

    def cannot_change(self) -> ValueError:
        """The error for a change to these parameters that the past cannot follow."""
        subject = f"alpha={self.order:g}" if self.order else repr(self.kernel)
        return ValueError(
            f"{subject} was set during the run, but the past was kept for other values; reset() "
            'first. An order up to 1 may change with rtol or scheme="l1", but not beside a wave '
            "on a fixed grid, nor may a kernel's rates"
        )

    def symbol(self, s: np.ndarray, horizon: float) -> np.ndarray:
        """What the term multiplies the Laplace transform of its operand by, at each of `s`."""
        if self.is_power_law:
            transform = s ** (self.kernel.values()[0] - 1)
        else:
            spectrum = self.kernel.spectrum(min(1 / np.abs(s).max(), horizon), horizon, 1e-9)
            transform = (
                1 / np.add.outer(s, spectrum.rates)
            ) @ spectrum.amplitudes + spectrum.instant
        return np.asarray(transform * s ** {"wave": 2, "rl_integral": 0}.get(self.kind, 1))

    def mixture(self, shortest: float, horizon: float, tolerance: float) -> Mixture:
        """The modes for steps of at least `shortest`, up to the time `horizon`."""
        if self.is_instant:
            return INSTANT
        spectrum = self.kernel.spectrum(shortest, horizon, tolerance, shared=self.adjustable)
        if self.field is None:
            return ScalarMixture(spectrum)
        lattice = shared_lattice(shortest, horizon, tolerance)
        return FieldMixture(lattice, self.field, ScalarMixture(spectrum))


def require_same_modes(
    earlier: Sequence[Operation],
    old: Sequence[Mixture],
    operations: Sequence[Operation],
    new: Sequence[Mixture],
) -> None:
    """Refuse `operations` that a past cannot serve which the `earlier` ones kept in `old` modes."""
    for first, before, operation, after in zip(earlier, old, operations, new, strict=True):
        operation.require_steady(first)
        if before is not after and not (
            operation.kind == first.kind and np.array_equal(before.rates, after.rates)
        ):
            raise operation.cannot_change()


def rounded_up(order: float) -> float:
    """One of twenty orders, so that a changing one needs few fits."""
    return min(1.0, math.ceil(20 * order) / 20)


@dataclass(slots=True)
class StepData:
    """One step: residual + extra = 0, where term i is leading[i] * change + known[i].

    The change is that of the term's operand from origins[i]; for the unknown, from `base`. Working
    with it, a step may be so short that the change is lost in the rounding of the value.
    """

    base: np.ndarray
    leading: list[Any]
    known: list[np.ndarray]
    origins: list[np.ndarray]
    extra: np.ndarray | None = None


@dataclass(slots=True)
class Root:
    """The solution of a step, with its change from the base, and the same for each operand.

    Attributes:
        noise: For each field, the rounding error that stopped the iteration, or 0.
    """

    values: np.ndarray
    change: np.ndarray
    operands: list[np.ndarray]
    changes: list[np.ndarray]
    noise: Any = 0.0


@dataclass(frozen=True)
class Accuracy:
    """The error that a solve may leave in each field: `relative` times its norm, plus `absolute`.

    Attributes:
        patient: Whether to search for a root far from the base, or fail and leave it to a shorter
            step.
    """

    relative: Any
    absolute: Any = 0.0
    patient: bool = True
