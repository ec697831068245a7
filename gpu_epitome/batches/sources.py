"""A run's input files: finding them, and telling which of them the folder already knows.

A file is known by where it is, or by its content if it has moved with its folder. It keeps its first name for good, so
no other input can rename it or take its place.
"""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial

from ..basics.files import PathLike, digest_of, is_safe_name
from ..errors import InputError, cause
from ..images.archives import TarMember, is_archive, members, read_member
from ..images.folders import image_files, skipped_note
from ..models import gltf
from .index import SourceFile
from .places import digest_of_path


@dataclass
class Found:
    """The files that a run's inputs lead to, and what went wrong in looking for them."""

    sources: list[SourceFile] = field(default_factory=list)  # with no names yet
    unreadable: list[SourceFile] = field(default_factory=list)  # paths that lead to none, each with its error
    by_path: dict[str, SourceFile] = field(default_factory=dict)  # below their common parent; filled if any is new
    folders: set[str] = field(default_factory=set)  # and archives, that were given and could be listed
    parents: set[str] = field(default_factory=set)  # of the files that were given
    via: str = ""  # see SourceFile
    is_continued: bool = False  # some source was last given in the same way
    notes: list[str] = field(default_factory=list)

    @property
    def common_parent(self) -> str:
        """Of all that was given. There must be some source."""
        return os.path.commonpath([*self.folders, *self.parents])

    def fail(self, path: PathLike, error: object) -> None:
        path = os.path.abspath(path)
        name = os.path.basename(path)
        self.unreadable.append(SourceFile(path, name if is_safe_name(name) else "input", error=str(error)))


def _files_of(path: str) -> Sequence[PathLike]:
    """A model's buffers and images are parts of it."""
    return gltf.files_of(path) if gltf.is_model(path) else [path]


def _summed_up(facts: Sequence[str]) -> str:
    return facts[0] if len(facts) == 1 else hashlib.sha256(" ".join(facts).encode()).hexdigest()


def stamp_of(path: str) -> str:
    return _summed_up([f"{s.st_size}-{s.st_mtime_ns}-{s.st_ctime_ns}" for s in map(os.stat, _files_of(path))])


def size_of(source: SourceFile) -> int:
    return source.size if source.member else sum(map(os.path.getsize, _files_of(source.path)))


def digest_of_source(source: SourceFile) -> str:
    if source.member:
        return hashlib.sha256(member_bytes(source)).hexdigest()
    return _summed_up(list(map(digest_of, _files_of(source.path))))


def member_bytes(source: SourceFile) -> bytes:
    return read_member(source.file, TarMember(source.member, source.offset, source.size))


def _find_origins(sources: list[SourceFile]) -> None:
    """A link such as `latest` may lead to another folder tomorrow, whose files are other sources.

    Where one folder has several ways to a file, as when a class is a link to another, each is a source of its own.
    """
    real = cache(os.path.realpath)
    origins = [os.path.join(real(folder), name) for folder, name in (os.path.split(one.path) for one in sources)]
    ways = Counter(origins)
    for source, origin in zip(sources, origins):
        source.origin = origin if origin != source.path and ways[origin] == 1 else ""


def _listed(path: PathLike, found: Found, videos: bool, models: bool) -> list[SourceFile]:
    """The sources of one file, folder or archive that was given."""
    sources, skipped = list[SourceFile](), Counter[str]()
    others = (".tar", *gltf.EXTENSIONS) if models else (".tar",)
    files = list(map(os.path.abspath, image_files(path, found.fail, skipped, videos, others)))
    parts = {os.path.abspath(part) for file in files if gltf.is_model(file) for part in gltf.files_of(file)[1:]}
    for file in (file for file in files if file not in parts):
        if not is_archive(file):
            sources.append(SourceFile(file, ""))
            continue
        try:
            inside = members(file, skipped, partial(found.fail, file))
        except InputError as error:
            found.fail(file, error)
            continue
        for member in inside:
            place = os.path.join(file, *member.name.split("/"))
            sources.append(
                SourceFile(place, "", member.size, member=member.name, offset=member.offset, label=member.label)
            )
    if skipped:
        found.notes.append(f"{path}: {skipped_note(skipped)}")
    _find_origins(sources)
    return sources


