"""The front: checks the input, picks a solver, and runs the loop."""

from __future__ import annotations

import os
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem

from l1dolfinx.building import Arguments, build
from l1dolfinx.checkpoint.checkpoints import Checkpoints
from l1dolfinx.errors import positive_integer
from l1dolfinx.evolution.evolution import Evolution
from l1dolfinx.forms.memory.caputo import Placeholder
from l1dolfinx.forms.memory.orders import TooManyLevels
from l1dolfinx.output.probes import Probe, Recording
from l1dolfinx.output.progress import progress_bar
from l1dolfinx.output.reporting import Reporter
from l1dolfinx.output.results import ResultWriter, require_distinct
from l1dolfinx.runtime.collective import on_root, require_agreement, together
from l1dolfinx.runtime.stats import Stats, Tally
from l1dolfinx.runtime.termination import Termination
from l1dolfinx.space.conditions.boundary import Condition
from l1dolfinx.temporal.grid import TimeGrid


@dataclass(frozen=True)
class Step:
    """A step that has just been taken: its number, counted from 1, and its time."""

    index: int
    t: float


class FractionalProblem:
    """Solves the residual form `F = 0`, which holds one or more memory terms, over a time grid.

    Every method is collective. A constant, function, boundary value or operator that changes
    between steps takes effect at the next one.

    Args:
        F: The residual, with a test function and with `u` for the unknown. It may be nonlinear.
        u: Holds the initial value when the first step is taken, and then the current one.
        grid: The times of the steps, or with `rtol` those at which the solution is seen.
        bcs: Dirichlet conditions, from `fem.dirichletbc` or `dirichletbc`.
        t: A scalar constant that is set to each step's time.
        update: Called with each step's time before that step. Schemes that need the data at
            time 0 call it with 0 first. With `rtol` it is called for every substep, and may be
            called again with an earlier time.
        operator: A `PETSc.Mat` A, assembled or shell, that adds `A u` to the residual.
        bounds: A lower and an upper bound on `u`: numbers, constants, functions or None.
        rtol: The error in time that each field may have at each grid time, relative to its norm
            there. The solver then chooses its own substeps.
        atol: With `rtol`, a root-mean-square error that is allowed whatever a field's size.
        scheme: Without `rtol`: "l1", the default, or "l1-corrected", "bdf1" or "bdf2". Only "l1"
            takes a nonuniform grid, or orders above 1 on a uniform one.
        memory: "auto", "full" or "compressed".
        method: "auto", "stepping" or "krylov".
        tolerance: The relative error that `memory`, `method` and iterative solvers may add to each
            field. With `rtol` it is a hundredth of that.
        petsc_options: Options for the KSP or SNES, which override the defaults.
        petsc_options_prefix: The prefix of the solver in PETSc's options database.
        form_compiler_options: Passed to `fem.form`.
        jit_options: Passed to `fem.form`.
        entity_maps: Passed to `fem.form`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        grid: TimeGrid,
        *,
        bcs: Iterable[Condition] = (),
        t: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        operator: Any = None,
        bounds: tuple[Any, Any] | None = None,
        rtol: float | None = None,
        atol: float = 0.0,
        scheme: str | None = None,
        memory: str = "auto",
        method: str = "auto",
        tolerance: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "l1dolfinx_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Any = None,
    ) -> None:
        if not isinstance(u, fem.Function) or isinstance(u, Placeholder):
            raise TypeError(f"u must be the fem.Function to solve for, not {type(u).__name__}")
        bcs = list(bcs) if isinstance(bcs, Iterator) else bcs
        self._arguments = Arguments(
            *(F, u, grid, bcs, t, update, operator, bounds, rtol, atol, scheme, memory, method),
            *(tolerance, petsc_options, petsc_options_prefix, form_compiler_options, jit_options),
            entity_maps,
        )
        self._u, self._grid, self._comm, self._tally = u, grid, u.function_space.mesh.comm, Tally()
        self._filled: list[Recording] = []  # by this run
        self._live: Evolution | None = build(self._arguments, self._tally)

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def solver(self) -> Any:
        """The `PETSc.KSP`, or the `PETSc.SNES` of a nonlinear form or of one with `bounds`."""
        return self._require_live().scene.roots.solver

    @property
    def stats(self) -> Stats:
        """Counts and timings so far. They stay available after `destroy`."""
        if self._live is None:
            return self._final_stats
        evolution, tally, recipe = self._live, self._tally, self._live.recipe
        return Stats(
            method=evolution.name,
            reason=evolution.reason,
            memory=recipe.memory if recipe else "compressed",
            solver=evolution.scene.equation.linear_solver.description,
            steps=evolution.scene.index,
            solves=tally.solves,
            iterations=tally.iterations,
            factorizations=tally.factorizations,
            matrix_assemblies=tally.matrix_assemblies,
            vector_assemblies=tally.vector_assemblies,
            vectors_held=evolution.method.vectors or (recipe.vectors if recipe else 0),
            timings=dict(tally.seconds),
            error=evolution.method.error,
            substeps=evolution.method.substeps,
        )

    def step(self) -> Step:
        """Take one step.

        Raises:
            SolverError: The step failed. `u`, `t` and the history stay at the last good step.
        """
        if self._index == self._grid.steps:
            raise RuntimeError(
                f"all {self._index} steps of the grid are done; use a longer grid, or reset()"
            )
        evolution = self._ready()
        evolution.advance(self._index + 1, False, lambda _: False)
        return Step(self._index, evolution.scene.time)

    def steps(self) -> Iterator[Step]:
        """Take the remaining steps one by one, yielding after each."""
        self._warn_if_stale()
        while self._index < self._grid.steps:
            yield self.step()

    def solve(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        every: int = 1,
        progress: bool | None = None,
        probes: Iterable[Probe] = (),
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int | None = None,
    ) -> fem.Function:
        """Take all remaining steps, and return `u`.

        Args:
            output: A ParaView series to write, ending in ".xdmf" or ".bp" (VTX). A run that does
                not start at step 0 leaves existing results alone, and adds its step to the name.
            every: Write every so many steps, and always the first and the last state.
            progress: Whether rank 0 shows a progress bar. The default is to show one at a terminal
                once the run has taken a second.
            probes: Probes that record the first state and every step.
            checkpoint: Where to save the state at the end, and on SIGTERM. After SIGTERM it raises
                `SystemExit(143)`.
            checkpoint_every: Also save every so many steps.
        """
        evolution, last = self._ready(), self._grid.steps
        with together(self._comm):
            probes = list(probes)
            if not all(isinstance(probe, Probe) for probe in probes):
                raise TypeError("probes must hold Probe objects")
            reporter = Reporter(evolution.scene, probes, self._tally)
            every = positive_integer("every", every)
            saving = last
            if checkpoint_every is not None:
                saving = positive_integer("checkpoint_every", checkpoint_every)
                if checkpoint is None:
                    raise ValueError("checkpoint_every needs checkpoint, the path to save to")
            output, checkpoint = (None if p is None else os.fspath(p) for p in (output, checkpoint))
            require_distinct(output, checkpoint)
        require_agreement(
            self._comm,
            output=output,
            every=every,
            checkpoint=checkpoint,
            checkpoint_every=saving,
            probes=len(probes),
        )
        self._warn_if_stale()

        with ExitStack() as stack:
            if checkpoint is not None:
                termination = stack.enter_context(Termination(self._comm))
                self._checkpoints.require_writable(checkpoint)
            # A job that is submitted again after it has finished has nothing to add to its results.
            if self._index == last and on_root(
                self._comm, lambda: output and os.path.exists(os.path.expanduser(output))
            ):
                output = None
            if output is not None:
                with self._tally.timing("output"):
                    reporter.writer = ResultWriter(output, self._u, self._index)
                stack.callback(reporter.writer.close)
            wanted = progress if self._comm.rank == 0 else False
            show = stack.enter_context(progress_bar(self._index, last, wanted))

            def pulse(index: int) -> bool:
                show(index)
                return checkpoint is not None and termination.requested()

            self._filled += reporter.recordings
            reporter.report(write=True)
            if self._index < last and (propagator := evolution.propagator()):
                reporter.take_from(propagator.measure)
            periods = [1 if reporter.needs_steps else last, every if output else last, saving]
            stack.callback(evolution.show_terms)
            undisturbed = False
            while (index := self._index) < last:
                stop = min([last, *((index // period + 1) * period for period in periods)])
                evolution.advance(stop, undisturbed, pulse, reporter.needs_terms)
                index, undisturbed = self._index, True
                stopping = pulse(index)
                final = stopping or index == last
                reporter.report(write=final or index % every == 0)
                if checkpoint is not None and (final or index % saving == 0):
                    self.save_checkpoint(checkpoint)
                    if stopping or termination.requested():
                        raise SystemExit(128 + signal.SIGTERM)
        return self._u

    def reset(self) -> None:
        """Go back to step 0, keeping the compiled forms, the matrices and their factorization.

        The next run starts from what `u` and the constants, orders included, hold at its first
        step. Probes that the last run filled start afresh.
        """
        evolution = self._require_live()
        evolution.reset()
        for recording in self._filled:
            recording.clear()
        self._filled = []
        meanings = evolution.scene.model.structure.meanings
        Recording.rewind([self._u, *(placeholder for placeholder, _ in meanings)])

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Save the whole state to one file. An earlier file stays whole until the new one is."""
        with self._tally.timing("output"):
            state = self._ready().method.state()
            self._checkpoints.save(path, state)

    def load_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Continue a run that was built the same way and saved on any number of ranks.

        The grid may be any that begins with the steps that the saved run has taken.

        Raises:
            CheckpointError: The file is damaged or from another problem. Nothing has changed.
        """
        self._ready().restore(self._checkpoints.load(path))

    def destroy(self) -> None:
        """Free the solver, the matrices and the history. `u` and `stats` remain."""
        if self._live is not None:
            evolution, self._final_stats, self._live = self._live, self.stats, None
            evolution.destroy()
            self.__dict__.pop("_checkpoints", None)

    def __enter__(self) -> FractionalProblem:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    @property
    def _index(self) -> int:
        return self._require_live().scene.index

    @cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self._require_live().scene)

    def _require_live(self) -> Evolution:
        if self._live is None:
            raise RuntimeError("this problem has been destroyed; build a new one")
        return self._live

    def _ready(self) -> Evolution:
        """The run, built again if an order has gained more values than its form was split for."""
        evolution = self._require_live()
        if evolution.scene.index == 0 and evolution.scene.model.structure.levels:
            try:
                evolution.scene.first_operations()
            except TooManyLevels:
                self._unsplit()
        return self._require_live()

    def _unsplit(self) -> None:
        """Build the run again, with every order as one term."""
        evolution = build(self._arguments, self._tally, split=False)
        self.destroy()
        self._live = evolution

    def _warn_if_stale(self) -> None:
        if self._index == self._grid.steps and self._require_live().is_stale():
            warnings.warn(
                "this problem has finished its grid, so nothing is solved, although u or its data "
                "has changed since; call reset() to run it again",
                stacklevel=3,
            )


def evolution_of(problem: FractionalProblem, *, unsplit: bool = False) -> Evolution:
    """The run of a user's problem, for fits and gradients. Collective. See `_unsplit`."""
    if not isinstance(problem, FractionalProblem):
        raise TypeError(f"problem must be a FractionalProblem, not {type(problem).__name__}")
    if unsplit:
        problem._unsplit()
    return problem._ready()
