"""Every change to a batch's folder, under one rule: an image goes only when its own source replaces it, or by `prune`.

Workers only stage files. Whatever the plan was, the rule is checked here, at the moment when a file takes its place.
"""

import os
import posixpath
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from ..container.chunks import Reader
from ..errors import EpitomeError, InputError, OutputError
from ..files import Outputs, below, check_writable, digest_of, kept_mode, open_input, undisturbed, writing
from .index import INDEX, STAGED, Entry, Index, Source, line_of, replay


def stage(folder: Path, output: str, data: bytes) -> str:
    """Write an output under a hidden name, and give that. `tidy` removes it unless it takes its place."""
    name = f".gpu-epitome-{secrets.token_hex(12)}.staged"
    with writing(folder / output), open(folder / name, "xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    return name


class Folder:
    """A batch's output folder and its index, which change only together."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._index = replay(path) if os.path.lexists(path / INDEX) else Index()
        self.notes: list[str] = []

    @property
    def entries(self) -> dict[str, Entry]:
        return self._index.entries

    @property
    def sources(self) -> list[Source]:
        return [source for entry in self.entries.values() for source in entry.held]

    def is_intact(self, entry: Entry) -> bool:
        path = self.path / entry.output
        with suppress(OSError, InputError):
            if entry.output_sha256:
                return digest_of(path) == entry.output_sha256
            with open_input(path) as file:  # release 0.1.0 kept no digest, so the file's own checksums must do
                chunks = sum(1 for _ in Reader(file))
                return chunks > 0 and file.tell() == entry.disk_bytes
        return False

    def keep(self, entry: Entry) -> None:
        """An output that is up to date; `save` makes it last."""
        self._remove(self._index.take_over(entry))

    def prune(self, sources: list[Source]) -> None:
        self._index.release({source.identity for source in sources})
        self.save()

    def record_failure(self, entry: Entry) -> None:
        """Unless an earlier output is there: that stays, and being out of date it is tried again."""
        old = self.entries.get(entry.output)
        if not (old and old.held) and not os.path.lexists(self.path / entry.output):
            self._append(entry)
            self._index.put(entry)

    def place(self, entry: Entry) -> None:
        """Make a job's staged file the output."""
        path, old = below(self.path, entry.output), self.entries.get(entry.output)
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            mode = kept_mode(path)
        taken = {source.identity for source in entry.held}
        others = [source for source in old.held if source.identity not in taken] if old else []
        if mode is None:
            self.notes += [f"{path}: it had gone missing, and with it the image of {s.path}" for s in others]
        elif old and others:
            self._set_aside(old)
        elif (not old or old.error) and digest_of(path) != entry.output_sha256:
            raise OutputError(f"{path}: the index does not know this file, so it is left as it is; move it away")
        with undisturbed(), writing(path):
            if mode is not None:
                os.chmod(self.path / entry.staged, mode)
            self._append(entry)
            try:
                os.replace(self.path / entry.staged, os.path.realpath(path))
            except OSError:
                self.save()  # without the line, which would come true when the staged file is swept away
                raise
            self._remove(self._index.take_over(entry))

    def _set_aside(self, entry: Entry) -> None:
        """Copy an output that is about to be replaced, since its successor lacks some of its images."""
        parent, suffix = posixpath.dirname(entry.output), posixpath.splitext(entry.output)[1]
        names = (posixpath.join(parent, f"kept-{number:04}{suffix}") for number in count())
        spare = next(name for name in names if name not in self.entries and not os.path.lexists(self.path / name))
        with writing(self.path / spare):
            data = (self.path / entry.output).read_bytes()
        self.place(replace(entry, output=spare, staged=stage(self.path, spare, data)))

    def _append(self, entry: Entry) -> None:
        with writing(self.path / INDEX), open(self.path / INDEX, "ab") as file:
            file.write(line_of(entry))

    def _remove(self, emptied: list[Entry]) -> None:
        for entry in emptied:
            with suppress(OSError, EpitomeError):  # then its line stays, and the next run tries again
                below(self.path, entry.output).unlink(missing_ok=True)
                del self.entries[entry.output]

    def forget_failures(self, but: set[str]) -> None:
        for output in [output for output, entry in self.entries.items() if entry.error and output not in but]:
            del self.entries[output]

    def save(self) -> None:
        """Write the index afresh, with one line for each output, and remove the outputs that hold nothing."""
        self._index = Index(self.entries)  # a source that has moved has a new identity
        if emptied := [entry for entry in self.entries.values() if entry.replaced and not entry.held]:
            self._write_index()  # first, so that no kill leaves a line without its file
            self._remove(emptied)
        self._write_index()

    def _write_index(self) -> None:
        data = b"".join(line_of(self.entries[output]) for output in sorted(self.entries))
        with suppress(OSError):
            if (self.path / INDEX).read_bytes() == data:
                return
        with Outputs() as outputs:
            outputs.write(self.path / INDEX, data)

    def tidy(self) -> None:
        """Remove what jobs have staged in vain; only after the lines that name such files have gone."""
        self.save()
        with suppress(OSError):
            for name in filter(STAGED.fullmatch, os.listdir(self.path)):
                (self.path / name).unlink()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with writing(path):
        lock = os.open(path, os.O_RDONLY)
    try:
        with suppress(OSError):  # not every file system has locks
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OutputError(f"{path}: another batch is writing to it") from None
        yield
    finally:
        os.close(lock)


@contextmanager
def held(path: Path) -> Iterator[Folder]:
    """A folder that no other batch may use meanwhile."""
    with Outputs() as outputs:
        outputs.make_folder(path)
    with _locked(path):
        folder = Folder(path)
        check_writable(path / INDEX)
        folder.tidy()  # after a killed run
        try:
            yield folder
        except BaseException:
            with suppress(EpitomeError):  # the first error matters more, and the lines so far are on disk
                folder.tidy()
            raise
        folder.tidy()
