"""A batch's files, and which of its outputs are still good."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import EpitomeError, InputError
from ..files import PathLike, below, reading
from ..images.collect import common_parent, image_files, names_for
from .index import Entry, Index, Source
from .work import Recipe, digest_of, stamp_of


def listed_in(path: PathLike) -> list[str]:
    """One path a line, relative to the working folder. Takes what Windows' editors and `find -print0` write too."""
    with reading(path), open(path, "rb") as file:
        data = file.read()
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", "replace").encode()
    lines = data.split(b"\0") if b"\0" in data else data.removeprefix(b"\xef\xbb\xbf").splitlines()

    def meant(line: str) -> str:
        """Spaces and quotes around a path are dropped, unless they are part of its name."""
        return line if os.path.lexists(line) else line.strip().strip('"')

    return [meant(line) for line in map(os.fsdecode, lines) if line.strip()]


def find_sources(paths: Sequence[PathLike]) -> tuple[list[Source], list[str]]:
    """And a message for each file or folder that could not be looked at."""
    if not paths:
        raise InputError("there is no input")
    failures, root = list[str](), common_parent(paths)
    files = [file for path in paths for file in image_files(path, lambda _, error: failures.append(str(error)))]
    distinct = list(dict.fromkeys(map(os.path.abspath, files)))
    names = names_for([Path(os.path.relpath(file, root)).as_posix() for file in distinct], [1] * len(distinct))
    return [Source(file, name) for file, (name,) in zip(distinct, names)], failures


def options_digest(recipe: Recipe) -> str:
    """Of all that decides an output, besides its inputs."""
    options = vars(recipe.options) | {
        "params": sorted((key, str(value)) for key, value in recipe.options.params.items())
    }
    given = sorted((key, value) for key, value in options.items() if value not in (None, (), []) and value is not False)
    files = [path and digest_of(path) for path in (recipe.protect, recipe.epitome)]
    return hashlib.sha256(repr([given, recipe.strip, files]).encode()).hexdigest()[:16]


def recall(sources: Iterable[Source], earlier: Iterable[Entry]) -> None:
    """Give each source what is known of it, if its content is the same. Only a file with a new stamp is read."""
    known = {source.name: source for entry in earlier for source in entry.inputs}
    for source in sources:
        with suppress(OSError, InputError):
            source.size, stamp = os.path.getsize(source.path), stamp_of(source.path)
            old = known.get(source.name)
            if old and old.sha256 and (old.stamp == stamp or old.sha256 == digest_of(source.path)):
                source.stamp, source.sha256, source.look, source.error = stamp, old.sha256, old.look, old.error


def is_current(wanted: Entry, index: Index) -> bool:
    """If so, the index learns the inputs' new stamps."""
    old = index.entries.get(wanted.output)
    if not old or old.error or old.options != wanted.options:
        return False
    same = [(s.name, s.sha256) for s in old.inputs] == [(s.name, s.sha256) for s in wanted.inputs]
    with suppress(OSError):
        if same and os.path.getsize(index.folder / old.output) == old.disk_bytes:
            index.entries[old.output] = replace(old, inputs=wanted.inputs)
            return True
    return False


def drop_superseded(index: Index, wanted: set[str]) -> None:
    """An output goes once others hold all its inputs. One whose inputs have gone stays: it may be all that is left."""
    current = [entry for entry in index.entries.values() if entry.output in wanted and not entry.error]
    held = {source.path for entry in current for source in entry.inputs if not source.error}
    for entry in [entry for entry in index.entries.values() if entry.output not in wanted]:
        if entry.error:
            del index.entries[entry.output]
        elif all(source.path in held or source.error for source in entry.inputs):
            with suppress(OSError, EpitomeError):
                below(index.folder, entry.output).unlink(missing_ok=True)
                del index.entries[entry.output]
