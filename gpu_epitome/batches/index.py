"""A batch's `index.jsonl`: one line per output, appended as each is done, so that a killed run loses nothing."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, OutputError
from ..files import Outputs, is_safe_name, reading, writing

INDEX = "index.jsonl"
_SCHEMA = 1
_START = '{"schema":'
_Kind = TypeVar("_Kind", "Source", "Entry")


@dataclass
class Source:
    path: str
    name: str
    size: int = 0
    stamp: str = ""  # changes whenever the file may have
    sha256: str = ""
    look: str = ""  # see grouping.py
    error: str = ""


@dataclass
class Entry:
    output: str  # below the batch's folder
    inputs: list[Source]
    options: str = ""  # their digest
    error: str = ""  # if there is one, no output was written
    notes: list[str] = field(default_factory=list)
    images: int = 0
    pixels: int = 0
    psnr: float = 0.0  # the worst image's; 0 if all are exact
    source_bytes: int = 0
    memory_bytes: int = 0
    disk_bytes: int = 0
    seconds: float = 0.0
    backend: str = ""

    @property
    def failures(self) -> list[str]:
        return [source.error for source in self.inputs if source.error] or [self.error] * bool(self.error)


def _typed(kind: type[_Kind], record: Any) -> _Kind:
    values: dict[str, Any] = {}
    for member in fields(kind):
        value = record[member.name]
        values[member.name] = value = float(value) if member.type is float and type(value) is int else value
        if not isinstance(value, getattr(member.type, "__origin__", member.type)):  # type: ignore[arg-type]
            raise TypeError(member.name)
    return kind(**values)


def read_index(folder: Path) -> dict[str, Entry]:
    """By output; a later line replaces an earlier one."""
    entries = {}
    with reading(folder / INDEX), open(folder / INDEX, encoding="utf-8-sig", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
                if record["schema"] > _SCHEMA:
                    raise InputError("it is from a newer release; upgrade gpu-epitome")
                entry = _typed(Entry, record)
                entry.inputs = [_typed(Source, source) for source in entry.inputs]
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                if not line.endswith("\n") and _START.startswith(line[: len(_START)]):  # the writer was killed
                    break
                raise InputError(f"line {number} is not an entry of a batch's index") from None
            if not is_safe_name(entry.output) or not entry.output.endswith((".epi", ".epz")):
                raise InputError(f"line {number} names an impossible output")
            entries[entry.output] = entry
    return entries


def _line(entry: Entry) -> bytes:
    return json.dumps({"schema": _SCHEMA, **asdict(entry)}, separators=(",", ":")).encode() + b"\n"


class Index:
    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / INDEX
        self.entries = read_index(folder) if os.path.lexists(self._path) else {}

    def add(self, entry: Entry) -> None:
        self.entries[entry.output] = entry
        with writing(self._path), open(self._path, "ab") as file:
            file.write(_line(entry))

    def rewrite(self) -> None:
        with Outputs() as outputs:
            outputs.write(self._path, b"".join(_line(self.entries[name]) for name in sorted(self.entries)))


@contextmanager
def held(folder: Path) -> Iterator[Index]:
    """The index of a folder that no other batch may use meanwhile."""
    with Outputs() as outputs:
        outputs.make_folder(folder)
    lock = None
    try:
        if sys.platform != "win32":
            import fcntl

            with writing(folder):
                lock = os.open(folder, os.O_RDONLY)
            with suppress(OSError):  # not every file system has locks
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise OutputError(f"{folder}: another batch is writing to it") from None
        index = Index(folder)
        index.rewrite()  # drops a torn line, and shows early whether the folder can be written
        yield index
    finally:
        if lock is not None:
            os.close(lock)
