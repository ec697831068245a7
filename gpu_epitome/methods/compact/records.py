"""Lays the blocks' streams out as residuals: axes, an index, and a record for each tile (records.c)."""

import numpy as np

from ...device import Buffer, Device
from ...factoring.compact import AXIS_WORDS, LEAST_SCALE_SHIFT, OFFSET_BITS_SHIFT, SCALE_BITS_SHIFT, TILE_BLOCKS

_BEYOND_ANY_SCALE = 127


def _bit_lengths(numbers: np.ndarray) -> np.ndarray:
    return np.frexp(numbers)[1].astype(np.int64)


class Records:
    """For images with so many `tiles` each, whose blocks have streams of these `bits` at these `scales`."""

    def __init__(self, tiles: np.ndarray, bits: np.ndarray, scales: np.ndarray) -> None:
        self._tiles, self._bits, self._scales = tiles, bits, scales
        bits, scales = bits.reshape(-1, TILE_BLOCKS).astype(np.int64), scales.reshape(-1, TILE_BLOCKS)
        has_stream = bits > 0
        counts = has_stream.sum(axis=1)
        least_scale = np.where(has_stream, scales, _BEYOND_ANY_SCALE).min(axis=1).astype(np.int64)
        scale_bits = _bit_lengths(np.where(has_stream, scales - least_scale[:, None], 0).max(axis=1))
        lengths = has_stream * (bits + scale_bits[:, None])
        ends = lengths.cumsum(axis=1)
        offset_bits = _bit_lengths((has_stream * (ends - lengths)).max(axis=1))
        heads = has_stream @ (1 << np.arange(TILE_BLOCKS))
        heads |= least_scale << LEAST_SCALE_SHIFT | scale_bits << SCALE_BITS_SHIFT | offset_bits << OFFSET_BITS_SHIFT
        self._heads = np.where(counts, heads, 0)
        self._words = np.where(counts, 1 + -(-((counts - 1) * offset_bits + ends[:, -1]) // 32), 0)
        self._first_tiles = tiles.cumsum() - tiles

    @property
    def sizes(self) -> np.ndarray:
        """Each image's residual, in words; 0 if it needs none."""
        in_records = np.add.reduceat(self._words, self._first_tiles)
        return np.where(in_records, AXIS_WORDS + self._tiles + in_records, 0)

    def written(self, device: Device, slots: Buffer, axis_words: np.ndarray) -> list[np.ndarray]:
        """Each image's."""
        sizes, image = self.sizes, np.repeat(np.arange(len(self._tiles)), self._tiles)
        firsts, before = sizes.cumsum() - sizes, self._words.cumsum() - self._words
        offsets = AXIS_WORDS + self._tiles[image] + before - before[self._first_tiles][image]
        buffer = device.empty(int(sizes.sum()) + 1, np.uint32)
        device.program("methods/compact/records", DEPTH=8, LANES=1).write_records(
            len(image),
            heads=device.upload(self._heads, np.uint32),
            starts=device.upload(firsts[image] + offsets, np.int64),
            bits=device.upload(self._bits, np.int32),
            scales=device.upload(self._scales, np.int32),
            slots=slots,
            blocks=len(self._bits),
            words=buffer,
            cost=500 + 20 * self._words.mean(),
        )
        words, is_kept = device.download(buffer), sizes > 0
        words[firsts[is_kept, None] + np.arange(AXIS_WORDS)] = axis_words[is_kept]
        index = firsts[image] + AXIS_WORDS + np.arange(len(image)) - self._first_tiles[image]
        words[index[is_kept[image]]] = np.where(self._words, offsets, 0)[is_kept[image]]
        return np.split(words[:-1], firsts[1:])
