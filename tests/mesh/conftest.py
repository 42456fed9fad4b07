"""Everything in this folder runs twice: on one rank, and under `mpiexec -n 2`."""

import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that is the same on every rank."""
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="l1dolfinx-") if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
