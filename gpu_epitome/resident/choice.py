"""Which images of its sources a collection holds, and what it knows of them besides their pixels."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import OptionError
from ..options import listed, matches, whole

NO_LABEL = -1


@dataclass(frozen=True)
class Choice:
    partial: bool = False
    names: frozenset[str] | str | None = None  # or a pattern
    rank: int = 0
    world_size: int = 1

    @classmethod
    def of(cls, partial: bool, names: Iterable[str] | None, shard: Any) -> "Choice":
        if names is not None and not isinstance(names, str):
            given = list(names) if isinstance(names, Iterable) else []
            if not given or not all(isinstance(name, str) for name in given):
                raise OptionError("names must be a pattern, or a list of images' names")
            names = frozenset(given)
        shard = (0, 1) if shard is None else listed(shard)
        if not isinstance(shard, list | tuple) or len(shard) != 2:
            raise OptionError(f"shard must be (rank, world_size), not {shard!r}")
        world_size = whole("the world size", shard[1], 1)
        rank = whole("the rank", shard[0], 0, world_size - 1)
        return cls(bool(partial), names, rank, world_size)

    def allows(self, name: str) -> bool:
        if isinstance(self.names, str):
            return matches(self.names, [name])
        return self.names is None or name in self.names

    @property
    def digest(self) -> str:
        names = sorted(self.names) if isinstance(self.names, frozenset) else self.names
        return hashlib.sha256(repr((self.partial, names, self.rank, self.world_size)).encode()).hexdigest()


@dataclass
class Survey:
    """Of all the images that one source offers, so that every rank and every subset numbers the classes alike."""

    count: int = 0  # of those that `names` allows, on all ranks together
    folders: set[str] = field(default_factory=set)  # the top ones
    later_folders: set[str] = field(default_factory=set)  # top ones that are numbered after those
    label_count: int = 0  # one more than the highest label that an archive gave
    roots: set[str] = field(default_factory=set)  # see `digest_of_name`; "" for a folder that is not known
    plain_alpha: set[str] = field(default_factory=set)  # the names of images whose last channel is no coverage
    warnings: list[str] = field(default_factory=list)

    def note_class(self, name: str, label: int | None = None) -> None:
        if label is not None:
            self.label_count = max(self.label_count, label + 1)
        if "/" in name:
            self.folders.add(name.partition("/")[0])

    def number_as(self, classes: set[str]) -> None:
        """Another split's, unless none is ours. A `val` that lacks one must still give the rest their numbers."""
        if classes & self.folders:
            self.folders, self.later_folders = classes, self.folders - classes

    def takes(self, name: str, label: int | None, choice: Choice) -> bool:
        """To be asked once for each image, in an order that all ranks share."""
        self.note_class(name, label)
        if not choice.allows(name):
            return False
        self.count += 1
        return (self.count - 1) % choice.world_size == choice.rank


@dataclass(frozen=True)
class Catalogue:
    """What a collection knows besides its pack."""

    labels: np.ndarray
    folders: Sequence[str]  # the classes, unless there are `label_count` numbered ones
    label_count: int = 0
    roots: frozenset[str] = frozenset([""])
    shard: tuple[int, int] = (0, 1)
    longest_shard: int = 0
    plain_alpha: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, names: Sequence[str], given: Sequence[int | None], surveys: Sequence[Survey], choice: Choice
    ) -> "Catalogue":
        """`given` has each image's label from its archive."""
        folders = sorted({folder for survey in surveys for folder in survey.folders})
        folders += sorted({folder for survey in surveys for folder in survey.later_folders}.difference(folders))
        if label_count := max(survey.label_count for survey in surveys):
            labels = [NO_LABEL if label is None else label for label in given]
        else:
            numbers = {folder: number for number, folder in enumerate(folders)}
            labels = [numbers[name.partition("/")[0]] if "/" in name else NO_LABEL for name in names]
        roots = frozenset(root for survey in surveys for root in survey.roots)
        longest = sum(-(-survey.count // choice.world_size) for survey in surveys)
        plain_alpha = frozenset(name for survey in surveys for name in survey.plain_alpha)
        shard = choice.rank, choice.world_size
        return cls(np.array(labels, np.int64), folders, label_count, roots, shard, longest, plain_alpha)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> "Catalogue":
        survey = Survey(roots={""})
        for name in names:
            survey.takes(name, None, Choice())
        return cls.of(names, [None] * len(names), [survey], Choice())
