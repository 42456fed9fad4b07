"""When to factorize again, and when the old factorization serves as a preconditioner."""

import numpy as np

from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.runtime.collective import any_rank

_FEW = 4  # the most solves with one matrix for which a factorization of its own does not pay
_DRIFT = 2.5


class Reuse:
    """A matrix that changes once is factorized at once; one that keeps changing, now and then.

    Iterations grow as the matrix drifts away from its factorization. The cost per matrix is least
    if that is renewed as soon as one costs more than the average so far, set-up included.

    Attributes:
        stale: Whether the factorization belongs to an earlier matrix.
        version: That of the latest matrix.
    """

    def __init__(self, setup_in_solves: float = 0.0) -> None:
        # Renewing skips the ordering, which is most of a first set-up.
        self._price = max(30.0, setup_in_solves / 3)
        self._profile = np.empty(0)
        self._pause = self._waiting = 0  # in matrices that get a factorization of their own
        self.forget()

    def forget(self) -> None:
        """Make the next decision a factorization."""
        self.version: int | None = None
        self.stale = False
        # Since the factorization: its price plus all iterations, and the matrices that it served.
        self._spent, self._matrices = self._price, 0
        # With the latest matrix. The first counts as one that has lasted.
        self._solves, self._iterations = _FEW + 1, 0

    def back_off(self) -> None:
        """An old factorization has failed. Keep none for a while, the longer the more often."""
        self._waiting, self._pause = self._pause, 4 * self._pause + 4
        self.forget()

    def renew(self) -> None:
        """Make the next decision a factorization, unless that would give the same one."""
        self._solves = _FEW + 1

    def decide(self, system: System, *, may_keep: bool, trusting: bool) -> bool:
        """Whether to factorize `system`. A `trusting` caller has its own test of the error."""
        if system.version == self.version:
            fresh = self.stale and self._solves >= _FEW
            self.stale &= not fresh
        else:
            cheap = self._solves <= _FEW and self._iterations * self._matrices <= self._spent
            may_keep, self._waiting = may_keep and not self._waiting, max(self._waiting - 1, 0)
            fresh = not (may_keep and cheap and (trusting or self._is_near(system)))
            self._solves = self._solves if self.version is None else 0
            self.version, self.stale = system.version, not fresh
            self._matrices, self._iterations = self._matrices + 1, 0
        if fresh:
            self._spent, self._matrices, self._profile = self._price, 1, system.profile()
        return fresh

    def record(self, iterations: int) -> None:
        """Note what the latest solve cost."""
        self._solves += 1
        self._iterations += iterations
        self._spent += iterations

    def _is_near(self, system: System) -> bool:
        """Far from the factorized matrix, a small preconditioned residual is no small error."""
        now, then = system.profile(), self._profile
        far = (now > _DRIFT * then).any() or (then > _DRIFT * now).any()
        return not any_rank(system.comm, [bool(far)])[0]
