"""Every change to a batch's folder, under one rule: an image goes only when its own source replaces it, or by `prune`.

Workers only stage files. Whatever the plan was, the rule is checked here, at the moment when a file takes its place.
An exact image may be the only copy of its source, so one that is replaced by any other is first copied to `replaced/`.
"""

import gzip
import hashlib
import json
import os
import posixpath
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from ..basics.files import Outputs, below, check_writable, digest_of, kept_mode, writing
from ..errors import EpitomeError, InputError, OutputError
from .index import INDEX, SCHEMA, SETTLED, STAGED, Entry, Index, SourceFile, line_of, replay
from .places import Places

REPLACED = "replaced"
MOST_PLAIN_LINES = 20_000  # about 12 MB; a longer index is compressed, to a quarter of its size
_LOCK = ".gpu-epitome.lock"
_WAITING = "no run has come to it yet"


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

    def __init__(self, path: Path, places: Places, overwrite: bool = False) -> None:
        self.path, self._places, self._overwrite = path, places, overwrite
        self._index = replay(path, places) if os.path.lexists(path / INDEX) else Index()
        self._parents: set[str] = set()  # of outputs, once they are known to exist within the folder
        self._prefix = os.path.join(path, "")  # for each job's paths, since `pathlib` is slow
        self._appending: BinaryIO | None = None  # the index
        self.notes: list[str] = []

    @property
    def entries(self) -> dict[str, Entry]:
        return self._index.entries

    @property
    def gaps(self) -> dict[str, Entry]:
        return self._index.gaps

    @property
    def sources(self) -> list[SourceFile]:
        return [source for entry in self.entries.values() for source in entry.held]

    def is_intact(self, entry: Entry) -> bool:
        digests = [entry.output_sha256, *(part.output_sha256 for part in entry.parts)]
        with suppress(InputError):
            return [digest_of(self.path / file) for file in entry.files] == digests
        return False

    def keep(self, entry: Entry, absent: set[str]) -> None:
        """An output that is up to date, for all but the sources that the run lacks; `save` makes it last."""
        self._remove(self._index.take_over(entry, absent))

    def prune(self, sources: list[SourceFile]) -> None:
        self.reindex()
        self._index.release({source.identity for source in sources})
        self.save()

    def expect(self, sources: Iterable[SourceFile]) -> None:
        """The folder is incomplete until each of these has its output, or has failed; `save` makes that last."""
        for source in sources:
            if (gap := self.gaps.get(source.identity)) and gap.waiting:
                continue
            brief = SourceFile(source.path, source.name, origin=source.origin, member=source.member, via=source.via)
            self._index.put(Entry(f"{source.name}.epi", [brief], error=_WAITING, waiting=True))

    def record_failure(self, source: SourceFile, error: str) -> None:
        """An earlier output stays, and being out of date it is tried again."""
        gap = Entry(f"{source.name}.epi", [replace(source, look="", corners="", error="")], error=error)
        self._append(gap)
        self._index.put(gap)

    def record_failures(self, entry: Entry) -> None:
        for source in entry.inputs:
            if source.error or entry.error:
                self.record_failure(source, source.error or entry.error)

    def _path_for(self, output: str) -> str:
        parent = output.rpartition("/")[0]
        if parent not in self._parents:
            with writing(self.path / output):
                below(self.path, parent).mkdir(parents=True, exist_ok=True)
            self._parents.add(parent)
        return self._prefix + output

    def place(self, entry: Entry) -> None:
        """Make a job's staged file the output."""
        path, old = self._path_for(entry.output), self.entries.get(entry.output)
        target, mode = path, None
        if os.path.lexists(path):
            with writing(path):
                target, mode = os.path.realpath(below(self.path, entry.output)), kept_mode(path)  # it may be a link
        taken = {source.identity for source in entry.held}
        others = [source for source in old.held if source.identity not in taken] if old else []
        self._keep_irreplaceable(entry)
        if mode is None:
            self.notes += [f"{path}: it had gone missing, and with it the image of {s.path}" for s in others]
        elif old and others:
            self._set_aside(old)
        elif not (old or self._overwrite) and digest_of(path) != entry.output_sha256:
            raise OutputError(f"{path}: the index does not know this file, so it is left as it is; see --overwrite")
        with writing(path):
            if mode is not None:
                os.chmod(self.path / entry.staged, mode)
            for part in entry.parts:  # named by their content, so they replace nothing else
                if part.staged:
                    os.replace(self.path / part.staged, below(self.path, part.output))
            self._append(entry)
            try:
                os.replace(self._prefix + entry.staged, target)
            except OSError:
                self.save()  # without the line, which would come true when the staged file is swept away
                raise
            self._remove(self._index.take_over(entry))
            if old and not others:
                for file in set(old.files) - set(entry.files):
                    with suppress(OSError):
                        below(self.path, file).unlink()

    def _keep_irreplaceable(self, entry: Entry) -> None:
        """Copy each output of which this entry would replace what cannot be made again."""
        new = {source.identity: source for source in entry.held}
        for old in self._index.holders(new):
            losing = [one for one in old.held if one.identity in new and one.would_be_lost_to(new[one.identity])]
            for file in old.files:
                if losing and os.path.isfile(self.path / file):
                    copy = self._copy_to_replaced(file)
                    self.notes.append(f"{copy}: it keeps the earlier {losing[0].name}, which may be the only copy")

    def _copy_to_replaced(self, file: str) -> Path:
        with writing(self.path / file):
            data = (self.path / file).read_bytes()
        stem, suffix = posixpath.splitext(file)
        copy = below(self.path, f"{REPLACED}/{stem}.{hashlib.sha256(data).hexdigest()[:8]}{suffix}")
        with Outputs() as outputs:
            outputs.make_folder(copy.parent)
            outputs.write(copy, data)
        return copy

    def _set_aside(self, entry: Entry) -> None:
        """Copy an output that is about to be replaced, since its successor lacks some of its images."""
        parent, suffix = posixpath.dirname(entry.output), posixpath.splitext(entry.output)[1]
        names = (posixpath.join(parent, f"kept-{number:04}{suffix}") for number in count())
        spare = next(name for name in names if name not in self.entries and not os.path.lexists(self.path / name))
        with writing(self.path / spare):
            data = (self.path / entry.output).read_bytes()
        self.place(replace(entry, output=spare, staged=stage(self.path, spare, data), set_aside=True))

    def _append(self, entry: Entry) -> None:
        with writing(self._prefix + INDEX):
            self._appending = self._appending or open(self.path / INDEX, "ab")  # noqa: SIM115
            try:
                self._appending.write(line_of(entry, self._places))
                self._appending.flush()
            except OSError:
                self.close()  # or the line would go out with the next
                raise

    def close(self) -> None:
        if self._appending:
            with suppress(OSError):
                self._appending.close()
        self._appending = None

    def _remove(self, emptied: list[Entry]) -> None:
        for entry in emptied:
            with suppress(OSError, EpitomeError):  # then its line stays, and the next run tries again
                for file in entry.files:
                    below(self.path, file).unlink(missing_ok=True)
                del self.entries[entry.output]

    def reindex(self) -> None:
        """After sources have moved, which gives them new identities."""
        self._index = Index([*self.entries.values(), *self.gaps.values()])

    def save(self) -> None:
        """Write the index afresh, with one line for each output, and remove the outputs that hold nothing."""
        if emptied := [entry for entry in self.entries.values() if entry.replaced and not entry.held]:
            self._write_index()  # first, so that no kill leaves a line without its file
            self._remove(emptied)
        self._write_index()

    def _write_file(self, name: str, data: bytes) -> None:
        with suppress(OSError):
            if (self.path / name).read_bytes() == data:
                return
        with Outputs() as outputs:
            outputs.write(self.path / name, data)

    def _write_index(self) -> None:
        entries = [*(self.entries[output] for output in sorted(self.entries)), *self.gaps.values()]
        data, settled = b"".join(line_of(entry, self._places) for entry in entries), ""
        if len(entries) > MOST_PLAIN_LINES:
            settled = f"index-{hashlib.sha256(data).hexdigest()[:16]}.jsonl.gz"
            self._write_file(settled, gzip.compress(data, 4, mtime=0))
            data = json.dumps({"schema": SCHEMA, "settled": settled}).encode() + b"\n"
        self.close()
        self._write_file(INDEX, data)
        with suppress(OSError):
            for name in set(filter(SETTLED.fullmatch, os.listdir(self.path))) - {settled}:
                (self.path / name).unlink()

    def tidy(self) -> None:
        """Remove what jobs have staged in vain; only after the lines that name such files have gone."""
        self.save()
        with suppress(OSError):
            for name in filter(STAGED.fullmatch, os.listdir(self.path)):
                (self.path / name).unlink()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(path / _LOCK, blocking=False)
    with writing(path):
        try:
            lock.acquire()
        except Timeout:
            raise OutputError(f"{path}: another batch is writing to it") from None
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


@contextmanager
def locked_folder(path: Path, files: Iterable[str] = (), overwrite: bool = False) -> Iterator[Folder]:
    """A folder that no other batch may use meanwhile. `files` are the run's inputs."""
    with Outputs() as outputs:
        outputs.make_folder(path)
    with _locked(path):
        places = Places(files)
        folder = Folder(path, places, overwrite)
        check_writable(path / INDEX)
        if any(map(STAGED.fullmatch, os.listdir(path))):  # a run was killed
            folder.tidy()
        try:
            yield folder
        except BaseException:
            folder.close()
            with suppress(EpitomeError):  # the first error matters more
                Folder(path, places).tidy()  # from the disk, which is right wherever the run was stopped
            raise
        folder.tidy()
