"""A layer's page while it is being learned: its exact texels, and what its texture format makes of them."""

from functools import cached_property

import numpy as np

from ...factoring.model import Atlas
from ...search.tiles import Page, Tiles
from ...textures.codecs import decode, encode
from .bit_allocation import Spread
from .matches import Layer


class Sheet(Layer):
    master: Page | None = None  # what a refit changes; compression would otherwise undo its small steps
    blocks: np.ndarray | None = None
    base: Atlas | None = None  # an existing epitome, whose rows come first and never change

    def __init__(self, tiles: Tiles, page_colours: int) -> None:
        super().__init__(tiles)
        tiles.hold_pages_of(page_colours)

    @classmethod
    def to_search(cls, tiles: Tiles, page_colours: int) -> "Sheet":
        tiles.project(page_colours)
        return cls(tiles, page_colours)

    @cached_property
    def statistics(self) -> np.ndarray:
        """float[tile][node][STATISTICS], of one that was made `to_search`."""
        return self.tiles.device.download(self.tiles.statistics)

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.tiles, self.statistics)

    @property
    def frozen_rows(self) -> int:
        return self.base.pages.shape[1] if self.base else 0

    def publish(self, master: Page) -> None:
        tiles, form = self.tiles, self.tiles.group.form
        self.master = self.page = master
        if form:
            new = tiles.texels_of(master)[self.frozen_rows :]
            kept = [self.base.blocks[0]] if self.base and self.base.blocks is not None else []
            self.blocks = np.concatenate([*kept, encode(form, new)] if len(new) else kept)
            self.page = tiles.page_of(decode(form, self.blocks, tiles.planes)[: master.height, : master.width])

    def page_bytes(self, width: int, height: int) -> int:
        """Without those of the base."""
        group, height = self.tiles.group, height - self.frozen_rows
        return (
            group.form.size(width, height) if group.form else width * height * self.tiles.planes * group.dtype.itemsize
        )

    def source_of(self, tiles: np.ndarray) -> np.ndarray:
        """The pixels of these tiles."""
        return self.tiles.device.download(self.tiles.pixels)[tiles]
