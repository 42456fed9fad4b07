import signal

import pytest


@pytest.fixture
def ctrl_c():
    """A shell ignores SIGINT for a job in the background."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.SIGINT
    signal.signal(signal.SIGINT, previous)
