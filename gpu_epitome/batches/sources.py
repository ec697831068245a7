"""A run's input files: finding them, telling which of them the folder already knows, and naming the rest.

A file is known by where it is, or by its content if it has moved with its folder. It keeps its first name for good, so
no other input can rename it or take its place.
"""

import os
import posixpath
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, count
from pathlib import Path

from ..errors import InputError, cause
from ..files import PathLike, digest_of
from ..images.collect import common_parent, image_files, names_for, skipped_note
from .index import Source


@dataclass
class Found:
    """The files that a run's inputs lead to, and what went wrong in looking for them."""

    sources: list[Source] = field(default_factory=list)  # with no names yet
    by_path: dict[str, Source] = field(default_factory=dict)  # below their common parent; filled if any is new
    given: list[PathLike] = field(default_factory=list)  # the paths that led to any
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def stamp_of(path: str) -> str:
    status = os.stat(path)
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"


def find_sources(paths: Sequence[PathLike], videos: bool = False) -> Found:
    if not paths:
        raise InputError("there is no input")
    found, files, refusals = Found(), list[Path](), list[InputError]()
    for path in paths:
        skipped = Counter[str]()
        try:
            os.stat(path)
            files += image_files(path, lambda _, error: found.failures.append(str(error)), skipped, videos)
        except (OSError, ValueError) as error:
            found.failures.append(f"{os.path.abspath(path)}: {cause(error)}")
        except InputError as error:
            refusals.append(error)
            found.failures.append(str(error))
        else:
            found.given.append(path)
            found.notes += [f"{path}: {skipped_note(skipped)}"] if skipped else []
    if refusals and not files:
        raise refusals[0]
    # A link such as `latest` may lead to another folder tomorrow, whose files are other sources.
    real, distinct = cache(os.path.realpath), dict[str, Source]()
    for file in map(os.path.abspath, files):
        origin = os.path.join(real(os.path.dirname(file)), os.path.basename(file))
        distinct.setdefault(origin, Source(file, "", origin="" if origin == file else origin))
    found.sources, found.failures = list(distinct.values()), list(dict.fromkeys(found.failures))
    return found


def _has_content(path: str, old: Source) -> bool:
    """Only a file of the same size with a new stamp is read."""
    with suppress(OSError, ValueError, InputError):
        if old.sha256 and os.path.getsize(path) == old.size:
            return stamp_of(path) == old.stamp or digest_of(path) == old.sha256
    return False


def _recall(source: Source, old: Source) -> bool:
    """Give a source what is known of it, if its content is the same."""
    with suppress(OSError):
        stamp = stamp_of(source.path)  # first, so that a change from here on shows in the next run
        if _has_content(source.path, old):
            source.stamp, source.sha256, source.look, source.corners = stamp, old.sha256, old.look, old.corners
    return bool(source.sha256)


def _link(source: Source, old: Source) -> None:
    source.name, old.path, old.origin = old.name, source.path, source.origin


def _relative(source: Source) -> str:
    """Its path below the folder that its name starts from."""
    return posixpath.join(posixpath.dirname(source.name), os.path.basename(source.path))


def _root_of(source: Source) -> list[str]:
    """The folder that its name starts from, if its path still shows that."""
    path, tail = Path(source.path).as_posix(), "/" + _relative(source)
    return [path.removesuffix(tail) + "/"] if path.endswith(tail) else []


def _match_by_place(sources: list[Source], held: list[Source]) -> list[Source]:
    """Gives the held sources that are left over."""
    versions = defaultdict[str, list[Source]](list)  # more than one only where release 0.1.0 was stopped half way
    for old in held:
        versions[old.identity].append(old)
    names = set[str]()
    for source in sources:
        for old in versions.pop(source.identity, None) or versions.pop(source.path, []):
            _recall(source, old)
            _link(source, old)
        if source.name in names:  # release 0.1.0 could give two sources one name
            source.name = ""
        names.add(source.name)
    return [old for group in versions.values() for old in group]


def _match_by_content(by_path: dict[str, Source], absent: list[Source], names: set[str]) -> list[Source]:
    """For a folder of inputs that has moved or been copied. Gives the held sources that are left over."""
    left = []
    for old in absent:
        source = by_path.get(_relative(old))
        if not source or source.name or old.name in names or not _recall(source, old):
            left.append(old)
            continue
        if _has_content(old.identity, old):  # a copy: if it is ever changed, it must not replace the original's image
            source.origin = old.identity
        _link(source, old)
        names.add(old.name)
    return left


def name_the_rest(found: Found, held: list[Source]) -> None:
    """With a note for each that cannot have the name that it would have had in an empty folder."""
    taken = {old.name.casefold(): old for old in held}
    # The known ones count too, so that a name does not depend on how far an earlier run got.
    names = names_for(list(found.by_path), [1] * len(found.by_path))
    wanted = {full: name for (full, source), (name,) in zip(found.by_path.items(), names) if not source.name}
    reserved = set(map(str.casefold, wanted.values()))
    for full, name in wanted.items():
        source = found.by_path[full]
        source.name = name
        if owner := taken.get(name.casefold()):
            with_extension = [full] if _relative(owner).casefold() != full.casefold() else []
            spares = chain(with_extension, (f"{name}~{number}" for number in count(2)))
            source.name = next(s for s in spares if s.casefold() not in taken and s.casefold() not in reserved)
            found.notes.append(
                f"{source.path}: it is named {source.name}, since {name} is the image of {owner.identity}"
            )
        taken[source.name.casefold()] = source


def identify(found: Found, held: list[Source]) -> list[Source]:
    """Name the known sources, and tell the held ones where they are now. Gives those that are not in this run."""
    sources = found.sources
    for source in sources:
        with suppress(OSError):
            source.size = os.path.getsize(source.path)
    absent = _match_by_place(sources, held)
    if all(source.name for source in sources):
        return absent
    known = [source for source in sources if source.name]
    root = common_parent([*found.given, *{root for source in known for root in _root_of(source)}])
    found.by_path = {Path(os.path.relpath(source.path, root)).as_posix(): source for source in sources}
    return _match_by_content(found.by_path, absent, {source.name for source in known})


def is_gone(source: Source) -> bool:
    """A file that merely cannot be reached is not."""
    for path in (source.path, source.identity):
        try:
            os.lstat(path)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (OSError, ValueError):
            pass
        return False
    return True
