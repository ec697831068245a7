"""A source, the page that is being learned for it, and its matches so far."""

import math

import numpy as np

from ...factoring.layout import FIELDS, MOST_SPLITS, Layout
from ...factoring.model import Atlas
from ...search.group import Group
from ...search.tiles import Page, Tiles
from ...textures.codecs import decode, encode
from . import tuning
from .bit_allocation import Spread


def tiles_of(group: Group, block: int | None) -> Tiles:
    """With one block size, tiles are still about the usual one, and the map uses only their finest tier."""
    emphasis = tuning.SMOOTH_EMPHASIS
    if not block:
        return Tiles(group, tuning.TILE, MOST_SPLITS, emphasis)
    splits = min(max(round(math.log2(tuning.TILE / block)), 0), MOST_SPLITS)
    return Tiles(group, block << splits, splits, emphasis)


def page_bytes(group: Group, page_colours: int, width: int, height: int) -> int:
    if group.page_format:
        return group.page_format.size(width, height)
    return width * height * (page_colours + group.alpha) * group.dtype.itemsize


class Layer:
    """A material has several, whose matches share their geometry; anything else has one."""

    page: Page  # as the decoder will see it
    master: Page | None = None  # what a refit changes; a texture format would otherwise undo its small steps
    blocks: np.ndarray | None = None  # the page in its texture format
    base: Atlas | None = None  # an existing epitome, whose rows come first and never change
    layout: Layout
    statistics: np.ndarray  # float[tile][node][STATISTICS], once `read_statistics` has been called
    spread: Spread  # likewise

    def __init__(self, tiles: Tiles, page_colours: int) -> None:
        self.tiles, self.weight = tiles, 1.0
        self.best = tiles.device.zeros((tiles.count, tiles.per_tile, len(FIELDS)), np.int32)
        self.errors = tiles.device.zeros((tiles.count, tiles.per_tile, 2), np.float32)  # plain, and weighted
        tiles.hold_pages_of(page_colours)

    @classmethod
    def to_search(cls, tiles: Tiles, page_colours: int) -> "Layer":
        tiles.project(page_colours)
        return cls(tiles, page_colours)

    def read_statistics(self) -> "Layer":
        """Bring to the host what it needs to seed charts and plan entries."""
        self.statistics = self.tiles.device.download(self.tiles.statistics)
        self.spread = Spread.of(self.tiles, self.statistics)
        return self

    @property
    def frozen_rows(self) -> int:
        return self.base.pages.shape[1] if self.base else 0

    @property
    def page_bytes(self) -> int:
        """Without those of the base."""
        if not self.master:
            return 0
        height = self.master.height - self.frozen_rows
        return page_bytes(self.tiles.group, self.tiles.page_colours, self.master.width, height)

    def set_page(self, master: Page) -> None:
        tiles, texture = self.tiles, self.tiles.group.page_format
        self.master = self.page = master
        if texture:
            new = tiles.texels_of(master)[self.frozen_rows :]
            kept = [self.base.blocks[0]] if self.base and self.base.blocks is not None else []
            self.blocks = np.concatenate([*kept, encode(texture, new)] if len(new) else kept)
            self.page = tiles.page_of(decode(texture, self.blocks, tiles.planes)[: master.height, : master.width])

    def source_of(self, tiles: np.ndarray) -> np.ndarray:
        """The pixels of these tiles."""
        return self.tiles.device.download(self.tiles.pixels)[tiles]
