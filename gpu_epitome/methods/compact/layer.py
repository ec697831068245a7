"""What a search for taps starts from: images of one kind, and what their bases and entries draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...device.strip import Strip
from ...factoring.compact import TILE
from ...search.group import Group
from ..result import Built
from .drawn import Drawn


@dataclass(frozen=True)
class Layer:
    """A *family* is the images that share tables, and so a map. Either all do, or each is a family by itself."""

    group: Group
    strips: Sequence[Strip]  # they hold the group's members, in order
    untapped: Drawn
    are_separate: bool = False

    @classmethod
    def each_of(cls, groups: Sequence[Group], untapped: Built) -> list["Layer"]:
        images, layers = untapped.placed(groups), []
        for index, (group, atlas) in enumerate(zip(groups, untapped.atlases)):
            drawn = Drawn(group.device, [(atlas, [image for image in images if image.atlas == index])])
            layers.append(cls(group, [Strip.of_image(member.pixels) for member in group.members], drawn))
        return layers

    @cached_property
    def tiles(self) -> np.ndarray:
        """How many each image has."""
        return np.concatenate([strip.squares(TILE) for strip in self.strips])

    @property
    def family_tiles(self) -> np.ndarray:
        return self.tiles if self.are_separate else self.tiles.sum(keepdims=True)
