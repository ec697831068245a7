"""Cherigui's match lists (sections II.A and II.D): translations alone, found exhaustively; and Alain's clusters.

Every searched block meets every whole-texel position of the canvas. Its best few then slide by KLT to a part of a
texel, and keep the move if it lowers their error. To save searches, blocks that lie within a radius of a leader form a
cluster and use its list.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...device import host_device, padded
from ...factoring.layout import MATRIX_ONE, TEXEL, Field, Layout, X, Y, all_fields
from ...factoring.model import SPARE_BYTES
from ...search.candidates import Candidates, plain_copies
from ...search.canvas import Canvas
from ...search.exhaustive import best_matches
from ...search.tiles import Tiles

_KLT_STEPS = 2  # from the best whole texel, there is less than one to go


@dataclass(frozen=True)
class Shifts:
    """Matches of any blocks, in any order."""

    blocks: np.ndarray
    centres: np.ndarray  # int[][2]: on the canvas, as in a map entry
    errors: np.ndarray  # squared, in 8-bit code values; infinite if it breaks a guard

    def __getitem__(self, which: np.ndarray) -> "Shifts":
        return Shifts(self.blocks[which], self.centres[which], self.errors[which])

    @classmethod
    def joined(cls, lists: "list[Shifts]") -> "Shifts":
        return cls(**{name: np.concatenate([vars(one)[name] for one in lists]) for name in vars(lists[0])})

    def best(self) -> "Shifts":
        """One match for each block that has any, in the blocks' order; the first wins a tie."""
        order = np.lexsort((self.errors, self.blocks))
        return self[order[np.diff(self.blocks[order], prepend=-1) > 0]]


def shift_layout(block: int, steps: int, width: int, height: int, pages: int = 1) -> Layout:
    """An entry is a position alone, in `steps` to the texel."""
    step = TEXEL // steps
    fields = {"page": Field((pages - 1).bit_length()), "xx": Field(base=MATRIX_ONE), "yy": Field(base=MATRIX_ONE)}
    fields |= {f"gain{term}": Field(base=TEXEL) for term in range(4)}
    for name, side in (("x", width), ("y", height)):
        fields[name] = Field((side * steps - 1).bit_length(), (block - 1) * TEXEL // 2 % step, step)
    return Layout(block, -(-sum(field.bits for field in fields.values()) // 32), (all_fields(fields),))


class ShiftSearch:
    """Finds and measures shifted copies of blocks on a canvas, in `steps` to the texel.

    A canvas over `section` texels a side is searched in parts of at most that. `own` has each block's own place.
    """

    def __init__(self, tiles: Tiles, canvas: Canvas, steps: int, section: int) -> None:
        device = self._device = tiles.device
        self._tiles, self._size, self._steps, self._section = tiles, tiles.side, steps, section
        tiles.project(tiles.group.colours)
        self._page = tiles.page(canvas.texels, canvas.width, canvas.height)
        self._layout = shift_layout(tiles.side, steps, canvas.width, canvas.height)
        self._texels = device.download(canvas.texels)[:-SPARE_BYTES].reshape(canvas.height, canvas.width, -1)
        self._pixels = device.download(tiles.pixels)
        self._corners = canvas.corners[tiles.images] + np.stack([tiles.columns, tiles.rows], axis=1) * tiles.side
        self._samples = self._pixels.reshape(tiles.count, -1) / np.float32(1 << (tiles.group.depth - 8))
        self.energies = np.einsum("bs,bs->b", self._samples, self._samples)
        self.own = self.scored(np.arange(tiles.count), self._corners[:, None] + (tiles.side - 1) / 2)

    def clusters(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Each block's leader, and the Euclidean distance between them, which is at most `radius`."""
        host, (count, length) = host_device(), self._samples.shape
        brightness = self._samples.sum(axis=1) / length**0.5
        order = np.argsort(brightness, kind="stable")
        leaders, distances = np.empty(count, np.int32), np.empty(count, np.float32)
        host.program("methods/cherigui/cluster_host").cluster(
            1,
            blocks=host.upload(self._samples[order]),
            brightness=host.upload(brightness[order]),
            count=count,
            length=length,
            radius=radius,
            found=host.empty(count, np.int32),
            leaders=host.upload(leaders),
            distances=host.upload(distances),
        )
        back = np.argsort(order)
        return order[leaders][back], distances[back]

    def _measured(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Each one's centre as an entry holds it, and its error."""
        entries, errors = candidates.score(self._layout, largest_gain=1)
        values, squared = candidates.download_scores(entries, errors)
        return values[..., X : Y + 1].reshape(-1, 2), squared.ravel()

    def scored(self, blocks: np.ndarray, centres: np.ndarray, slide: bool = False) -> Shifts:
        """Measures the places float[block][slot][2]. With `slide`, each may first move by a part of a texel."""
        device, slots, parts = self._device, centres.shape[1], []

        def batch(start: int, stop: int) -> None:
            some = blocks[start:stop]
            candidates = Candidates.upload(self._tiles, self._page, some, plain_copies(centres[start:stop]))
            places, errors = self._measured(candidates)
            if slide:
                candidates.align(_KLT_STEPS, affine=False)
                slid, after = self._measured(candidates)
                places, errors = np.where((after < errors)[:, None], slid, places), np.minimum(errors, after)
            parts.append(Shifts(some.repeat(slots).astype(np.int32), places, errors))

        device.in_batches(len(blocks), 200 * padded(slots), batch)
        return Shifts.joined(parts)

    def _sections(self, blocks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The blocks of each, and its first and last corner."""
        sides = np.array(self._texels.shape[1::-1])
        counts = -(-sides // self._section) if sides.prod() > self._section**2 else np.ones(2, int)
        pitch = -(-sides // (counts * self._size)) * self._size
        places, of_block = np.unique(self._corners[blocks] // pitch, axis=0, return_inverse=True)
        for index, place in enumerate(places):
            yield blocks[of_block.ravel() == index], place * pitch, np.minimum((place + 1) * pitch + self._size, sides)

    def find(self, blocks: np.ndarray, count: int, kept: np.ndarray | None = None) -> Shifts:
        """Each block's `count` best places, also as whole texels if `kept`, bool[y][x], says where to look."""
        size, texels, parts = self._size, self._texels, []
        if kept is not None:  # nothing in an image is like a chequer of black and white
            y, x = np.ogrid[: texels.shape[0], : texels.shape[1]]
            chequer = ((x + y) % 2 * np.iinfo(texels.dtype).max).astype(texels.dtype)
            texels = np.where(kept[..., None], texels, chequer[..., None])
        for some, low, high in self._sections(blocks):
            column = self._pixels[some].reshape(-1, size, texels.shape[2])
            k = min(count, int(np.prod(high - low - size + 1)))
            xy, _ = best_matches(self._device, column, texels[low[1] : high[1], low[0] : high[0]], size, k)
            centres = xy + low + (size - 1) / 2
            parts.append(self.scored(some, centres, slide=self._steps > 1))
            if kept is not None and self._steps > 1:  # sliding may have left the kept texels
                parts.append(self.scored(some, centres[:, :1]))
        return Shifts.joined(parts)
