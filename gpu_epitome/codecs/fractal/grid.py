"""The report's coder: a grid of overlapping blocks, each of a fixed number of bits; and Jacquin's and Øien's.

Each block gets a few candidates, and keeps the one that fits best. The report finds them by histograms of orientation,
at any angle and three scales. The two older coders that it compares with try every position at one scale, in the eight
isometries: the quarter turns and mirrors. The fields are packed with no entropy coding, so the grid alone sets the
size.
"""

import struct
from dataclasses import dataclass

import numpy as np

from ...basics.progress import Report
from ...device import Device, padded
from ...errors import InputError
from ...factoring.layout import MATRIX_ONE
from ...search.descriptors import GEOMETRY, Patches
from ...search.grids import corners_covering, corners_of
from ..base import Shape
from ..collage import GAIN, OFFSET, keep_cheapest
from .attractor import Maps, converge
from .fitting import TAG, Fitter, by_window, window_starts
from .orientation import Histograms

SEARCHES = ("histograms", "isometries")
SMALLEST_BLOCK, LARGEST_BLOCK = 4, 64
_HEADER = struct.Struct("<4B")  # the search, the block, the step, the grey map's parameters
_SCALES = np.array([1024, 2048, 2896, 4096])  # texels per pixel, in 2048ths; a texel is two pixels
_GAIN_STEP = 4  # in 256ths, so that 8 bits reach a gain of 2
_PIXEL = 128  # in a piece's position, which counts 256ths of a texel
_MATRICES_A_SCALE = 512  # 256 angles, each plain and mirrored
_SHORTLIST = 64  # of the baselines' exhaustive search, which are then fitted


def _sine(angles: np.ndarray) -> np.ndarray:
    """In 4096ths, of 256ths of a turn: the polynomial of `window` in pieces.h."""
    u = 16 * (64 - abs(angles % 128 - 64))
    square = u * u >> 10
    return np.where(angles % 256 < 128, 1, -1) * (u * (6433 - (square * (2635 - (298 * square >> 10)) >> 10)) >> 10)


def _matrices(search: str) -> np.ndarray:
    """int[code][xx, xy, yx, yy]. A code is the scale, the angle and the mirror; or a quarter turn and a mirror."""
    if search == "histograms":
        scale, angle, mirror = np.indices((4, 256, 2)).reshape(3, -1)
    else:
        scale, angle, mirror = np.array([(1, 64 * turn, mirror) for turn, mirror in np.ndindex(4, 2)]).T
    cosine, sine = ((_SCALES[scale] * _sine(turn) + 2048) >> 12 for turn in (angle + 64, angle))
    return np.stack([cosine, -sine * (1 - 2 * mirror), sine, cosine * (1 - 2 * mirror)], axis=1)


