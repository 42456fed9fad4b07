"""Holding Ctrl-C back while a state is half changed. Needs no MPI."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def uninterrupted() -> Iterator[list[Any]]:
    """Deliver a SIGINT only after the block, so that a run can be saved or continued after it.

    The list is empty until a signal is waiting.
    """
    received: list[Any] = []
    handler = signal.getsignal(signal.SIGINT)
    # Only a Python handler can raise, and only in the main thread.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield received
        return
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
