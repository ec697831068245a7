"""Everything that the commands print. Users' text stays text: no markup, and no control characters."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from typer import Exit

from ..options import Progress

SCHEMA = 1


def _write(stream: TextIO, line: str) -> None:
    plain = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in line)
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def complain(kind: str, message: str) -> None:
    _write(sys.stderr, f"{kind}: {message}")


def finish(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    for note in result.get("notes", ()):
        complain("note", note)
    if as_json:
        print(json.dumps({"schema": SCHEMA, **result}, allow_nan=False))
    else:
        for line in lines:
            _write(sys.stdout, line)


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
        yield lambda stage, share: None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)
