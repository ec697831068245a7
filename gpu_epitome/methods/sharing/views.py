"""Images as the kernels of sharing take them: several in one buffer, with a grey pyramid (views.h)."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...device import Buffer, Program, padded
from ...factoring.model import SPARE_BYTES
from ...search.group import Group, Member, image_arguments
from . import tuning

BLOCK = 16  # pixels a side, at which images are aligned, and texels a side of a chart's cells
_MARGIN = 1  # pixels before the first view's samples, which a cubic read may touch
AFFINE_TERMS = 6  # along the first axis of an array of affines: the matrix by rows, then where the origin falls


def identities(*shape: int) -> np.ndarray:
    return np.stack([np.full(shape, term, np.float32) for term in (1, 0, 0, 1, 0, 0)])


def applied(affines: np.ndarray, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Where these points fall, as [u, v]..."""
    xx, xy, yx, yy, u, v = affines
    return np.stack([xx * x + xy * y + u, yx * x + yy * y + v])


def composed(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The affines that go through both."""
    (a, b, c, d, _, _), (xx, xy, yx, yy, u, v) = second, first
    matrices = a * xx + b * yx, a * xy + b * yy, c * xx + d * yx, c * xy + d * yy
    return np.array([*matrices, *applied(second, u, v)], np.float32)


def entries_program(group: Group) -> Program:
    return group.device.program("methods/sharing/entries", **group.constants(group.colours))


def copy_cells(group: Group, source: Buffer, cells: np.ndarray, page: Buffer) -> None:
    """`cells` is int[cell][4]: the x and y of a corner in the source, and of one in the page."""
    entries_program(group).copy_cells(
        len(cells) * BLOCK**2,
        **image_arguments(source),
        cells=group.device.upload(cells, np.int32),
        side=BLOCK,
        page_width=page.shape[1],
        page_height=page.shape[0],
        page=page,
    )


def grey_scale(group: Group) -> tuple[float, float]:
    """The darkest code value, and the steps of grey in one. Deep images often use little of their range."""
    darkest, brightest = group.value_range if group.depth == 16 else (0, 255)
    return darkest, 255 / max(brightest - darkest, 0.01)


def strips(members: Sequence[Member], indices: Sequence[int]) -> Iterator[list[int]]:
    """Runs of these images that share their launches."""
    strip, area = list[int](), 0
    for index in indices:
        if strip and area + members[index].area > tuning.STRIP_PIXELS:
            yield strip
            strip, area = [], 0
        strip.append(index)
        area += members[index].area
    if strip:
        yield strip


class Views:
    """With their first `octaves`."""

    def __init__(self, group: Group, images: Sequence[Buffer], octaves: int = 1) -> None:
        self.group, self.device, self.count = group, group.device, len(images)
        device, features = group.device, group.device.program("methods/sharing/features")
        full = np.array([image.shape[1::-1] for image in images])
        self.sizes = -(-full >> np.arange(octaves)[:, None, None])  # [octave][image][width, height]
        areas = self.sizes.prod(axis=2)
        self.firsts = (areas.cumsum() - areas.ravel()).reshape(areas.shape)
        self.quads = device.empty(int(areas.sum()), np.int32)
        self.samples = device.zeros((_MARGIN + int(areas[0].sum())) * group.channels + SPARE_BYTES, group.dtype)
        greys, (darkest, scale) = device.empty(int(areas.max()), np.uint8), grey_scale(group)
        for n, image in enumerate(images):
            entries_program(group).store_view(
                int(areas[0, n]),
                **image_arguments(image),
                darkest=darkest,
                scale=scale,
                first=self.firsts[0, n],
                samples=self.samples,
                greys=greys,
            )
            for octave, area in enumerate(areas[:, n].tolist()):
                if octave:
                    features.halve_octave(area, **self.place(n, octave - 1), greys=greys)
                features.pack_quads(area, **self.place(n, octave), greys=greys, cost=30)

    @classmethod
    def of(cls, group: Group, indices: Sequence[int], octaves: int = 1) -> "Views":
        return cls(group, [group.members[index].pixels for index in indices], octaves)

    def as_page(self) -> dict[str, Buffer | int]:
        """The first image, for a kernel that reads it through entries."""
        width, height = self.sizes[0, 0].tolist()
        return {"page": self.samples, "width": width, "height": height}

    def place(self, image: int, octave: int = 0) -> dict[str, Buffer | int]:
        width, height = self.sizes[octave, image].tolist()
        return {"quads": self.quads, "first": int(self.firsts[octave, image]), "width": width, "height": height}


class ViewGrid:
    """The squares of one side that cover some views at one octave, in whole tiles: image by image, in reading order.

    An array with a value for each block has them along its last axis.
    """

    def __init__(self, views: Views, side: int, octave: int = 0, tile: int = 0) -> None:
        self.views, self.side, self.octave = views, side, octave
        tile = tile or side
        self.across, self.down = (-(-views.sizes[octave] // tile) * (tile // side)).T
        counts = self.across * self.down
        self._firsts, self.count = counts.cumsum() - counts, int(counts.sum())
        self.image = np.repeat(np.arange(views.count), counts)
        self.row, self.column = np.divmod(np.arange(self.count) - self._firsts[self.image], self.across[self.image])

    @property
    def centres(self) -> np.ndarray:
        """[x, y][block], at octave 0."""
        return np.stack([self.column, self.row]) * self.side + (self.side - 1) / 2

    @property
    def is_inside(self) -> np.ndarray:
        """Whether it meets its image."""
        width, height = self.views.sizes[self.octave, self.image].T
        return (self.column * self.side < width) & (self.row * self.side < height)

    def at(self, image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The index of the nearest block."""
        across = self.across[image]
        return self._firsts[image] + row.clip(0, self.down[image] - 1) * across + column.clip(0, across - 1)

    def beside(self, down: int, across: int) -> np.ndarray:
        return self.at(self.image, self.row + down, self.column + across)

    def parents_in(self, larger: "ViewGrid") -> list[np.ndarray]:
        """Among blocks twice the size: each one's parent, and then the three that touch its corner of that."""
        rows, columns = ((place // 2, place // 2 + 2 * (place % 2) - 1) for place in (self.row, self.column))
        return [larger.at(self.image, row, column) for row in rows for column in columns]

    def children_in(self, smaller: "ViewGrid") -> list[np.ndarray]:
        return [smaller.at(self.image, 2 * self.row + n // 2, 2 * self.column + n % 2) for n in range(4)]

    def by_image(self, values: np.ndarray) -> list[np.ndarray]:
        """Each image's, as [...][row][column]."""
        parts = np.split(values, self._firsts[1:], axis=-1)
        return [part.reshape(*part.shape[:-1], down, -1) for part, down in zip(parts, self.down)]

    def joined(self, grids: Sequence[np.ndarray]) -> np.ndarray:
        """The reverse of `by_image`. A grid that is too small repeats its edge."""
        parts = []
        for grid, across, down in zip(grids, self.across, self.down):
            rows, columns = np.minimum(range(down), grid.shape[-2] - 1), np.minimum(range(across), grid.shape[-1] - 1)
            parts.append(grid[..., rows[:, None], columns].reshape(*grid.shape[:-2], -1))
        return np.concatenate(parts, axis=-1)

    @cached_property
    def everything(self) -> "ViewBlocks":
        return ViewBlocks(self, np.arange(self.count))


class ViewBlocks:
    """Some blocks, on the device."""

    def __init__(self, blocks: ViewGrid, which: np.ndarray) -> None:
        self.which = which
        views, self.count, self.stride = blocks.views, len(which), padded(len(which))
        self.views, self.side, self.octave = views, blocks.side, blocks.octave
        table = np.column_stack([views.firsts[self.octave], views.sizes[self.octave]])
        corners = np.stack([blocks.image[which], blocks.column[which] * self.side, blocks.row[which] * self.side])
        self.arguments = {
            "table": views.device.upload(table, np.int32),
            "blocks": self.upload(corners, np.int32),
            "stride": self.stride,
            "side": self.side,
        }

    def upload(self, values: np.ndarray, dtype: type) -> Buffer:
        """A copy, in which the last block fills the spare lanes."""
        return self.views.device.upload(values[..., np.minimum(np.arange(self.stride), self.count - 1)], dtype)

    def download(self, buffer: Buffer) -> np.ndarray:
        return self.views.device.download(buffer)[..., : self.count]
