"""Which files share an epitome. A file stays in the group that it was first put in.

Files are grouped by folder, by their looks, or by what they show. By looks, each new file joins the open group that
holds the file most like it, and otherwise starts a group. By what they show, groups are merged along the pairs that
overlap, the best pair first.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from .corners import LEAST_AGREEING, overlaps
from .index import Entry, SourceFile
from .looks import Likeness, parsed

GROUP_PIXELS = 1 << 27
_OPEN_IN_A_FOLDER = 16  # groups. Large files leave many that have room for a small one, and each would be asked


@dataclass(eq=False)
class _Group:
    """The files that will share one output. A new one has no name for that yet."""

    output: str = ""
    sources: list[SourceFile] = field(default_factory=list)
    pixels: int = 0
    kind: int = 0

    @classmethod
    def of(cls, source: SourceFile) -> "_Group":
        look = parsed(source.look)
        return cls("", [source], look.pixels, look.kind)

    def take(self, other: "_Group") -> None:
        self.sources, self.pixels = self.sources + other.sources, self.pixels + other.pixels
        self.kind, other.sources = self.kind or other.kind, []


@dataclass(frozen=True)
class _Room:
    """The most that a group holds."""

    files: int
    pixels: int

    def holds(self, one: _Group, other: _Group) -> bool:
        return len(one.sources) + len(other.sources) <= self.files and one.pixels + other.pixels <= self.pixels


def _by_folder(old: list[_Group], new: list[_Group], room: _Room) -> None:
    open_groups = defaultdict[str, list[_Group]](list)
    for group in old:
        open_groups[posixpath.dirname(group.output)].append(group)
    for single in new:
        here = open_groups[posixpath.dirname(single.sources[0].name)]
        group = next((group for group in here if room.holds(group, single)), single)
        if group is single:
            here.append(single)
        else:
            group.take(single)
        if len(group.sources) == room.files:
            here.remove(group)
        del here[:-_OPEN_IN_A_FOLDER]


def _by_looks(old: list[_Group], new: list[_Group], room: _Room) -> None:
    groups, first = old + new, sum(len(group.sources) for group in old)
    likeness = Likeness([parsed(source.look).vectors for group in groups for source in group.sources])
    owners = np.repeat(np.arange(len(groups)), [len(group.sources) for group in groups])
    kinds = np.array([group.kind for group in groups])
    spare = np.full(len(groups), -1)  # pixels; none in a group that is full, or whose turn has not come

    def update(number: int) -> None:
        group = groups[number]
        spare[number] = room.pixels - group.pixels if len(group.sources) < room.files else -1

    for number in range(len(old)):
        update(number)
    for index, single in enumerate(new, first):

        def has_room(files: np.ndarray, single: _Group = single) -> np.ndarray:
            return (spare[owners[files]] >= single.pixels) & (kinds[owners[files]] == single.kind)

        if (best := likeness.best(index, has_room)) is not None:
            owners[index] = owners[best]
            groups[owners[best]].take(single)
        update(owners[index])


def _by_corners(old: list[_Group], new: list[_Group], room: _Room) -> None:
    sources = [source for group in old + new for source in group.sources]
    owners = {source.name: group for group in old + new for source in group.sources}
    ranks = {group: rank for rank, group in enumerate(old + new)}
    pairs, agreeing = overlaps([source.corners for source in sources])
    best_first = np.argsort(-agreeing, kind="stable")[: np.count_nonzero(agreeing >= LEAST_AGREEING)]
    for pair in pairs[best_first].tolist():
        earlier, later = sorted((owners[sources[index].name] for index in pair), key=ranks.__getitem__)
        if earlier is not later and not later.output and earlier.kind == later.kind and room.holds(earlier, later):
            owners |= {source.name: earlier for source in later.sources}
            earlier.take(later)


def _names(folder: str, stem: str, suffix: str, used: set[str]) -> Iterator[str]:
    return (name for n in count() if (name := posixpath.join(folder, f"{stem}{n:04}{suffix}")) not in used)


def grouped(
    sources: Sequence[SourceFile], earlier: Iterable[Entry], how: str, size: int, suffix: str, max_pixels: int
) -> dict[str, list[SourceFile]]:
    """By output. `how` is folder, looks or corners."""
    waiting, stem = {source.name: source for source in sources}, "folder-" if how == "folder" else "similar-"
    old, open_groups, used = list[_Group](), list[_Group](), set[str]()
    for entry in earlier:
        used.add(entry.output)
        is_group = posixpath.basename(entry.output).startswith(stem) and entry.output.endswith(suffix)
        if not is_group or not any(source.look for source in entry.inputs):
            continue
        is_whole = all(source.name in waiting for source in entry.held)  # or this run could not write it again
        group = _Group(entry.output)
        for name in [source.name for source in entry.inputs if source.name in waiting][:size]:
            group.take(_Group.of(waiting.pop(name)))
        old.append(group)
        if is_whole and 0 < len(group.sources) < size:
            open_groups.append(group)
    if new := list(map(_Group.of, waiting.values())):
        fill = {"folder": _by_folder, "looks": _by_looks, "corners": _by_corners}[how]
        fill(open_groups, new, _Room(size, min(GROUP_PIXELS, max_pixels)))
    names: dict[str, Iterator[str]] = {}
    for group in new:
        if group.sources:
            folder = posixpath.dirname(group.sources[0].name) if how == "folder" else ""
            group.output = next(names.setdefault(folder, _names(folder, stem, suffix, used)))
    return {group.output: group.sources for group in old + new if group.sources}
