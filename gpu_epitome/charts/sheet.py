"""A layer's page while it is being learned: its exact texels, and what its texture format makes of them."""

import numpy as np

from ..factoring.model import SPARE_BYTES
from ..search.matches import Layer
from ..search.tiles import Page, Tiles
from ..textures.codecs import decode, encode
from .budget import Spread


class Sheet(Layer):
    master: Page | None = None  # what a refit changes; compression would otherwise undo its small steps
    blocks: np.ndarray | None = None

    def __init__(self, tiles: Tiles, statistics: np.ndarray) -> None:
        """The tiles must stay projected as `statistics` were for as long as the sheet is searched."""
        super().__init__(tiles)
        self.statistics, self.spread = statistics, Spread.of(tiles, statistics)

    def publish(self, master: Page) -> None:
        tiles, form = self.tiles, self.tiles.group.form
        self.master = self.page = master
        if form:
            width, height = master.width, master.height
            self.blocks = encode(form, tiles.texels_of(master))
            texels = np.pad(decode(form, self.blocks, tiles.planes)[:height, :width].ravel(), (0, SPARE_BYTES))
            self.page = tiles.page(tiles.device.upload(texels), width, height)

    def page_bytes(self, width: int, height: int) -> int:
        group = self.tiles.group
        return (
            group.form.size(width, height) if group.form else width * height * self.tiles.planes * group.dtype.itemsize
        )
