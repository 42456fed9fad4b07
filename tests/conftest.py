"""Every test runs on one rank. Those that use a mesh also run on two."""

import shutil
import signal
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# These start their own ranks, or have no use for a second one.
ONE_RANK = [
    "programs",
    "temporal",
    "operators/test_toeplitz.py",
    "runtime/test_machine.py",
    "verification/test_convergence.py",
    "verification/test_series.py",
]
collect_ignore = ONE_RANK if MPI.COMM_WORLD.size > 1 else []

# Sweeps of what other tests cover on two ranks. There, only `make test-long` runs them.
LONG_ON_TWO_RANKS = (
    "problem/test_orders.py",
    "test_the_truth_lies_within_two_standard_errors",
    "test_bounds_let_an_order_pass_1",
    "test_combination[",
    "test_every_path_matches_the_dense_operator[1.1",
    "test_a_far_longer_grid_keeps_the_tolerance",
    "test_the_error_is_met_and_known",
    "test_a_jump_at_a_grid_time",
    "test_unattended_steps_give_the_plain_sum",
    "test_version_2_files_open",
    "test_a_kernel_meets_rtol",
    "test_a_control_may_move_a_switch",
    "test_it_slides_along_a_wall_of_failures",
    "test_combination_on_one_grid",
    "test_fields_that_are_zero_or_pass_through_it",
    "test_atol_spares_the_tail",
    "test_an_error_that_cannot_be_met_is_reported",
    "test_a_source_that_balances",
)

# Statistics of hundreds of runs. On two ranks, a shorter case of each test stands for them.
ONE_RANK_CASES = ("within_two_standard_errors[100", "test_every_order_and_tolerance[1e-0")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size == 1:
        return
    items[:] = [item for item in items if not any(name in item.nodeid for name in ONE_RANK_CASES)]
    for item in items:
        if any(name in item.nodeid for name in LONG_ON_TWO_RANKS):
            item.add_marker(pytest.mark.long)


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


@pytest.fixture
def ctrl_c():
    """A shell ignores SIGINT for a job in the background."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.SIGINT
    signal.signal(signal.SIGINT, previous)