@dataclass(frozen=True)
class Grid:
    """Blocks of side `block` every `step` pixels, whose grey maps have `grey` parameters; and their stream."""

    search: str
    block: int
    step: int
    grey: int

    @classmethod
    def read(cls, data: bytes) -> "Grid":
        search, block, step, grey = _HEADER.unpack(data[: _HEADER.size].ljust(_HEADER.size, b"\0"))
        sizes = SMALLEST_BLOCK <= block <= LARGEST_BLOCK and step <= block <= 2 * step
        if search >= len(SEARCHES) or not sizes or grey not in (2, 4):
            raise InputError("the file is damaged: its grid of blocks is impossible")
        return cls(SEARCHES[search], block, step, grey)

    def _counts(self, size: tuple[int, int]) -> list[int]:
        """Equation 15."""
        return [max(-(-(length - self.block) // self.step), 0) + 1 for length in size]

    def _squares(self, size: tuple[int, int]) -> np.ndarray:
        corners = corners_of(tuple(self._counts(size)[::-1]), self.step)
        return np.column_stack([corners, np.tile([self.block, self.block - self.step], (len(corners), 1))])

    def _widths(self, colours: int) -> list[int]:
        """x, y, the matrix, then the terms of each colour."""
        matrix_bits = (len(_matrices(self.search)) - 1).bit_length()
        return [8, 8, matrix_bits] + [8] * self.grey * colours

    def _rules(self) -> np.ndarray:
        """The step and the largest code of the gain, the offset and the two slopes."""
        slope = 512 // self.block, 127 if self.grey == 4 else 0
        return np.array([(_GAIN_STEP, 127), (256, 255), slope, slope])

    def _biases(self, colours: int) -> np.ndarray:
        """What is added to each term's code to make it unsigned."""
        biases = np.full((colours, self.grey), 128)
        biases[0, OFFSET] = 0
        return biases

    def maps(self, data: bytes, shape: Shape) -> Maps:
        size, colours, widths = (shape[1], shape[0]), shape[2], self._widths(shape[2])
        count = int(np.prod(self._counts(size)))
        if len(data) != _HEADER.size + -(-count * sum(widths) // 8):
            raise InputError("the file is damaged: its blocks do not fill its grid")
        bits = np.unpackbits(np.frombuffer(data, np.uint8, offset=_HEADER.size), count=count * sum(widths))
        fields = np.split(bits.reshape(count, -1), np.cumsum(widths)[:-1], axis=1)
        codes = np.stack([field @ (1 << np.arange(field.shape[1])[::-1]) for field in fields], axis=1)
        squares, terms = self._squares(size), np.zeros((count, colours, 4), np.int32)
        terms[..., : self.grey] = codes[:, 3:].reshape(count, colours, -1) - self._biases(colours)
        geometry = self._geometry(window_starts(squares[:, :2], size), codes)
        return Maps(size, squares, geometry, terms * self._rules()[:, 0])

    def _geometry(self, starts: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.concatenate([_PIXEL * (starts + codes[..., :2]), _matrices(self.search)[codes[..., 2]]], axis=-1)

    def _by_histograms(
        self, fitter: Fitter, corners: np.ndarray, part: tuple[int, int, int, int], matches: int
    ) -> np.ndarray:
        centres = corners - part[:2] + (self.block - 1) // 2
        found = Histograms(fitter.device, fitter.grey, part, self.block).candidates(centres, matches)
        return np.dstack([found[..., :2], _MATRICES_A_SCALE * found[..., 2] + found[..., 3]])

    def _by_correlation(self, fitter: Fitter, corners: np.ndarray, part: tuple[int, int, int, int]) -> np.ndarray:
        device, middle = fitter.device, (self.block - 1) / 2
        whole = fitter.tiles.page(fitter.grey, fitter.size[0], fitter.size[1])
        blocks = Patches.of_page(device, whole, self.block, corners, np.array([[middle, middle, 1, 0, 0, 1]]))
        own = device.download(blocks.descriptors)[:, :, 0]
        cells = np.floor_divide(part[:2], 2) + corners_covering(part[2], part[3], 4) // 2
        probes = np.array([(x / 2, y / 2, 1, 0, 0, 1) for x, y in np.ndindex(4, 4)])
        best = device.empty((len(corners), GEOMETRY, _SHORTLIST), np.float32)
        queries = device.upload(np.resize(own, (padded(len(own)), own.shape[1])).T)
        Patches.of_page(device, fitter.page, self.block, cells, probes).search(queries, best, 0, _SHORTLIST)
        found = device.download(best).mT
        isometries = (found[..., 2:] @ (_matrices(self.search).T / MATRIX_ONE)).argmax(axis=2)
        return np.dstack([2 * found[..., :2] - part[:2], isometries]).astype(int)

    def encode(self, device: Device, image: np.ndarray, matches: int, report: Report) -> tuple[bytes, int]:
        """With the iterations that decoding takes."""
        fitter = Fitter(device, image)
        squares, colours, done = self._squares(fitter.size), fitter.colours, 0
        best = device.empty((len(squares), fitter.fields), np.int32)
        totals = device.empty((len(squares), 2), np.float32)
        for blocks, part in by_window(squares[:, :2], fitter.size):
            if self.search == "histograms":
                codes = self._by_histograms(fitter, squares[blocks, :2], part, matches)
            else:
                codes = self._by_correlation(fitter, squares[blocks, :2], part)
            rows = np.zeros((*codes.shape[:2], fitter.fields), np.int32)
            rows[..., :TAG], rows[..., TAG] = self._geometry(np.array(part[:2]), codes), codes[..., 2]
            candidates, costs = device.upload(rows), device.zeros((*codes.shape[:2], 2), np.float32)
            fitter.fit(device.upload(squares[blocks], np.int32), self.block, candidates, costs, self._rules(), 0)
            keep_cheapest(device, costs, candidates, 0, device.upload(blocks, np.int32), best, totals)
            done += len(blocks)
            report(0.9 * done / len(squares))
        chosen = device.download(best)
        maps = Maps(fitter.size, squares, chosen[:, :TAG], chosen[:, TAG + 1 :].reshape(-1, colours, 4).copy())
        _, iterations = converge(device, maps, self._rules()[GAIN, 0])
        return self._to_bytes(maps, chosen[:, TAG]), iterations

    def _to_bytes(self, maps: Maps, matrices: np.ndarray) -> bytes:
        """`matrices` has the code of each block's."""
        colours = maps.terms.shape[1]
        terms = (maps.terms // self._rules()[:, 0])[..., : self.grey] + self._biases(colours)
        places = maps.geometry[:, :2] // _PIXEL - window_starts(maps.squares[:, :2], maps.size)
        codes = np.column_stack([places, matrices, terms.reshape(len(terms), -1)])
        bits = [
            (code[:, None] >> np.arange(width)[::-1] & 1).astype(bool)
            for code, width in zip(codes.T, self._widths(colours))
        ]
        header = _HEADER.pack(SEARCHES.index(self.search), self.block, self.step, self.grey)
        return header + np.packbits(np.hstack(bits)).tobytes()
