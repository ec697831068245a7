"""A batch's `index.jsonl`: a line for each output, which says whose images it holds, and for each input that lacks one.

A finished job appends its line, and then renames its staged file to the output. The line is void while that file is
still there, so the rename changes the output and the index in one step, and a kill at any moment loses nothing.

A long index keeps its settled lines in a compressed file, which its first line names.
"""

import gzip
import json
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from ..basics.files import is_safe_name, reading
from ..errors import InputError, cause
from ..factoring.legacy import first_index
from .places import Places, split, without_folders

INDEX = "index.jsonl"
STAGED = re.compile(r"\.gpu-epitome-[0-9a-f]{24}\.staged")
SETTLED = re.compile(r"index-[0-9a-f]{16}\.jsonl\.gz")
SCHEMA = 2
_START = '{"schema":'
_as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_ALWAYS_WRITTEN = {
    *("path", "name", "size", "sha256", "error", "output", "inputs", "notes", "images", "pixels", "psnr"),
    *("source_bytes", "memory_bytes", "disk_bytes", "seconds", "backend"),
}


class _Head(msgspec.Struct):
    """What tells how to read a line."""

    schema: int
    settled: str = ""


@dataclass
class SourceFile:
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
    member: str = ""  # if it lies in an archive, its name there, which ends its path
    offset: int = 0  # and where
    label: int | None = None
    frames: int = 0  # its images; 0 until it has been read
    exact: str = ""  # a digest of its images, if the output holds them exactly
    via: str = ""  # a digest of the list or the folder that it was last given in
    gone: bool = False  # when that was last run
    presumed: bool = False  # it is only taken for the file now at `path`, since its neighbours have moved there

    @property
    def identity(self) -> str:
        """Sources that agree in this are versions of one file, so the later may replace the earlier."""
        return self.origin or self.path

    @property
    def file(self) -> str:
        """Itself, or its archive."""
        return self.path[: -len(self.member) - 1] if self.member else self.path

    @property
    def place(self) -> tuple[str, str]:
        """(the folder that its name starts from, its path below that)."""
        return split(self.path, self.name.count("/") + 1)

    def would_be_lost_to(self, new: "SourceFile") -> bool:
        """Whether its image may be the last of something that a new version's does not hold."""
        if self.exact == first_index.UNKNOWN:
            return not (new.exact and new.sha256 == self.sha256)
        return (self.presumed and new.sha256 != self.sha256) or self.exact not in ("", new.exact)


@dataclass
class Part:
    """A further file of an output, with the next run of a long video's frames."""

    output: str
    output_sha256: str
    images: int
    staged: str = ""


@dataclass
class Entry:
    """One line of the index: an output, its inputs and its figures. With an error it is a *gap*: an input has none."""

    output: str  # below the batch's folder
    inputs: list[SourceFile]
    options: str = ""  # their digest
    error: str = ""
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
    parts: list[Part] = field(default_factory=list)  # the figures count them too
    staged: str = ""  # where the job wrote it
    set_aside: bool = False  # it is a copy of an earlier output, so it fills no gap
    waiting: bool = False  # a gap that is no failure: no run has come to it

    @property
    def failures(self) -> list[str]:
        of_inputs = [source.error for source in self.inputs if source.error]
        return [self.error] if self.error and not of_inputs else of_inputs

    @property
    def held(self) -> list[SourceFile]:
        """The inputs whose images the output holds."""
        return [] if self.error else [source for source in self.inputs if not source.error]

    @property
    def is_model(self) -> bool:
        return self.output.endswith(".glb")

    @property
    def has_images(self) -> bool:
        """A model may have none."""
        return not self.error and (self.images > 0 or not self.is_model)

    @property
    def files(self) -> list[str]:
        return [self.output, *(part.output for part in self.parts)]

    def source_of(self, image: str) -> SourceFile | None:
        """Nothing, if that image of the file has been replaced."""
        held = {source.name: source for source in self.held}
        return held.get(image) or (None if image in self.replaced else held.get(stem_of_frame(image)))

    def shows(self, image: str) -> bool:
        return not self.replaced or self.source_of(image) is not None


def stem_of_frame(name: str) -> str:
    return re.sub(r"-\d{4,}$", "", name)


