"""What a method returns, and the check of it against the source."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..factoring.decode import Decoder
from ..factoring.layout import HEADER_WORDS, Layout
from ..factoring.model import Atlas, ImageInfo, Placed
from ..metrics.error import Comparison, compare
from ..search.group import Group

Report = Callable[[float], None]  # the share of a method's work that is done


@dataclass(frozen=True)
class Built:
    atlas: Atlas
    starts: np.ndarray  # each member's first word in the map
    facts: dict[str, Any] = field(default_factory=dict)  # recorded in the file

    @property
    def memory_bytes(self) -> int:
        return self.atlas.memory_bytes


def map_starts(layout: Layout, first_tiles: np.ndarray) -> np.ndarray:
    return first_tiles * (HEADER_WORDS if layout.splits else layout.words)


def measure(group: Group, built: Built) -> list[Comparison]:
    """Decode every member, as a reader would, and compare it with its source."""
    device, decoder, results = group.device, Decoder(group.device, built.atlas), []
    for member, start in zip(group.members, built.starts):
        image = Placed(ImageInfo("", *member.size, member.pixels.shape[2], group.depth), 0, int(start))
        decoded = decoder.on_device(device, image, (0, 0, *member.size))
        results.append(compare(device, member.pixels, decoded, group.coverage, member.protect, group.max_error))
    return results


def errors_in_levels(group: Group, comparisons: list[Comparison]) -> np.ndarray:
    """Squared errors in the unit of `Group.allowed_errors`."""
    return np.array([comparison.squared_error for comparison in comparisons]) / 4 ** (group.depth - 8)
