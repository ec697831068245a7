"""Cherigui's match lists (sections II.A and II.D): translations alone, found exhaustively; and Alain's clusters.

Every searched block meets every position of the interpolated canvas: 16 to a texel, at quarter accuracy. A quicker way
meets only whole texels, and lets its best few slide by KLT. To save searches, blocks that lie within a radius of a
leader form a cluster and use its list.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...device import host_device, padded
from ...factoring.layout import MATRIX_ONE, TEXEL, Field, Layout, X, Y, all_fields
from ...search.candidates import Candidates, plain_copies
from ...search.canvas import Canvas
from ...search.exhaustive import NO_MATCH, best_in_phases, shifted_bilinearly
from ...search.grids import corners_of
from ...search.records import joined, picked
from ...search.tiles import Tiles

_KLT_STEPS = 2  # from the best whole texel, there is less than one to go

Interpolate = Callable[[int, int], np.ndarray]  # the canvas as it reads from some 256ths right and down


@dataclass(frozen=True)
class Shifts:
    """Matches of any blocks, in any order."""

    blocks: np.ndarray
    centres: np.ndarray  # int[][2]: on the canvas, as in a map entry
    errors: np.ndarray  # squared, in 8-bit code values; infinite if it breaks a guard

    def __getitem__(self, which: np.ndarray) -> "Shifts":
        return picked(self, which)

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
    Matches are measured as a factoring's decoder draws them; or, given another way to `interpolate`, by that, with no
    regard for guards.
    """

    def __init__(
        self,
        tiles: Tiles,
        canvas: Canvas,
        steps: int,
        section: int,
        slides: bool = False,
        interpolate: Interpolate | None = None,
    ) -> None:
        device = self._device = tiles.device
        self._tiles, self._size, self._steps, self._section = tiles, tiles.side, steps, section
        self._slides, self._interpolate = slides and steps > 1, interpolate
        tiles.project(tiles.group.colours)
        self._page = tiles.page(canvas.texels, canvas.width, canvas.height)
        self._layout = shift_layout(tiles.side, steps, canvas.width, canvas.height)
        self._texels = canvas.download()
        self._pixels = device.download(tiles.pixels)
        self._corners = canvas.tile_corners(tiles)
        self._samples = self._pixels.reshape(tiles.count, -1) / np.float32(tiles.group.code_value)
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

        def measure(start: int, stop: int) -> None:
            some = blocks[start:stop]
            candidates = Candidates.upload(self._tiles, self._page, some, plain_copies(centres[start:stop]))
            places, errors = self._measured(candidates)
            if slide:
                candidates.align(_KLT_STEPS, affine=False)
                slid, after = self._measured(candidates)
                places, errors = np.where((after < errors)[:, None], slid, places), np.minimum(errors, after)
            parts.append(Shifts(some.repeat(slots).astype(np.int32), places, errors))

        device.in_pieces(len(blocks), 200 * padded(slots), measure)
        return joined(parts)

    def _sections(self, blocks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The blocks of each, and its first and last corner."""
        sides = np.array(self._texels.shape[1::-1])
        counts = -(-sides // self._section) if sides.prod() > self._section**2 else np.ones(2, int)
        pitch = -(-sides // (counts * self._size)) * self._size
        places, of_block = np.unique(self._corners[blocks] // pitch, axis=0, return_inverse=True)
        for index, place in enumerate(places):
            yield blocks[of_block.ravel() == index], place * pitch, np.minimum((place + 1) * pitch + self._size, sides)

    def _windows(self, kept: np.ndarray | None, box: tuple[slice, slice]) -> dict[tuple[bool, bool], np.ndarray]:
        """The corners in a box whose texels are all kept, by whether the next column and the next row are read too."""
        size = self._size
        inside = np.pad(np.ones(self._texels[box].shape[:2], bool) if kept is None else kept[box], (0, 1))
        across = sliding_window_view(inside, size, axis=1).all(axis=2)
        whole = np.asarray(sliding_window_view(across, size, axis=0).all(axis=2))
        wide = whole[:, :-1] & whole[:, 1:]
        return {
            (False, False): whole[:-1, :-1],
            (True, False): wide[:-1],
            (False, True): whole[:-1, :-1] & whole[1:, :-1],
            (True, True): wide[:-1] & wide[1:],
        }

    def _phases(
        self, shifts: np.ndarray, kept: np.ndarray | None, box: tuple[slice, slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        source, windows = self._texels[box], self._windows(kept, box)
        for right, down in shifts.tolist():
            if not (right or down):
                phase = source
            elif self._interpolate:
                phase = self._interpolate(right, down)[box]
            else:
                phase = shifted_bilinearly(self._device, self._size, source, right, down)
            yield phase, windows[right > 0, down > 0]

    def _find_in_section(
        self, blocks: np.ndarray, count: int, kept: np.ndarray | None, low: np.ndarray, high: np.ndarray
    ) -> Shifts:
        size, steps = self._size, 1 if self._slides else self._steps
        count = min(count, int(np.prod(high - low - size + 1)))
        shifts = corners_of((steps, steps), TEXEL // steps)
        phases = self._phases(shifts, kept, (slice(low[1], high[1]), slice(low[0], high[0])))
        column = self._pixels[blocks].reshape(-1, size, self._texels.shape[2])
        xy, phase, distances = best_in_phases(self._device, column, phases, size, count)
        centres, found = (xy + low) * TEXEL + shifts[phase] + (size - 1) * TEXEL // 2, distances < NO_MATCH
        if self._interpolate and not self._slides:
            owners = blocks[np.nonzero(found)[0]]
            return Shifts(owners.astype(np.int32), centres[found].astype(np.int32), distances[found].astype(np.float32))
        matches = [self.scored(blocks, centres / TEXEL, self._slides)[found.ravel()]]
        if kept is not None and self._slides:  # sliding may have left the kept texels
            matches.append(self.scored(blocks, centres[:, :1] / TEXEL)[found[:, 0]])
        return joined(matches)

    def find(self, blocks: np.ndarray, count: int, kept: np.ndarray | None = None) -> Shifts:
        """Each block's `count` best places, or as many as there are. `kept`, bool[y][x], says where to look."""
        if not len(blocks):
            return self.own[blocks]
        sections = self._sections(blocks)
        return joined([self._find_in_section(some, count, kept, low, high) for some, low, high in sections])