class Index:
    """The entries by output, which of them hold each source, and the gaps by their source's identity."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries: dict[str, Entry] = {}
        self.gaps: dict[str, Entry] = {}
        self._holders: defaultdict[str, list[str]] = defaultdict(list)  # outputs that hold an identity, or once did
        for entry in entries:
            self.put(entry)

    def put(self, entry: Entry) -> None:
        if entry.error:
            self.gaps.update((source.identity, entry) for source in entry.inputs)
            return
        self.entries[entry.output] = entry
        for source in entry.held:
            self._holders[source.identity].append(entry.output)

    def holders(self, identities: Iterable[str]) -> list[Entry]:
        """The entries that hold any of these sources, and perhaps some that once did."""
        outputs = {output for identity in identities for output in self._holders.get(identity, ())}
        return [self.entries[output] for output in sorted(outputs) if output in self.entries]

    def release(self, identities: set[str], but: str = "") -> list[Entry]:
        """No output holds these sources any more, `but` one. Gives the entries that are left with nothing."""
        emptied = []
        for entry in self.holders(identities):
            going = [source for source in entry.held if source.identity in identities]
            if going and entry.output != but:
                inputs = [source for source in entry.inputs if source not in going]
                entry = replace(entry, inputs=inputs, replaced=entry.replaced + [source.name for source in going])
                self.entries[entry.output] = entry
                if not entry.held:
                    emptied.append(entry)
        return emptied

    def take_over(self, entry: Entry, unchecked: Set[str] = frozenset()) -> list[Entry]:
        """Make this the one output that holds its sources, and fill their gaps, but for the `unchecked` ones.

        Gives the entries that are left with nothing.
        """
        entry.staged, entry.parts = "", [replace(part, staged="") for part in entry.parts]
        self.put(entry)
        identities = {source.identity for source in entry.held}
        if not entry.set_aside:
            for identity in identities - unchecked:
                self.gaps.pop(identity, None)
        return self.release(identities, but=entry.output)

    def by_file(self) -> dict[str, Entry]:
        """The entries that hold any image, and then the failures that no such entry tells of."""
        entries = {
            file: replace(entry, output=file) if entry.parts else entry
            for entry in self.entries.values()
            if entry.held
            for file in entry.files
        }
        told = {line for entry in entries.values() for line in entry.failures}
        for gap in self.gaps.values():
            if not gap.waiting and gap.error not in told:
                entries.setdefault(gap.output, gap)
        return entries

    def undone(self) -> list[str]:
        """Notes, so that nobody takes the folder for all of its inputs."""
        notes = [f"it was not done: {line}" for entry in self.by_file().values() for line in entry.failures]
        if waiting := [gap.inputs[0].name for gap in self.gaps.values() if gap.waiting]:
            notes.append(f"the batch is unfinished: no run has come to {len(waiting):,} input(s), such as {waiting[0]}")
        return notes


def _record(part: Entry | SourceFile, always: Set[str]) -> dict[str, Any]:
    return {name: value for name, value in vars(part).items() if value or name in always}


def _source_record(source: SourceFile, places: Places, always: Set[str]) -> dict[str, Any]:
    record, depth = _record(source, always), source.name.count("/") + 1
    record["path"] = places.hide(source.path, depth)
    if source.label is not None:
        record["label"] = source.label
    if source.origin:  # a link's target has folders of its own to hide
        shared = (n for n in range(depth, 1, -1) if split(source.origin, n)[1] == split(source.path, n)[1])
        record["origin"] = places.hide(source.origin, next(shared, 1))
    return record


def line_of(entry: Entry, places: Places | None = None) -> bytes:
    places = places or Places()
    # One that is waiting has no figures yet, and there may be a million such.
    always = {"path", "name"} if entry.waiting else _ALWAYS_WRITTEN
    record = {"schema": SCHEMA, **_record(entry, always)}
    record["inputs"] = [_source_record(source, places, always) for source in entry.inputs]
    if entry.parts:
        record["parts"] = [vars(replace(part, staged="")) for part in entry.parts]
    if not entry.waiting and (entry.notes or entry.failures):
        folders = frozenset(source.place[0] for source in entry.inputs)
        record["notes"] = [without_folders(note, folders) for note in entry.notes]
        for part in (record, *record["inputs"]):
            part["error"] = without_folders(part["error"], folders)
    return _as_json(record).encode() + b"\n"


def _entries(lines: Iterable[str], folder: Path) -> Iterator[Entry]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)  # msgspec's parser would refuse a name that is not UTF-8
            head = msgspec.convert(record, _Head)
            if head.schema > SCHEMA:
                raise InputError("it is from a newer release; upgrade gpu-epitome")
            entry = None if number == 1 and SETTLED.fullmatch(head.settled) else msgspec.convert(record, Entry)
        except (ValueError, RecursionError, msgspec.ValidationError) as error:
            if not line.endswith("\n") and _START.startswith(line[: len(_START)]):  # the writer was killed
                return
            raise InputError(f"line {number} is not an entry of a batch's index: {cause(error)}") from None
        if entry is None:
            yield from _settled_entries(folder / head.settled)
        elif not all(is_safe_name(file) and file.endswith((".epi", ".epz", ".glb")) for file in entry.files):
            raise InputError(f"line {number} names an impossible output")
        elif head.schema > first_index.SCHEMA:
            yield entry
        else:
            yield from msgspec.convert(first_index.upgraded(asdict(entry), folder), list[Entry])


def _settled_entries(path: Path) -> Iterator[Entry]:
    with reading(path.name), gzip.open(path, "rt", encoding="utf-8", errors="surrogateescape") as file:
        try:
            yield from _entries(file, path.parent)
        except (EOFError, zlib.error):
            raise InputError("it is cut short or damaged") from None


def replay(folder: Path, places: Places | None = None) -> Index:
    """A later line replaces an earlier one of the same output. Without `places`, the inputs' paths stay hidden."""
    index = Index()
    with reading(folder / INDEX), open(folder / INDEX, encoding="utf-8-sig", errors="surrogateescape") as file:
        for entry in _entries(file, folder):
            if places:
                for source in entry.inputs:
                    source.path, source.origin = places.reveal(source.path), places.reveal(source.origin)
            if not entry.staged:
                index.put(entry)
            elif not os.path.lexists(folder / entry.staged):
                index.take_over(entry)
    return index


def read_index(folder: Path) -> dict[str, Entry]:
    return replay(folder).by_file()
