"""Everything that the commands print. Users' text stays text: no markup, and no control characters."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from typer import Exit

from ..errors import OutputError, cause
from ..options import Progress, no_progress

SCHEMA = 1


@contextmanager
def standard_streams() -> Iterator[None]:
    """Whatever state they are in, the work gets done and no traceback follows."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        # Each takes the lowest free descriptor, its own. Otherwise an output file would, and get the messages.
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, "w" if number else "r"))
    try:
        yield
    finally:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:  # Python would try again as it exits, and complain
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _write(stream: TextIO, line: str) -> None:
    plain = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in line)
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def complain(kind: str, message: str) -> None:
    with suppress(OSError):  # there is nowhere left to say so
        _write(sys.stderr, f"{kind}: {message}")


def finish(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    for note in result.get("notes", ()):
        complain("note", note)
    try:
        if as_json:
            print(json.dumps({"schema": SCHEMA, **result}, allow_nan=False))
        else:
            for line in lines:
                _write(sys.stdout, line)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as `head` does; the status still tells how the work went
        pass
    except OSError as error:
        raise OutputError(f"standard output: cannot write it: {cause(error)}") from None


def fail_with(failures: Sequence[str]) -> None:
    for failure in failures:
        complain("error", failure)
    if failures:
        raise Exit(1)


def size(count: float) -> str:
    unit = min((len(str(int(count))) - 1) // 3, 3)
    return f"{count / 1000**unit:.1f} {'kMG'[unit - 1]}B" if unit else f"{count:.0f} B"


@contextmanager
def progress_bar() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)
