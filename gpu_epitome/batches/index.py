"""A batch's `index.jsonl`: a line for each output, which says whose images it holds.

A finished job appends its line, and then renames its staged file to the output. The line is void while that file is
still there, so the rename changes the output and the index in one step, and a kill at any moment loses nothing.
"""

import json
import os
import re
from collections import defaultdict
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from ..files import is_safe_name, reading

INDEX = "index.jsonl"
STAGED = re.compile(r"\.gpu-epitome-[0-9a-f]{24}\.staged")
_SCHEMA = 1
_START = '{"schema":'
_OPTIONAL = (
    "origin",
    "corners",
    "output_sha256",
    "replaced",
    "staged",
)  # left out when empty; release 0.1.0 wrote none
_Kind = TypeVar("_Kind", "Source", "Entry")


@dataclass
class Source:
    """One input file, as the index knows it."""

    path: str
    name: str
    size: int = 0
    stamp: str = ""  # changes whenever the file may have
    sha256: str = ""
    look: str = ""  # see looks.py
    error: str = ""
    origin: str = ""  # the file that `path` stands for, if it leads through a link or is a copy
    corners: str = ""  # see corners.py

    @property
    def identity(self) -> str:
        """Sources that agree in this are versions of one file, so the later may replace the earlier."""
        return self.origin or self.path


@dataclass
class Entry:
    """One line of the index: an output, its inputs, and its figures or why it failed."""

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
    output_sha256: str = ""
    replaced: list[str] = field(default_factory=list)  # former inputs, whose images are in the file but do not count
    staged: str = ""  # where the job wrote it

    @property
    def failures(self) -> list[str]:
        return [source.error for source in self.inputs if source.error] or [self.error] * bool(self.error)

    @property
    def held(self) -> list[Source]:
        """The inputs whose images the output holds."""
        return [] if self.error else [source for source in self.inputs if not source.error]

    def shows(self, image: str) -> bool:
        """Whether an image of the file counts, or has been replaced."""
        if any(source.name == image for source in self.held):
            return True
        return image not in self.replaced and re.sub(r"-\d{4,}$", "", image) not in self.replaced  # or it is a frame


class Index:
    """The entries by output, and which of them hold each source."""

    def __init__(self, entries: dict[str, Entry] | None = None) -> None:
        self.entries: dict[str, Entry] = {}
        self._holders: defaultdict[str, set[str]] = defaultdict(set)  # outputs that hold an identity, or once did
        for entry in (entries or {}).values():
            self.put(entry)

    def put(self, entry: Entry) -> None:
        self.entries[entry.output] = entry
        for source in entry.held:
            self._holders[source.identity].add(entry.output)

    def release(self, identities: set[str], but: str = "") -> list[Entry]:
        """No output holds these sources any more, `but` one. Gives the entries that are left with nothing."""
        emptied = []
        for output in {output for identity in identities for output in self._holders[identity]} - {but}:
            entry = self.entries.get(output)
            if entry and (going := [source for source in entry.held if source.identity in identities]):
                inputs = [source for source in entry.inputs if source not in going]
                entry = replace(entry, inputs=inputs, replaced=entry.replaced + [source.name for source in going])
                self.entries[output] = entry
                emptied += [] if entry.held else [entry]
        return emptied

    def take_over(self, entry: Entry) -> list[Entry]:
        """Make this the one output that holds its sources. Gives the entries that are left with nothing."""
        self.put(replace(entry, staged=""))
        return self.release({source.identity for source in entry.held}, but=entry.output)


def line_of(entry: Entry) -> bytes:
    def record(part: Entry | Source) -> dict[str, Any]:
        return {name: value for name, value in vars(part).items() if value or name not in _OPTIONAL}

    return json.dumps({"schema": _SCHEMA, **record(entry)}, separators=(",", ":"), default=record).encode() + b"\n"


def _typed(kind: type[_Kind], record: Any) -> _Kind:
    values: dict[str, Any] = {}
    for member in fields(kind):
        if member.name in _OPTIONAL and member.name not in record:
            continue
        value = record[member.name]
        values[member.name] = value = float(value) if member.type is float and type(value) is int else value
        if not isinstance(value, getattr(member.type, "__origin__", member.type)):  # type: ignore[arg-type]
            raise TypeError(member.name)
    return kind(**values)


def _parsed(line: str) -> Entry:
    record = json.loads(line)
    if record["schema"] > _SCHEMA:
        raise InputError("it is from a newer release; upgrade gpu-epitome")
    entry = _typed(Entry, record)
    entry.inputs = [_typed(Source, source) for source in entry.inputs]
    return entry


def _unhidden(entry: Entry, folder: Path) -> Entry:
    """Release 0.1.0 wrote a job's error over the line of a good output. That output counts, though as out of date."""
    if not entry.error or not os.path.isfile(folder / entry.output):
        return entry
    return Entry(entry.output, [Source(source.path, source.name, origin=source.origin) for source in entry.inputs])


def replay(folder: Path) -> Index:
    """A later line replaces an earlier one of the same output."""
    index = Index()
    with reading(folder / INDEX), open(folder / INDEX, encoding="utf-8-sig", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                entry = _parsed(line)
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                if not line.endswith("\n") and _START.startswith(line[: len(_START)]):  # the writer was killed
                    break
                raise InputError(f"line {number} is not an entry of a batch's index") from None
            if not is_safe_name(entry.output) or not entry.output.endswith((".epi", ".epz")):
                raise InputError(f"line {number} names an impossible output")
            if not entry.staged:
                index.put(_unhidden(entry, folder))
            elif not os.path.lexists(folder / entry.staged):
                index.take_over(entry)
    return index


def read_index(folder: Path) -> dict[str, Entry]:
    """By output, without those that are only waiting to be removed."""
    return {output: entry for output, entry in replay(folder).entries.items() if entry.held or not entry.replaced}
