"""Names for the sources that a folder does not know yet. No two images get one name, be they files or frames."""

import os
import posixpath
import re
from collections.abc import Callable
from itertools import count

from ..images.names import names_for
from .index import SourceFile, stem_of_frame
from .sources import Found


def _full_name(source: SourceFile, path: str) -> str:
    """From its path below the inputs' common parent. An archive is a folder, and is named as one."""
    return re.sub(r"(?i)(?<=[^/.])\.tar/(?=" + re.escape(source.member) + "$)", "/", path) if source.member else path


def _spare(name: str, source: SourceFile, is_free: Callable[[str], bool], with_extension: bool) -> str:
    full = posixpath.join(posixpath.dirname(name), posixpath.basename(source.path))
    if with_extension and is_free(full):
        return full
    return next(filter(is_free, (f"{name}~{number}" for number in count(2))))


def name_the_rest(found: Found, held: list[SourceFile]) -> None:
    """With a note for each that cannot have the name that it would have had in an empty folder."""
    taken = {old.name.casefold(): old for old in held}
    # The known ones count too, so that a name does not depend on how far an earlier run got.
    sources = list(found.by_path.values())
    names = names_for([_full_name(source, path) for path, source in found.by_path.items()], [1] * len(sources))
    wanted = [(source, name) for source, (name,) in zip(sources, names) if not source.name]
    reserved = {name.casefold() for _, name in wanted}

    def is_free(name: str) -> bool:
        return name.casefold() not in taken and name.casefold() not in reserved

    for source, name in wanted:
        source.name = name
        if owner := taken.get(name.casefold()):
            differs = posixpath.basename(owner.path).casefold() != posixpath.basename(source.path).casefold()
            source.name = _spare(name, source, is_free, with_extension=differs)
            found.notes.append(
                f"{source.path}: it is named {source.name}, since {name} is the image of {owner.identity}"
            )
        taken[source.name.casefold()] = source


def note_short_names(found: Found) -> None:
    """A source keeps the name that it got when a folder within this run's was run, and so lacks its class or split."""
    if not found.sources:
        return
    depth = os.path.join(found.common_parent, "").count(os.sep)
    if short := [source for source in found.sources if source.path.count(os.sep) - depth > source.name.count("/")]:
        found.notes.append(
            f"{short[0].path}: an earlier run named it {short[0].name}, without the folders above that; {len(short):,} "
            "input(s) are named so, and a Collection would give them wrong labels. A new folder names them afresh"
        )


def part_frames_from_files(found: Found, held: list[SourceFile], count_frames: Callable[[SourceFile], int]) -> None:
    """The pages of `w.tif` are `w-0000` and so on, which a file may be called too. The one to be written gives way."""
    named = {source.name.casefold(): source for source in (*held, *found.sources)}
    present = {id(source) for source in found.sources}

    def rename(source: SourceFile) -> None:
        before = source.name
        source.name = _spare(before, source, lambda name: name.casefold() not in named, with_extension=True)
        named[source.name.casefold()] = named.pop(before.casefold())
        found.notes.append(f"{source.path}: it is named {source.name}, since a frame and a file would share a name")

    for name, file in list(named.items()):
        stem = stem_of_frame(name)
        if stem == name or not (owner := named.get(stem)):
            continue
        if not owner.frames and id(owner) in present:
            owner.frames = count_frames(owner)
        if owner.frames > max(1, int(name[len(stem) + 1 :])):
            if id(owner) in present and (not owner.sha256 or id(file) not in present):
                rename(owner)
            elif id(file) in present:
                rename(file)
