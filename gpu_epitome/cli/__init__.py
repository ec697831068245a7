"""The `gpu-epitome` command: parse, call the library, print."""

import signal
import sys


def main() -> None:
    """It imports the rest itself, so that Ctrl-C is quiet from the first moment."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a shell's background jobs ignore it
        signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # unwinds, so temporary files go
    try:
        from .commands import run

        run()
    except (KeyboardInterrupt, Exception):
        if interrupted:  # a library that is loading may have turned it into any other error
            sys.exit(128 + signal.SIGINT)
        raise
