"""A family of copies, drawn from one sheet: a rectangle of their pixels that is kept whole.

Charts suit content that repeats within itself. Around content that does not they only cost: gaps in the packing, and
texels stored twice wherever a shifted block crosses from one chart to the next. A sheet has neither. It is the largest
image's core, or else all the images laid over each other, which wastes two corners but has no seam. Blocks that are in
the sheet read it, as large as they can. The rest are verbatim, in rows under it, which pack without a gap.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...factoring.layout import MOST_SPLITS, PAGE, TEXEL, X, Y
from ...factoring.model import Atlas
from ...search.canvas import Canvas
from ...search.group import Group, Member
from ..result import Built
from .copies import Family
from .entries import DRAWN, field_values, map_of
from .plan import Tier, leaves_by_tier, parents_of
from .repeats import Repeats, find_in_sheet

_SIZES = (64, 32, 16, 8, 4)  # of blocks; an entry for 64 is a thousandth of its pixels, even in grey
_TILES_TRIED = 2  # the larger has the smaller map, and the smaller follows a seam more closely
_TILES_PER_PAGE = 8  # at least, along a side; pages overlap by a tile, so with fewer that costs more than charts do
_ENTRY_BYTES = 8  # in a map with verbatim blocks

Finder = Callable[[int], tuple[Repeats, np.ndarray]]  # `find_in_sheet`, for a size of block


def _sheets(group: Group, family: Family) -> Iterator[np.ndarray]:
    """Those worth trying: the core; and all the images, if they reach beyond the first but are not far apart."""
    images = [group.device.download(member.pixels)[..., : group.channels] for member in group.members]
    (left, top), (right, bottom), motions = *family.core, list(family.motions.values())
    yield np.ascontiguousarray(images[0][top:bottom, left:right])
    ends = [[(0, 0, 1), (width - 1, height - 1, 1)] for width, height in (member.size for member in group.members)]
    moved = (np.array(ends) @ np.array(motions).mT)[..., :2]
    corners = moved.min(axis=1) - moved.min(axis=(0, 1))
    width, height = np.ptp(moved, axis=(0, 1)) + 1
    if not group.members[0].area < width * height < group.area:
        return
    sheet = np.zeros((height, width, group.channels), group.dtype)
    for image, motion, (x, y) in reversed(list(zip(images, motions, corners))):
        step_x, step_y = motion[:2, :2].sum(axis=1)
        turned = (image if motion[0, 0] else image.swapaxes(0, 1))[::step_y, ::step_x]
        sheet[y : y + turned.shape[0], x : x + turned.shape[1]] = turned
    yield sheet


def _texels_per_pixel(group: Group) -> int:
    """Of a verbatim block: a colour image on grey pages spends three."""
    return group.colours // group.page_colours


def _quadtree(canvas: Canvas, find: Finder, sizes: Sequence[int]) -> tuple[Tier, ...]:
    """From the smallest blocks up, each stays whole unless its quarters take fewer bytes."""
    pixel_bytes = _texels_per_pixel(canvas.group) * canvas.planes * canvas.group.dtype.itemsize
    tiers, costs = list[Tier](), np.zeros(0)
    for size in sizes[::-1]:
        repeats, found = find(size)
        if_whole = _ENTRY_BYTES + np.where(found, 0, size**2 * pixel_bytes)
        parents, if_split = None, np.full(len(found), np.inf)
        if tiers:  # a split block always has four children, even where some lie outside the image
            parents = parents_of(canvas, tiers[0].repeats, repeats)
            if_split = 4 * _ENTRY_BYTES + np.bincount(parents, costs - _ENTRY_BYTES)
        tiers.insert(0, Tier(repeats, if_whole <= if_split, np.zeros(len(found), int), parents))
        costs = np.minimum(if_whole, if_split)
    return tuple(tiers)


def _verbatim_texels(canvas: Canvas, repeats: Repeats, blocks: np.ndarray) -> np.ndarray:
    """[block][texel][plane]."""
    x, y = (canvas.corners[repeats.image[blocks]] + repeats.position[blocks] * repeats.size).T
    steps = np.arange(repeats.size)
    rows, columns = np.minimum(y[:, None] + steps, canvas.height - 1), np.minimum(x[:, None] + steps, canvas.width - 1)
    squares = canvas.download()[rows[:, :, None], columns[:, None]].reshape(len(blocks), repeats.size**2, canvas.planes)
    return squares.repeat(_texels_per_pixel(canvas.group), axis=1)


class _Pages:
    """A sheet cut into pages that overlap by a tile, so that each window lies in one; under each, some verbatim blocks.

    `lengths` are those blocks' texels, and `first_texels` says where they start.
    """

    def __init__(self, sheet: Canvas, tile: int, lengths: np.ndarray) -> None:
        self._sheet, self._overlap, side = sheet, tile - 1, sheet.group.page_side
        self._corners = np.array([sheet.width, sheet.height]) - self._overlap  # of windows, along each axis
        self._counts = -(-self._corners // (side - self._overlap))
        self._lay_out(lengths)
        while self._rows > side:
            self._counts[1] += 1
            self._lay_out(lengths)

    def _lay_out(self, lengths: np.ndarray) -> None:
        self._pitch, count = -(-self._corners // self._counts), self._counts.prod()
        self._width, self._height = self._pitch + self._overlap
        starts = lengths.cumsum() - lengths
        pages = starts * count // max(lengths.sum(), 1)
        starts = starts - starts[np.searchsorted(pages, pages)] + self._height * self._width
        self._rows = max(self._height, math.ceil((starts + lengths).max(initial=0) / self._width))
        self.first_texels = pages * self._rows * self._width + starts

    def move(self, values: np.ndarray, windows: np.ndarray) -> None:
        """Make entries that read these windows of the sheet read them in the pages."""
        places = np.minimum(windows // self._pitch, self._counts - 1)
        values[:, PAGE] = places @ (1, self._counts[0])
        values[:, X : Y + 1] -= places * self._pitch * TEXEL

    def filled(self, verbatim: Sequence[np.ndarray], first_texels: Sequence[np.ndarray]) -> np.ndarray:
        """[page][y][x][plane], with each tier's verbatim blocks."""
        sheet = self._sheet.download()
        pages = np.zeros((self._counts.prod(), self._rows, self._width, sheet.shape[2]), sheet.dtype)
        for page, (row, column) in zip(pages, np.ndindex(*self._counts[::-1])):
            piece = sheet[row * self._pitch[1] :, column * self._pitch[0] :][: self._height, : self._width]
            page[: piece.shape[0], : piece.shape[1]] = piece
        for blocks, firsts in zip(verbatim, first_texels):
            pages.reshape(-1, sheet.shape[2])[firsts[:, None] + np.arange(blocks.shape[1])] = blocks
        return pages