def find_sources(
    paths: Sequence[PathLike], listing: PathLike | None = None, videos: bool = False, models: bool = False
) -> Found:
    """`listing` is the file that named any of the paths."""
    if not paths:
        raise InputError("there is no input")
    found, sources, refusals = Found(), list[SourceFile](), list[InputError]()
    for path in paths:
        try:
            os.stat(path)
            sources += _listed(path, found, videos, models)
        except (OSError, ValueError) as error:
            found.fail(path, f"{os.path.abspath(path)}: {cause(error)}")
        except InputError as error:
            refusals.append(error)
            found.fail(path, error)
        else:
            if os.path.isdir(path) or is_archive(path):
                found.folders.add(os.path.abspath(path))
            else:
                found.parents.add(os.path.dirname(os.path.abspath(path)))
    if refusals and not sources:
        raise refusals[0]
    if not sources and not found.unreadable:
        raise InputError(f"{paths[0]}: the archive holds no images")
    if sources:
        found.via = digest_of_path(os.path.realpath(listing or found.common_parent))
    distinct = dict[str, SourceFile]()
    for source in sources:
        distinct.setdefault(source.identity, source)
    found.sources = list(distinct.values())
    for source in (*found.sources, *found.unreadable):
        source.via = found.via
    return found


def _recall(source: SourceFile, old: SourceFile) -> bool:
    """Give a source what is known of it, if its content is the same. Only one with a new stamp is read."""
    with suppress(OSError, ValueError, InputError):
        stamp = stamp_of(source.file)  # first, so that a change from here on shows in the next run
        if old.sha256 and source.size == old.size and (stamp == old.stamp or digest_of_source(source) == old.sha256):
            source.stamp, source.sha256, source.look, source.corners = stamp, old.sha256, old.look, old.corners
            source.frames = old.frames
    return bool(source.sha256)


def _link(source: SourceFile, old: SourceFile) -> None:
    source.name, old.path, old.origin, old.member = old.name, source.path, source.origin, source.member
    old.via, old.gone, old.label = source.via, False, source.label


def _match_by_place(found: Found, held: list[SourceFile]) -> list[SourceFile]:
    """Gives the held sources that are left over."""
    versions = defaultdict[str, list[SourceFile]](list)  # more than one only where release 0.1.0 was stopped half way
    for old in held:
        versions[old.identity].append(old)
    names = set[str]()
    for source in found.sources:
        for old in versions.pop(source.identity, None) or versions.pop(source.path, []):
            found.is_continued |= old.via == found.via
            _recall(source, old)
            _link(source, old)
        if source.name in names:  # release 0.1.0 could give two sources one name
            source.name = ""
        names.add(source.name)
    return [old for group in versions.values() for old in group]


def _is_still_there(old: SourceFile) -> bool:
    """Whether the file that a held source came from is where it was, and unchanged."""
    original = SourceFile(old.identity, "", old.size, member=old.member, offset=old.offset)
    return os.path.isabs(original.path) and _recall(original, old)


def _match_by_content(found: Found, root: str, absent: list[SourceFile], names: set[str]) -> list[SourceFile]:
    """For the sources of one folder, which may have moved or been copied to `root`. Gives those that are left over."""
    folder, left, changed, same = absent[0].place[0], [], [], 0
    for old in absent:
        source = found.by_path.get(old.place[1])
        if not source or source.name or old.name in names:
            left.append(old)
        elif not _recall(source, old):
            changed.append((source, old))
        else:
            if _is_still_there(old):  # a copy: if it is ever changed, it must not replace the original's image
                source.origin = old.identity
            _link(source, old)
            names.add(old.name)
            same += 1
    has_moved = same >= max(len(changed), 1) and not os.path.lexists(folder)
    if not has_moved:
        return left + [old for _, old in changed]
    for source, old in changed:
        _link(source, old)
        names.add(old.name)
        old.presumed = True
    for old in left:
        if old.place[1] not in found.by_path:  # it has gone from the folder's new place
            old.path, old.origin, old.via = os.path.join(root, *old.place[1].split("/")), "", found.via
            found.is_continued = True
    return left


def identify(found: Found, held: list[SourceFile]) -> list[SourceFile]:
    """Name the known sources, and tell the held ones where they are now. Gives those that are not in this run."""
    sources = found.sources
    for source in sources:
        with suppress(OSError):
            source.size = size_of(source)
    absent = _match_by_place(found, held)
    if all(source.name for source in sources):
        return absent
    known = [source for source in sources if source.name]
    root = os.path.commonpath([*found.folders, *found.parents, *{source.place[0] or "/" for source in known}])
    found.by_path = {source.path[len(root) :].replace(os.sep, "/").lstrip("/"): source for source in sources}
    by_folder, names = defaultdict[str, list[SourceFile]](list), {source.name for source in known}
    for old in absent:
        by_folder[old.place[0]].append(old)
    return [old for group in by_folder.values() for old in _match_by_content(found, root, group, names)]
