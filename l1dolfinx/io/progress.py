"""The progress bar of a run."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from l1dolfinx.machine import at_terminal


@contextmanager
def progress_bar(first: int, last: int, wanted: bool | None) -> Iterator[Callable[[int], object]]:
    """A function to call with each step reached. If `wanted` is None, a long run at a terminal."""
    if not (at_terminal() if wanted is None else wanted):
        yield lambda index: None
        return
    # Left to itself, tqdm draws nothing on a terminal that reports no size.
    columns, rows = shutil.get_terminal_size()
    size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}
    with tqdm(total=last, initial=first, unit="step", delay=0 if wanted else 1, **size) as bar:
        yield lambda index: bar.update(index - bar.n)
