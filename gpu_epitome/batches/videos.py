"""The finished runs of a video that is not yet in the index, so that workers can share its runs and a rerun can go on.

Each worker that helps with a video streams all of it, and so cuts it alike. It factors the runs that no other has
claimed, and leaves them here. No frames travel between workers, and decoding costs little beside factoring. The video's
own job then only has to gather the runs, and make any that are missing.
"""

import hashlib
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from ..basics.files import Outputs, below, open_input, reading, writing
from ..errors import InputError
from ..images.picture import Picture
from ..images.resize import fitted
from ..images.runs import fullness
from ..images.video import foreseen
from .index import Entry

_RUNS = ".gpu-epitome-runs"


def _digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:24]


def runs_in(path: str, every: int | None, max_side: int | None, max_pixels: int) -> int:
    """At least so many. Nothing is decoded."""
    with suppress(InputError), reading(path), open_input(path) as file:
        tracks = foreseen(file, every or 1)
        pixels = sum(math.prod(fitted((track.width, track.height), max_side)) * track.frames for track in tracks)
        return math.ceil(fullness(sum(track.frames for track in tracks), pixels, max_pixels))
    return 0


class _Record(msgspec.Struct):
    figures: Entry  # without its input and output, which are not to be written here
    exact: str


class KeptRun:
    """One run's place. Its name holds all that decides its bytes."""

    def __init__(self, folder: Path, entry: Entry, pictures: Sequence[Picture]) -> None:
        name = _digest(entry.inputs[0].sha256, entry.options, pictures[0].name, len(pictures))
        self._entry, self._path = entry, below(folder, f"{_RUNS}/{_digest(entry.output)}/{name}")

    def read(self) -> tuple[Entry, bytes] | None:
        """Nothing, if it is missing or damaged."""
        with suppress(OSError, InputError, msgspec.MsgspecError), open_input(self._path) as file:
            record, data = msgspec.json.decode(file.readline(), type=_Record), file.read()
            if hashlib.sha256(data).hexdigest() == record.figures.output_sha256:
                (source,) = self._entry.inputs
                notes = [source.path + note if note.startswith(": ") else note for note in record.figures.notes]
                inputs = [replace(source, exact=record.exact)]
                return replace(record.figures, output=self._entry.output, inputs=inputs, notes=notes), data
        return None

    def _make_folder(self) -> None:
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)

    def write(self, entry: Entry, data: bytes) -> None:
        (source,) = entry.inputs
        notes = [note.removeprefix(source.path) for note in entry.notes]
        record = _Record(replace(entry, output="", inputs=[], notes=notes), source.exact)
        self._make_folder()
        with Outputs() as outputs:
            outputs.write(self._path, [msgspec.json.encode(record), b"\n", data])

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """Whether no other worker is at it. A claim ends with its process."""
        self._make_folder()
        with writing(self._path):
            lock = FileLock(f"{self._path}.lock", blocking=False)
            with suppress(Timeout):
                lock.acquire()
        try:
            yield lock.is_locked
        finally:
            lock.release()


def forget_runs(folder: Path, output: str) -> None:
    """Once the video has its place in the index."""
    if not os.path.islink(folder / _RUNS):
        shutil.rmtree(folder / _RUNS / _digest(output), ignore_errors=True)


def tidy_runs(folder: Path) -> None:
    """When no worker is left that could write there."""
    with suppress(OSError):
        os.rmdir(folder / _RUNS)
