"""Newton's method, with a Jacobian that is kept from step to step for as long as it converges.

The root is the one that plain Newton's method finds from the last step. A guess and a kept Jacobian
are only a short cut to it: the iteration must contract fast, which it cannot near a root of another
branch, and must end close to the guess. On any doubt it starts again from the last step.
"""

from __future__ import annotations

import warnings

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.nonlinear.active_set import ActiveSet
from l1dolfinx.equations.nonlinear.convergence import Test
from l1dolfinx.equations.nonlinear.iterate import Iterate, Problem
from l1dolfinx.equations.nonlinear.kept import KeptJacobian
from l1dolfinx.equations.nonlinear.steepness import Steepness
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.temporal.operation import Accuracy, Root

_SLOW = 0.25  # a rate of contraction at which the Jacobian no longer describes the equation
ADVICE = (
    "check that the data is finite and the solution does not blow up, then try more steps, a "
    'graded grid, rtol, or a larger "snes_max_it" or another "snes_linesearch_type" in '
    "petsc_options"
)
_UNSETTLED = (
    "Newton's method has converged in u, but a very steep term, such as a small power of u near 0, "
    "leaves a residual, so the solution may miss the tolerance; lump that term by a vertex rule, "
    "or smooth it, as in u * (abs(u) + 1e-12)**(p - 1)"
)


class Failure(Exception):
    """An iteration has not converged. The message is PETSc's name for the reason."""


