"""For editing: where else each of an image's overlapping blocks occurs (editing/similar_blocks.c and rebuild.c)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..device import Buffer, Device, Program
from ..search.descriptors import GEOMETRY
from ..search.grids import corners_of
from ..search.group import Group, Member
from ..search.node_list import NodeList
from ..search.refine import NEVER, align
from ..search.tiles import Tiles

ERROR, CONTRAST, STRENGTH, OWN_MEAN, ECHO_MEAN, FIT = 0, 1, 2, 3, 7, 11
_CELL = np.array([16, 8])
_NEARBY = 256  # pixels; a search that stays this near is linear in the image's size
_BLOCK_BYTES = 64  # per pixel of a block, while it is searched
_KLT_STEPS = 8


class Likeness(NamedTuple):
    """What counts as the same content."""

    reach: float = 1.4  # the largest gain, and the inverse of the smallest
    light: float = 0.02  # the weight of a difference in mean colour
    apart: int = 0  # how far an echo must be from its block
    nearby: bool = True  # otherwise all that is not barred is searched
    slots: int = 16


@dataclass(frozen=True)
class Echoes:
    corners: np.ndarray  # [block]: x, y
    candidates: np.ndarray  # [block][GEOMETRY][slot]: the echo's centre, and its matrix
    fits: np.ndarray  # [block][slot][FIT]

    @property
    def errors(self) -> np.ndarray:
        """Each block's best echo's."""
        return self.fits[..., ERROR].min(axis=1)

    @property
    def found(self) -> np.ndarray:
        return self.errors < NEVER / 2

    @property
    def unexplained(self) -> np.ndarray:
        """[block][slot]: the error, over that of an unrelated patch."""
        return self.fits[..., ERROR] / (2 * self.fits[..., CONTRAST].max(axis=1, keepdims=True) + 32)

    def only(self, which: np.ndarray) -> "Echoes":
        return Echoes(self.corners[which], self.candidates[which], self.fits[which])


class Board:
    """An image's size and kind, with a margin, so that blocks of `side` every `step` pixels cover it evenly."""

    def __init__(self, device: Device, pixels: np.ndarray, side: int, overlap: int = 2) -> None:
        self.device, self.side, self.step = device, side, side // overlap
        self._size, self.margin = pixels.shape[:2], side // 2
        self.down, self.across = (-(-length // self.step) + 1 for length in self._size)
        self.height, self.width = ((count - 1) * self.step + side for count in (self.down, self.across))
        self.colours, self._alpha = 3 if pixels.shape[2] > 2 else 1, pixels.shape[2] % 2 == 0
        self._constants = {
            "DEPTH": 8 * pixels.itemsize,
            "COLOURS": self.colours,
            "PAGE_COLOURS": self.colours,
            "ALPHA": self._alpha,
        }
        self.corners = corners_of((self.down, self.across), self.step)

    def program(self, name: str) -> Program:
        return self.device.program(name, **self._constants)

    def placed(self, array: np.ndarray, outside: int | None = None) -> np.ndarray:
        """An image is mirrored into the margin; a mask gets the value `outside`."""
        widths = [(self.margin, whole - own - self.margin) for whole, own in zip((self.height, self.width), self._size)]
        if outside is None:
            return np.pad(array, [*widths, (0, 0)], "symmetric")
        return np.pad(array.astype(np.uint8), widths, constant_values=outside)

    def cropped(self, array: np.ndarray) -> np.ndarray:
        return array[self.margin :, self.margin :][: self._size[0], : self._size[1]].copy()

    def shares(self, mask: np.ndarray) -> np.ndarray:
        """For each block, the mean of a placed mask."""
        cells = self._cells(mask)
        return np.lib.stride_tricks.sliding_window_view(cells, (self.side // self.step,) * 2).mean(axis=(2, 3)).ravel()

    def shares_near(self, mask: np.ndarray) -> np.ndarray:
        """For each pixel, the mean of a placed mask in its cell of `step` pixels."""
        return self._cells(mask).repeat(self.step, axis=0).repeat(self.step, axis=1)

    def _cells(self, mask: np.ndarray) -> np.ndarray:
        return mask.reshape(-1, self.step, self.width // self.step, self.step).mean(axis=(1, 3))

    def _tiles(self, image: np.ndarray, corners: np.ndarray) -> Tiles:
        blocks = np.lib.stride_tricks.sliding_window_view(image, (self.side, self.side), (0, 1))[
            corners[:, 1], corners[:, 0]
        ]
        column = Member(self.device.upload(blocks.transpose(0, 2, 3, 1).reshape(-1, self.side, image.shape[2])))
        tiles = Tiles(Group(self.device, (column,), self.colours, self._alpha), self.side, 0)
        tiles.hold_pages_of(self.colours)
        return tiles

    def _window(self, corners: np.ndarray, barred: np.ndarray, nearby: bool) -> tuple[np.ndarray, np.ndarray]:
        """Where each block's search starts, at half size, and its cells across and down."""
        low, high = np.array([np.flatnonzero(~barred.all(axis=axis))[[0, -1]] // 2 for axis in (0, 1)]).T
        size = np.minimum(high + 1 - low, _NEARBY if nearby else np.inf).astype(int)
        return np.clip((corners - size) // 2, low, high + 1 - size), -(-size // _CELL)

    def find(
        self,
        target: np.ndarray,
        trust: np.ndarray,
        source: np.ndarray,
        barred: np.ndarray,
        corners: np.ndarray,
        likeness: Likeness,
        warp: bool = True,
        scale: float = 1,
    ) -> Echoes:
        """Echoes in `source` of the target's blocks, at about `scale` times their size. `trust` runs up to 255."""
        device, program, side, slots = self.device, self.program("editing/similar_blocks"), self.side, likeness.slots
        any_tiles, points = self._tiles(target, corners[:1]), max(2, round(side * scale / 2))
        page, posed, trusted = any_tiles.page_of(source), any_tiles.page_of(target), device.upload(trust)
        stride, rows = self.width // 2 + 2 * int(_CELL[0]), self.height // 2
        halves = device.empty((2, rows, stride), np.float32)
        program.halve(
            rows * stride,
            quads=page.quads,
            barred=device.upload(barred),
            width=self.width,
            height=self.height,
            stride=stride,
            rows=rows,
            halves=halves,
        )
        origins, (across, down) = self._window(corners, barred, likeness.nearby)
        found = np.zeros((len(corners), GEOMETRY, slots), np.float32)

        def search(start: int, stop: int) -> None:
            count, cells, places = stop - start, int(across * down), device.upload(corners[start:stop], np.int32)
            queries, totals = device.empty((count, points**2, 2), np.float32), device.empty((count, 3), np.float32)
            program.pose(
                count,
                quads=posed.quads,
                trust=trusted,
                width=self.width,
                corners=places,
                side=side,
                points=points,
                queries=queries,
                totals=totals,
                cost=30 * points**2,
            )
            errors, best = (device.empty((count, cells), dtype) for dtype in (np.float32, np.int32))
            program.scan(
                count * cells,
                halves=halves,
                stride=stride,
                rows=rows,
                queries=queries,
                totals=totals,
                corners=places,
                origins=device.upload(origins[start:stop], np.int32),
                points=points,
                across=across,
                down=down,
                apart=likeness.apart,
                reach=likeness.reach,
                light=likeness.light,
                errors=errors,
                places=best,
                cost=900 * points**2 / device.lanes,
            )
            candidates = device.zeros((count, GEOMETRY, slots), np.float32)
            program.shortlist(
                count * cells,
                errors=errors,
                places=best,
                cells=cells,
                stride=stride,
                points=points,
                side=side,
                slots=slots,
                candidates=candidates,
                cost=20 * slots,
            )
            if warp:
                tiles = self._tiles(target, corners[start:stop])
                tiles.project(self.colours)
                align(tiles, page, NodeList(tiles, np.arange(count)), candidates, _KLT_STEPS)
            found[start:stop] = device.download(candidates)

        device.in_batches(len(corners), _BLOCK_BYTES * side**2 + 8 * int(across * down), search)
        return self.fitted(target, trust, source, barred, corners, found, likeness)

    def fitted(
        self,
        target: np.ndarray,
        trust: np.ndarray,
        source: np.ndarray,
        barred: np.ndarray,
        corners: np.ndarray,
        candidates: np.ndarray,
        likeness: Likeness,
    ) -> Echoes:
        device, (count, _, slots) = self.device, candidates.shape
        fits = device.empty((count, slots, FIT), np.float32)
        self.program("editing/similar_blocks").fit(
            count * slots,
            *(*map(device.upload, (target, trust, source, barred)), self.width, self.height),
            *(device.upload(corners, np.int32), self.side, slots, device.upload(candidates)),
            *(likeness.apart, likeness.reach, likeness.light, fits),
            cost=80 * self.side**2,
        )
        return Echoes(corners, candidates, device.download(fits))

    def blank_sums(self) -> Buffer:
        return self.device.zeros((self.height, self.width, self.colours + self._alpha + 1), np.float32)

    def gather(
        self,
        sums: Buffer,
        target: np.ndarray,
        source: np.ndarray,
        echoes: Echoes,
        weights: np.ndarray,
        soft: np.ndarray | None = None,
        passes: int = 1,
    ) -> None:
        """Add to `sums` what the echoes would change; with `soft`, they bring only the detail that it lacks."""
        if not echoes.found.any():
            return
        device, blocks = self.device, np.full((self.down, self.across), -1, np.int32)
        blocks[tuple(echoes.corners[echoes.found].T[::-1] // self.step)] = np.flatnonzero(echoes.found)
        slots = echoes.candidates.shape[2]
        self.program("editing/rebuild").gather_echoes(
            self.width * self.height,
            *(*map(device.upload, (target, source, source if soft is None else soft)), int(soft is not None)),
            *(self.width, self.height, device.upload(blocks), self.across, self.down, self.step, self.side, slots),
            *(device.upload(echoes.candidates), device.upload(echoes.fits)),
            *(device.upload(np.column_stack([weights, echoes.errors]), np.float32), passes, sums),
            cost=100 + 100 * passes * slots * (self.side // self.step) ** 2 * len(weights) / blocks.size,
        )

    def settled(
        self, sums: Buffer, target: np.ndarray, changing: np.ndarray, inertia: float = 1e-18
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changed image, and where any echo has reached."""
        device = self.device
        out, reached = device.empty(target.shape, target.dtype), device.empty(changing.shape, np.uint8)
        self.program("editing/rebuild").settle_echoes(
            changing.size,
            target=device.upload(target),
            open=device.upload(changing, np.uint8),
            sums=sums,
            inertia=inertia,
            out=out,
            reached=reached,
        )
        return device.download(out), device.download(reached) > 0

    def softened(self, image: np.ndarray, radius: float) -> np.ndarray:
        buffer = self.device.upload(image)
        for vertical in (0, 1, 0, 1):  # two tents are nearly a Gaussian
            out = self.device.empty(image.shape, image.dtype)
            self.program("editing/rebuild").soften(
                self.width * self.height,
                image=buffer,
                width=self.width,
                height=self.height,
                vertical=vertical,
                radius=radius,
                out=out,
                cost=60 * radius,
            )
            buffer = out
        return self.device.download(buffer)
