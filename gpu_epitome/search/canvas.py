"""A group's images side by side on one page, from which charts are cut (kernels/canvas.c)."""

import math

import numpy as np

from ..device import padded
from ..factoring.model import SPARE_BYTES
from .group import Group


class Canvas:
    """Each image starts at a multiple of `unit` texels, and its edge repeats up to the next."""

    def __init__(self, group: Group, unit: int, page_colours: int, premultiply: bool, drop_hidden: bool) -> None:
        self.group, self.device, self.planes = group, group.device, page_colours + group.alpha
        self.constants = group.constants(page_colours)
        self._program = self.device.program("canvas", **self.constants)
        sizes = [(padded(width, unit), padded(height, unit)) for width, height in (m.size for m in group.members)]
        shelf = max(*(width for width, _ in sizes), math.isqrt(sum(width * height for width, height in sizes)))
        self.corners = np.zeros((len(sizes), 2), int)
        self.width = self.height = x = y = 0
        for index in sorted(range(len(sizes)), key=lambda index: -sizes[index][1]):
            if x + sizes[index][0] > shelf:
                x, y = 0, self.height
            self.corners[index] = x, y
            x += sizes[index][0]
            self.width, self.height = max(self.width, x), max(self.height, y + sizes[index][1])
        self.texels = self.device.zeros(self.width * self.height * self.planes + SPARE_BYTES, group.dtype)
        for member, corner, (width, height) in zip(group.members, self.corners, sizes):
            self._program.paste(
                width * height,
                *(member.pixels, *member.size, member.pixels.shape[2], int(premultiply), int(drop_hidden)),
                *(*corner, width, self.width, self.texels),
                cost=30,
            )

    def cut(self, origins: np.ndarray, cell: int) -> np.ndarray:
        """Pages, [page][y][x][plane], whose cells come from `origins`, int[page][row][column]; see canvas.c."""
        count, height, width = origins.shape[0], origins.shape[1] * cell, origins.shape[2] * cell
        pages = self.device.empty((count, height, width, self.planes), self.group.dtype)
        self._program.cut_charts(
            count * height * width, self.texels, self.width, cell, self.device.upload(origins, np.int32), width, pages
        )
        return self.device.download(pages)
