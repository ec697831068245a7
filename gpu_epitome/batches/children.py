"""Starting processes that leave Ctrl-C to their parent."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

from ..basics.files import undisturbed


@contextmanager
def deaf_children() -> Iterator[None]:
    """A terminal sends Ctrl-C to every process of a run, and each would print its own traceback.

    Threads and processes that start in this block inherit a mask that keeps it from them. This process gets it when the
    block is over, and can then stop them in order.
    """
    if sys.platform == "win32":
        yield
        return
    with undisturbed():
        resource_tracker.ensure_running()  # starting it clears the mask, so it must not start within
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