class Newton:
    """Solves steps, within bounds if there are any. All methods are collective.

    Attributes:
        iterations: Those of the latest solve.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._fields = equation, equation.fields
        self._active, self._jacobian = ActiveSet(equation), KeptJacobian(equation)
        self._steepness = Steepness(equation)
        self._held: np.ndarray | None = None  # the dofs at their bounds
        self.iterations = 0
        self.forget()

    def forget(self) -> None:
        """Trust nothing that earlier steps have shown."""
        self._jacobian.forget()
        self._noise = np.zeros(self._fields.count)

    def solve(self, problem: Problem, guess: np.ndarray | None, accuracy: Accuracy) -> Root:
        """The root, given a `guess` of its change from the base. Raises `SolverError`."""
        remainder, self.iterations = self._equation.remainder, 0
        doubt = self._jacobian.is_in_doubt(problem, guess)
        test = Test(self._fields, accuracy, self._noise)
        with np.errstate(all="ignore"):
            root = None
            if self._jacobian.exists and remainder:
                root = self._short_cut(problem, guess, test, doubt)
            if root is None:
                root = self._search(problem.start(None if remainder else guess), test)
            root = self._settle(root, test)
            self._noise = test.lasting
            self._jacobian.keep_up(root, self.iterations)
        return root.root(test.noise)

    def correct(self, problem: Problem, guess: np.ndarray) -> Root:
        """One iteration from a `guess` beside the latest root, with that root's matrix."""
        if self._held is not None:
            guess = guess.copy()
            guess[self._held] = 0
        with np.errstate(all="ignore"):
            point = problem.start(guess)
            return point.minus(point.correction(self._held)).root()

    def _short_cut(
        self, problem: Problem, guess: np.ndarray | None, test: Test, doubt: bool
    ) -> Iterate | None:
        try:
            root = self._iterate(problem.start(guess), test, kept=True, doubt=doubt)
            if guess is None or test.has_barely_moved or self._is_foreseen(root, guess):
                return root
            self._jacobian.rate = 1.0
            return self._iterate(problem.start(None), test, kept=True, doubt=doubt)
        except (Failure, SolverError) as error:
            if error.__cause__:  # a callback of the user's has raised
                raise
            return None

    def _is_foreseen(self, root: Iterate, guess: np.ndarray) -> bool:
        """Whether the root is, at every dof, close to the guess or to the base."""
        miss = np.abs(root.change - guess)
        miss[self._equation.system.fixed] = 0
        largest_miss, largest_change, size = self._fields.maxima(miss, root.change, root.values)
        floor = 1e-6 * largest_change + 1e-12 * size + 100 * self._noise
        if (largest_miss <= floor).all():
            return True
        room = 0.3 * np.abs(root.change) + 1e-2 * np.abs(root.values) + self._fields.spread(floor)
        return not any_rank(self._equation.comm, [bool((miss > room).any())])[0]

    def _search(self, start: Iterate, test: Test) -> Iterate:
        # Full steps come first, as in plain Newton's method. They can overshoot, for one into the
        # logarithm of a negative number.
        for attempt in (self._iterate, self._descend):
            try:
                return attempt(start, test)
            except (Failure, SolverError) as error:
                self._jacobian.exists, failure = False, str(error)
                if error.__cause__ or (
                    not self._equation.remainder and isinstance(error, SolverError)
                ):
                    raise
            if not (test.accuracy.patient or test.may_be_rounding):
                break
        raise SolverError(f"Newton's method failed with {failure}; {ADVICE}")

    def _settle(self, root: Iterate, test: Test) -> Iterate:
        """Go on from a `root` that has met `test`, for as long as a steep term hides a residual."""
        point = root
        for count in range(100):
            if not self._steepness.hides(point, test, point.problem.limits):
                return point
            self._jacobian.renew(point)
            self._set_matrix(point)
            after, correction, sizes = self._try(point, test)
            self.iterations += 1
            if not test.is_met(sizes, 0.5):
                point = root = self._search(point, test)
                continue
            # Full steps swing ever wider about the 0 of a power below 1/2. Where that lies between
            # dofs, short steps calm them. A dof itself starts again from just beside it.
            if count >= 10 and count % 4:
                after = point.minus(0.3 * correction)
            share = np.abs(after.values) / self._fields.spread(test.norms + 1e-300)
            crosses = np.sign(after.values) != np.sign(point.values)
            values = after.values * np.where(crosses, share.clip(1e-15, 1), 1)
            point = point.problem.at(values, after.change + (values - after.values))
            if not point.is_finite():
                break
        warnings.warn(_UNSETTLED, stacklevel=1)
        return root

    def _iterate(
        self, point: Iterate, test: Test, kept: bool = False, doubt: bool = False
    ) -> Iterate:
        """Full steps, with the `kept` Jacobian or with a new one wherever that is slow."""
        remainder, jacobian = self._equation.remainder, self._jacobian
        exact, limited = remainder is None, point.problem.limits is not None
        before, renew, allowance = None, not (kept or exact), 100 if test.accuracy.patient else 12
        abrupt = remainder is not None and remainder.is_abrupt
        previous, least_rate = point.change, 0.0
        self._active.begin()
        for count in range(20_000):
            if renew:
                jacobian.renew(point)
            if self._set_matrix(point) and not test.is_small():
                # No rate compares two sets of bounds.
                before, allowance = None, allowance + self._active.advances
            after, correction, sizes = self._try(point, test)
            if before is not None:
                rate = test.rate(sizes, before)
                if rate > _SLOW and not test.is_met(sizes, 0.5):
                    if test.takes_for_rounding(point, sizes, previous, self._held):
                        rate = jacobian.rate
                    elif kept or (rate > 1 and not test.accuracy.patient):
                        raise Failure("DIVERGED_DTOL")
                    elif count > 10 and test.may_be_rounding:
                        break
                    elif not (renew or exact):
                        # This far from the root, only Newton's own step may be taken.
                        renew = True
                        jacobian.renew(point)
                        self._set_matrix(point)
                        after, correction, sizes = self._try(point, test)
                # A new Jacobian converges quadratically.
                power = 3 if test.is_small() else 2
                jacobian.rate = rate**power if renew else max(rate, least_rate)
            self.iterations, kept = self.iterations + 1, kept and not renew
            # Bounds are verified only by a correction that is itself small.
            if test.is_met(sizes, 0.5 if limited else jacobian.rate, None if renew else before):
                if kept and (doubt or count > 2) and not jacobian.fits(point):
                    raise Failure("DIVERGED_JACOBIAN_DOMAIN")
                # Across a kink, even the Jacobian of the iterate before can be far too large.
                if kept or renew or not abrupt or jacobian.fits(point):
                    return after
                point, previous, before, renew = after, correction, None, True
                continue
            if count >= allowance:
                break
            slow = before is not None and (rate > _SLOW or not test.is_met(sizes * rate**2, rate))
            if before is not None and not (slow or renew or limited):
                after = point.minus(self._stretch(correction, previous) * correction)
                least_rate = max(rate / 2, least_rate)  # the next rate will flatter the Jacobian
            point, previous, before, renew = after, correction, sizes, slow and not exact
        raise Failure("DIVERGED_MAX_IT")

    def _try(self, point: Iterate, test: Test) -> tuple[Iterate, np.ndarray, np.ndarray]:
        """The next iterate by the present matrix, its correction, and the sizes of that."""
        correction = point.correction(self._held)
        after = point.minus(correction)
        return after, correction, test.measure(after, correction)

    def _stretch(self, correction: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Aitken's factor for each field, which sums corrections that shrink in a fixed ratio."""
        now, then, gap = self._fields.norms(correction, previous, previous - correction) + 1e-300
        ratios = (1 + (now / then) ** 2 - (gap / then) ** 2) / 2
        return self._fields.spread(1 / (1 - ratios.clip(-_SLOW, _SLOW)))

    def _descend(self, point: Iterate, test: Test) -> Iterate:
        """Steps that are halved until the next correction is smaller, whatever the scaling."""
        self._active.begin(leaps=False)
        for _ in range(100):
            self._jacobian.renew(point)
            self._set_matrix(point)
            after, correction, sizes = self._try(point, test)
            self.iterations += 1
            if test.is_met(sizes, 0.5):
                return after
            if damped := self._damped(point, correction, test.weights(point, sizes), sizes):
                point = damped
            elif not test.takes_for_rounding(point, sizes, correction, self._held, stuck=True):
                raise Failure("DIVERGED_LINE_SEARCH")
        raise Failure("DIVERGED_MAX_IT")

    def _damped(
        self, point: Iterate, correction: np.ndarray, weights: np.ndarray, sizes: np.ndarray
    ) -> Iterate | None:
        before = np.hypot.reduce(weights * sizes)
        for length in 0.5 ** np.arange(30):
            after = point.minus(length * correction)
            if after.is_finite():
                (next_sizes,) = self._fields.norms(after.correction(self._held))
                if np.hypot.reduce(weights * next_sizes) <= (1 - length / 4) * before:
                    return after
        return None

    def _set_matrix(self, point: Iterate) -> bool:
        """Returns whether other dofs than before are held at their bounds."""
        equation, leading = self._equation, point.problem.step.leading
        if point.problem.limits is None:
            equation.set_matrix(leading)
            return False
        before, self._held = self._held, self._active.choose(point)
        equation.set_matrix(leading, self._held)
        return any_rank(equation.comm, [not np.array_equal(before, self._held)])[0]  # type: ignore[arg-type]
