"""A pytest plugin for runs under mpiexec: rank 0 reports, and a failure on any rank ends the run.

After a failure on one rank the others are waiting in a collective call, or about to pair it with
the wrong one, so there is nothing to gain by going on.
"""

import os
import time

from mpi4py import MPI

import pytest

# Not the communicator that the tests use, so that its barrier pairs with no call of theirs.
WORLD = MPI.COMM_WORLD.Dup()
# `-p` loads this file before pytest starts to capture, so these are still the real streams.
STDERR = os.fdopen(os.dup(2), "w", closefd=False)
if WORLD.rank > 0:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def abort(where, details):
    # Let rank 0 speak first when all ranks fail alike.
    time.sleep(0.2 * WORLD.rank)
    print(f"\nFAILED on rank {WORLD.rank}: {where}\n{details}", file=STDERR, flush=True)
    # mpiexec drops the output that it has not yet forwarded.
    time.sleep(1)
    WORLD.Abort(1)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    if report.failed:
        captured = "".join(f"\n--- {title}\n{text}" for title, text in report.sections)
        abort(report.nodeid, report.longreprtext + captured)


def pytest_collectreport(report):
    if report.failed:
        abort(f"collecting {report.nodeid}", report.longreprtext)


def pytest_internalerror(excrepr):
    abort("pytest itself", excrepr)


def pytest_sessionfinish():
    # Rank 0 must not announce success while another rank can still fail.
    WORLD.Barrier()