def _atlas(canvas: Canvas, sheet: Canvas, find: Finder, sizes: Sequence[int]) -> Atlas:
    tiers = _quadtree(canvas, find, sizes)
    leaves = leaves_by_tier(tiers)
    missing = [~find(size)[1][blocks] for size, blocks in zip(sizes, leaves)]
    verbatim = [_verbatim_texels(canvas, tier.repeats, some[out]) for tier, some, out in zip(tiers, leaves, missing)]
    counts = [len(blocks) for blocks in verbatim]
    pages = _Pages(sheet, sizes[0], np.repeat([blocks.shape[1] for blocks in verbatim], counts))
    starts = np.split(pages.first_texels, np.cumsum(counts)[:-1])
    values_by_tier, first_texels = [], []
    for tier, blocks, out, own in zip(tiers, leaves, missing, starts):
        values_by_tier.append(field_values(tier, blocks))
        pages.move(values_by_tier[-1], tier.repeats.windows[blocks, 0])
        first_texels.append(np.full(len(blocks), DRAWN))
        first_texels[-1][out] = own
    words, layout = map_of(tiers, values_by_tier, first_texels)
    return Atlas(pages.filled(verbatim, starts), words, layout, map_side=canvas.group.page_side)


def from_sheet(group: Group, family: Family, block: int | None, drop_hidden: bool) -> Built | None:
    """The group is the family's images, in its order. None if the core or a page is too small for the blocks."""
    largest = min(*np.ptp(family.core, axis=0), group.page_side // _TILES_PER_PAGE)
    sizes = [size for size in ((block,) if block else _SIZES) if size <= largest]
    if not sizes:
        return None
    canvas, best = Canvas(group, 1, group.page_colours, drop_hidden=drop_hidden), None
    for pixels in _sheets(group, family):
        one = replace(group, members=(Member(group.device.upload(pixels)),))
        sheet = Canvas(one, 1, group.page_colours, drop_hidden=drop_hidden)
        find = cache(partial(find_in_sheet, canvas, sheet=sheet))
        if find(sizes[0])[1].all():
            choices = [sizes[:1]]
        else:
            choices = [sizes[first:][: MOST_SPLITS + 1] for first in range(min(_TILES_TRIED, len(sizes)))]
        for choice in choices:
            atlas = _atlas(canvas, sheet, find, choice)
            if not best or atlas.memory_bytes < best.memory_bytes:
                best = atlas
    assert best
    return Built.of([best], group, {"method": "exact"})
