"""Adds views to a factoring, on a page that it already holds: a shared page, or any one image, which can serve as one.

A shared page is a jumble of charts, in which a search from coarse to fine would lose its way. So a new view is aligned
with the old images that are most like it, and their own maps then lead on into the page.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...basics.progress import silent
from ...device import Buffer
from ...factoring.compact import CELL, Compact, SharedPage, grid_of
from ...factoring.decode import Decoder
from ...factoring.model import Atlas, Contents, Placed
from ...factoring.transforms import transforms_of
from ...options import Options
from ...search.group import Group
from ..compact.coder import CodedImage
from . import balance, tuning
from .align import Aligner
from .features import Features, features_of, octaves_for
from .keys import Match, all_features, centres, matches_with
from .neighbours import likenesses
from .readers import Readers, Sharing
from .views import Views

_AS_ROWS = np.array([[0, 1, 4], [2, 3, 5]])  # an affine's terms, as a matrix of two rows


@dataclass(frozen=True)
class _OldPage:
    """A page, and the atlas that owns the map in which it lies."""

    owner: int
    page: SharedPage


def _source_of(old: Contents, image: Placed, group: Group) -> _OldPage | None:
    """If the group's members could read it."""
    atlas, info, compact = old.atlases[image.atlas], image.info, image.compact or Compact()
    kind = atlas.depth, 3 if info.channels > 2 else 1, atlas.planes - atlas.page_colours, atlas.premultiplied
    is_alike = kind == (group.depth, group.colours, group.alpha, group.premultiplied)
    fits = max(atlas.pages.shape[1:3]) <= group.page_side
    if not (is_alike and fits and atlas.layout and atlas.texture == "raw") or compact.rebuilds_z:
        return None
    if not atlas.shared and atlas.layout.has_entries:  # the direct form
        return None
    itself = SharedPage(info.width, info.height, compact.base, compact.residual)
    return _OldPage(old.map_owner(image.atlas), atlas.shared or itself)


def _onward(affines: np.ndarray, atlas: Atlas, image: Placed) -> np.ndarray:
    """From affines into an image, those into the shared page that it reads."""
    blocks = transforms_of(atlas, image)
    # A hole is in no shared page but its own image's, where it lies at its own place.
    owners = np.full(grid_of(image.info.width, image.info.height, CELL), len(blocks))
    for n, (x, y, side) in enumerate(zip(blocks["x"] // CELL, blocks["y"] // CELL, blocks["side"] // CELL)):
        owners[y : y + side, x : x + side] = n
    column, row = (centres(affines) // CELL).astype(int)
    owner = owners[row.clip(0, len(owners) - 1), column.clip(0, owners.shape[1] - 1)]
    second = np.concatenate([blocks["affine"], np.eye(2, 3)[None]])[owner]
    first = np.moveaxis(affines[_AS_ROWS], (0, 1), (2, 3))  # both are now [row][column][2][3]
    # A transform has the centres of pixels at halves, and these have them at whole numbers.
    both = second[..., :2] @ (first + np.array([0, 0, 0.5]))
    both[..., 2] += second[..., 2] - 0.5
    onward = np.empty_like(affines, np.float32)
    onward[_AS_ROWS] = np.moveaxis(both, (2, 3), (0, 1))
    return onward


class _OldImages:
    """Those that the group could read. They are decoded when they are needed, and never all held."""

    def __init__(self, group: Group, old: Contents) -> None:
        self._group, self._old, self._decoders = group, old, dict[int, Decoder]()
        sources = ((index, _source_of(old, image, group)) for index, image in enumerate(old.images))
        self.sources = {index: source for index, source in sources if source}
        self._features = {index: features_of(self._view(index), 0) for index in self.sources}

    def _pixels(self, index: int) -> Buffer:
        image, device = self._old.images[index], self._group.device
        if image.atlas not in self._decoders:
            self._decoders = {image.atlas: Decoder(device, self._old.atlases[image.atlas])}
        return self._decoders[image.atlas].on_device(device, image, (0, 0, image.info.width, image.info.height))

    def _view(self, index: int) -> Views:
        pixels = self._pixels(index)
        return Views(self._group, [pixels], octaves_for(pixels.shape[1::-1]))

    def anchors(self, features: Sequence[Features]) -> dict[_OldPage, dict[int, list[int]]]:
        """For each page, the old images that new ones are to be aligned with, and those new ones."""
        indices, count = list(self.sources), len(features)
        pairs, votes = likenesses(self._group.device, [*features, *self._features.values()])
        ballots = [Counter[int]() for _ in features]
        for (new, old), vote in zip(pairs.tolist(), votes.tolist()):
            if new < count <= old:
                ballots[new][indices[old - count]] += vote
        # New views that are very alike take each other's votes, so each also counts a little of what all voted for.
        usual = sum(ballots, Counter[int]()).most_common(tuning.ANCHORS) or [(indices[0], 1)]
        anchors = defaultdict[_OldPage, dict[int, list[int]]](dict)
        for new, ballot in enumerate(ballots):
            ranked = list(dict.fromkeys(index for index, _ in [*ballot.most_common(), *usual]))
            source = self.sources[ranked[0]]
            for index in [index for index in ranked if self.sources[index] == source][: tuning.ANCHORS]:
                anchors[source].setdefault(index, []).append(new)
        return anchors

    def matches(
        self, anchors: Mapping[int, list[int]], features: Sequence[Features], water_level: float
    ) -> dict[int, Match]:
        """Into the page, each block by the anchor that suits it best."""
        best: dict[int, Match] = {}
        for index, views in anchors.items():
            image, aligner = self._old.images[index], Aligner(self._view(index), water_level, 0)
            atlas = self._old.atlases[image.atlas]
            for new, match in matches_with(aligner, self._features[index], self._group, features, views).items():
                affines = _onward(match.affines, atlas, image) if atlas.shared else match.affines
                if before := best.get(new):
                    affines = np.where(match.cost < before.cost, affines, before.affines)
                best[new] = Match(affines, np.minimum(match.cost, before.cost) if before else match.cost)
        return dict(sorted(best.items()))


def on_old_pages(
    group: Group, coded: Sequence[CodedImage], options: Options, budget: float | None
) -> Iterator[Sharing]:
    """No member is in two of them. Each atlas goes on from an old one's map, and says which it `follows`."""
    if not group.earlier or group.page_format:
        return
    old = group.earlier.contents
    images = _OldImages(group, old)
    if not images.sources:
        return
    features, water_level = all_features(group), balance.usual_water_level(group, options, budget)
    alone = balance.costs_alone(coded, water_level)
    for source, anchors in images.anchors(features).items():
        if source.owner in group.earlier.grown:
            continue
        grids = {
            new: match.affines
            for new, match in images.matches(anchors, features, water_level).items()
            if (alone[new] - match.cost).clip(0).sum() > tuning.READER_SAVING * alone[new].sum()
        }
        if not grids:
            continue
        readers = Readers(group, grids, alone, water_level, tuning.preset_for(options))
        under, share = replace(old.atlases[source.owner], shares_pages=False), group.share_of(budget, grids)
        room = None if share is None else share + under.memory_bytes
        if built := readers.build(under, source.page, options, room, silent):
            group.earlier.grown.add(source.owner)
            built = replace(built, facts=built.facts | {"follows": source.owner}, inherited_bytes=under.memory_bytes)
            yield Sharing(readers.indices, built, 0)
