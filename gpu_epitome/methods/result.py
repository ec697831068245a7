"""What a method returns, and the check of it against the source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from ..device import Buffer
from ..factoring.compact import Compact
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, ImageInfo, Placed
from ..metrics.error import Comparison, compare
from ..search.group import Group


@dataclass(frozen=True)
class Built:
    """The atlases of one group, or of a material's groups."""

    atlases: tuple[Atlas, ...]
    places: tuple[tuple[int, int], ...]  # each member's atlas, and its first word in the map
    facts: dict[str, Any]  # recorded in the file
    coarser: tuple["Built", ...] = ()  # progressive levels nested in this one, the coarsest first
    base: Atlas | None = None  # an existing atlas, whose pages are the start of this one's
    compact: tuple[Compact | None, ...] = ()  # for each member, in the compact form
    own_facts: tuple[dict[str, Any], ...] = ()  # for each atlas, if they differ
    inherited_bytes: int = 0  # of old atlases, whose maps some of these go on from

    @classmethod
    def of(cls, atlases: Sequence[Atlas], group: Group, facts: dict[str, Any]) -> "Built":
        """For one atlas per layer, with the tiles of the group's members one after another in their map."""
        layout = atlases[0].layout
        assert layout
        words = [layout.root_words(*member.size) for member in group.members]
        starts = (np.cumsum(words) - words).tolist()
        return cls(tuple(atlases), tuple((index, start) for index in range(len(atlases)) for start in starts), facts)

    @classmethod
    def separate(cls, atlases: Sequence[Atlas], method: str) -> "Built":
        """For one page per member, with no map."""
        return cls(tuple(atlases), tuple((index, 0) for index in range(len(atlases))), {"method": method})

    @classmethod
    def joined(cls, parts: Sequence[tuple[Sequence[int], "Built"]]) -> "Built":
        """For a group of which each result has the members with these indices. At most one may have a base."""
        atlases, facts, members = list[Atlas](), list[dict[str, Any]](), {}
        for indices, built in parts:
            for index, (atlas, start), own in zip(indices, built.places, built.compact or repeat(None)):
                members[index] = (len(atlases) + atlas, start), own
            atlases += built.atlases
            facts += built.atlas_facts
        places, compact = zip(*(members[index] for index in sorted(members)))
        return cls(
            tuple(atlases),
            places,
            facts[0],
            base=next((built.base for _, built in parts if built.base), None),
            compact=compact,
            own_facts=tuple(facts),
            inherited_bytes=sum(built.inherited_bytes for _, built in parts),
        )

    @property
    def atlas_facts(self) -> tuple[dict[str, Any], ...]:
        """An atlas that has grown the base says that it `extends` it."""
        facts = self.facts | {"extends": True} if self.base else self.facts
        return self.own_facts or (facts,) * len(self.atlases)

    def with_members(self, indices: Sequence[int]) -> "Built":
        """Its members in this order, in which one may come again."""
        return replace(
            self,
            places=tuple(self.places[index] for index in indices),
            compact=tuple(self.compact[index] for index in indices) if self.compact else (),
            coarser=tuple(level.with_members(indices) for level in self.coarser),
        )

    def with_words(self, words: Sequence[np.ndarray]) -> "Built":
        """These follow the one map that its atlases share."""
        longer = np.concatenate([self.atlases[0].map, *words])
        return replace(self, atlases=tuple(replace(atlas, map=longer) for atlas in self.atlases))

    def placed(self, groups: Sequence[Group]) -> list[Placed]:
        """As much of each member as decoding it takes."""
        members = [(group, member) for group in groups for member in group.members]
        infos = [ImageInfo("", *member.size, member.pixels.shape[2], group.depth) for group, member in members]
        parts = self.compact or [None] * len(infos)
        return [Placed(info, *place, compact=own) for info, place, own in zip(infos, self.places, parts)]

    def decoded(self, groups: Sequence[Group]) -> Iterator[Buffer]:
        """Each member, as a reader would decode it."""
        device = groups[0].device
        decoders = [Decoder(device, atlas) for atlas in self.atlases]
        for image in self.placed(groups):
            yield decoders[image.atlas].on_device(device, image, (0, 0, image.info.width, image.info.height))

    @property
    def memory_bytes(self) -> int:
        """That it adds."""
        old_bytes = self.inherited_bytes + (self.base.pages_size if self.base else 0)
        return sum(atlas.memory_bytes for atlas in self.atlases) - old_bytes


def measure(groups: Sequence[Group], built: Built) -> list[Comparison]:
    """Every member, decoded, beside its source."""
    members, results = [(group, member) for group in groups for member in group.members], []
    for (group, member), decoded in zip(members, built.decoded(groups)):
        rules = group.coverage_rule, member.protect, group.max_error, member.ignored
        results.append(compare(group.device, member.pixels, decoded, *rules))
    return results


def squared_errors(groups: Sequence[Group], built: Built) -> np.ndarray:
    """Each member's squared error, in the unit of `Group.allowed_errors`."""
    scales = [group.code_value**2 for group in groups for _ in group.members]
    return np.array([comparison.squared_error for comparison in measure(groups, built)]) / scales
