"""Small bridges to PETSc: its options, its errors, and its vectors around NumPy arrays."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.owned import owned_size

# PETSc's threshold is absolute, which would call a problem in small physical units singular.
ANY_PIVOT = 1e-300

_pinned: weakref.WeakSet[Any] = weakref.WeakSet()


def pin_communicator(mesh: Any) -> None:
    """Keep PETSc's copy of the mesh's communicator for as long as the mesh lives. Collective.

    PETSc frees that copy with the last object on it, and makes a new one collectively. If a stray
    reference, say in a traceback, kept an object on some ranks only, the others would then hang.
    """
    if mesh.comm.size > 1 and mesh not in _pinned:
        _pinned.add(mesh)
        weakref.finalize(mesh, PETSc.IS().create(mesh.comm).destroy).atexit = False


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc converged reason."""
    names = [name for name, value in vars(reasons).items() if name.isupper() and value == code]
    return max(names, key=len, default=f"reason {code}")


def set_type(solver: Any, option: str, kind: str) -> None:
    """Set the type of a KSP, PC or SNES as the user's `option` asks."""
    try:
        solver.setType(kind)
    except PETSc.Error:
        raise ValueError(f'this PETSc has no {option} "{kind}"') from None


def explain(error: Any) -> str:
    """What went wrong in a `PETSc.Error`, without the call stack.

    No other solver can mend what a callback has raised, unless it is a `SolverError`. So a Ctrl-C
    or an exit is raised again, and anything else as the cause of a `SolverError`.
    """
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    if isinstance(error, SolverError):
        return str(error)
    if not isinstance(error, Exception):
        raise error from None
    if not isinstance(error, PETSc.Error):
        raise SolverError(f"a callback of the solver raised {error!r}") from error
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return "; ".join(line for line in lines if "() at " not in line)


@contextmanager
def temporary_options(
    prefix: str, defaults: Mapping[str, Any], overrides: Mapping[str, Any]
) -> Iterator[None]:
    """Add options to PETSc's database for a while. `defaults` yield to what is already there."""
    database = PETSc.Options(prefix)
    options = {key: value for key, value in defaults.items() if not database.hasName(key)}
    options.update(overrides)
    previous = {key: database.getString(key) for key in options if database.hasName(key)}
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            database.delValue(key)
        for key, value in previous.items():
            database[key] = value or None


class VectorPair:
    """Two PETSc vectors that borrow the memory of NumPy arrays, so that nothing is copied."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.size = owned_size(V)
        block = V.dofmap.index_map_bs
        self._first = PETSc.Vec().createMPI((self.size, None), bsize=block, comm=V.mesh.comm)
        self._second = self._first.duplicate()

    def call(self, operation: Callable[..., None], first: np.ndarray, second: np.ndarray) -> None:
        """Call `operation` with the two arrays as vectors."""
        pair = self._first, self._second
        try:
            pair[0].placeArray(first)
            pair[1].placeArray(second)
            operation(*pair)
        except PETSc.Error:
            # An error leaves the vectors that PETSc was reading locked for good.
            self._first, self._second = self._first.duplicate(), self._first.duplicate()
            raise
        finally:
            pair[0].resetArray()
            pair[1].resetArray()

    def multiply(
        self, matrix: Any, x: np.ndarray, out: np.ndarray | None = None, *, transpose: bool = False
    ) -> np.ndarray:
        """The product of a PETSc matrix, or of its transpose, with `x`."""
        out = np.empty(self.size) if out is None else out
        self.call(matrix.multTranspose if transpose else matrix.mult, x, out)
        return out

    def destroy(self) -> None:
        """Free both vectors, collectively."""
        self._first.destroy()
        self._second.destroy()


def diagonal_of(matrix: Any) -> np.ndarray:
    """The owned part of a matrix's diagonal."""
    vector = matrix.getDiagonal()
    values = np.array(vector.array_r)
    vector.destroy()
    return values
