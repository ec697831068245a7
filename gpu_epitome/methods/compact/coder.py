"""Codes the residuals of some images on a device, block by block (kernels/methods/compact/).

No block depends on another, and each has its own scale: that of its image, plus an offset for its activity, plus a
dither, rounded down. So an image's scale need not be whole. A small change in it moves only a few blocks to another
step, and only those are coded again, which makes it cheap to land on a target.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...basics.limits import NO_LIMIT
from ...device import Buffer, padded
from ...device.strip import Strip
from ...factoring.compact import BASE_SIDE, BLOCK, TILE, TILE_BLOCKS, as_words, grid_of, in_reading_order, in_tile_order
from ...factoring.tables import kernel_tables
from ...search.group import Group
from . import tuning
from .axes import Axes
from .coder_tables import analysis, codewords
from .records import Records

EXACT_SCALE, LARGEST_SCALE = -1, 79
_NOT_CODED = -2
_CARED, _ACTIVITY, _EDGES, _BLOCK_FACTS = 0, 5, 6, 12  # as in survey.c
_WORK_INTS, _WORK_FLOATS, _WARP = 12096, 3360, 32  # as in work.h
_NO_COVERAGE, _EXACT_COVERAGE = 0, 2  # as in input.h
_LINE_WORDS = 16  # as in slots.h
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and never fall into step with the tiles
_INDEX_BITS = 14  # that a stream usually takes in its tile's record
_SLOT_BITS_OVER_DEPTH, _SLOT_HEAD_BITS = 19, 32  # a slot's room for each sample beyond its own bits, and each channel
_BLOCK_COST = 60_000  # instructions


def scale_of(step: np.ndarray | float) -> np.ndarray:
    """The step is in samples."""
    return 4 * np.log2(2 * np.maximum(step, 1e-3))


@dataclass(frozen=True)
class Style:
    """How residuals are coded, whatever their size."""

    preset: tuning.Preset
    bound: int | None = None  # on the error of any sample that shows, where the group has no `max_error`
    is_shaped: bool = True  # for the eye
    is_exact: bool = False
    drops_hidden: bool = True  # the colour under a coverage of 0, unless there is a guard
    is_page: bool = False  # a shared one. It is shaped less, since every reader would mend its coarse blocks
    rebuilds_z: bool = False


@dataclass(frozen=True)
class Images:
    """A strip of them, and what goes with it. Buffers are laid out as the strip, and arrays are by block."""

    strip: Strip
    protect: Buffer | None = None
    ignored: Buffer | None = None
    predicted: Buffer | None = None  # what their entries draw
    reads: np.ndarray | None = None  # whether the block has entries
    importance: np.ndarray | None = None  # what its error counts for


@dataclass(frozen=True)
class CodedImage:
    """One image's words, of which either may be empty; and what its blocks came to, as [row][column]."""

    base: np.ndarray
    residual: np.ndarray
    scale: float
    bits: np.ndarray
    errors: np.ndarray  # in squared code values
    rebuilds_z: bool = False

    def costs(self, rd_lambda: float) -> np.ndarray:
        """In bits, where one bit is worth `rd_lambda` of squared error."""
        return self.bits + _INDEX_BITS * (self.bits > 0) + self.errors / rd_lambda


class Coder:
    """The images are of the group's kind. `rms` is roughly the error that each will have, in samples."""

    def __init__(self, group: Group, images: Images, style: Style, rms: np.ndarray) -> None:
        device, strip = group.device, images.strip
        self._group, self._images, self._style, self._tiles = group, images, style, strip.squares(TILE)
        counts = TILE_BLOCKS * self._tiles
        self._image, self._firsts = np.repeat(np.arange(len(strip)), counts), counts.cumsum() - counts
        self._slope = tuning.SLOPE if style.is_shaped else 0
        self._input = strip.arguments(device, counts) | {
            "settings": device.upload(self._settings(), np.int32),
            "source": strip.samples,
            "protect": images.protect,
            "ignored": images.ignored,
        }
        self._reads = None if images.reads is None else device.upload(images.reads, np.uint8)
        facts = self._survey(rms)

        number = np.arange(len(self._image)) - self._firsts[self._image]
        self._is_live = self._lie_inside() if group.alpha else facts[:, _CARED] > 0
        self._importance = np.ones(len(number)) if images.importance is None else images.importance
        self._offsets = number * GOLDEN_RATIO % 1 + self._shaping(facts, rms)
        self._caps = self._largest_scales(facts)
        self.favour(self._importance)
        live = self._per_image(self._is_live)
        share = np.maximum(tuning.SAMPLE_SHARE, tuning.LEAST_SAMPLE / np.maximum(live, 1))
        self._is_sampled = self._is_live & (number * math.sqrt(2) % 1 < share[self._image])
        self._per_sampled = live / np.maximum(self._per_image(self._is_sampled), 1)

        is_grey = group.colours == 1 or (not group.coloured and images.predicted is None)
        edges = np.add.reduceat(facts[:, _EDGES:], self._firsts, dtype=np.float64)
        self._axes = Axes(edges, group.colours, 1 if is_grey else 3 - style.rebuilds_z)
        channel_bits = BLOCK**2 * (group.depth + _SLOT_BITS_OVER_DEPTH) + _SLOT_HEAD_BITS
        slot_words = padded(group.channels * channel_bits // 32, _LINE_WORDS)
        self._slots = device.empty(slot_words * len(number), np.uint32)
        self._constants = {
            "axes": device.upload(self._axes.for_coder()),
            "tables": device.upload(kernel_tables()),
            "codewords": device.upload(codewords()),
            "analysis": device.upload(analysis()),
        }
        self._predicted, self._image_scales = images.predicted, np.zeros(len(strip))
        self._aims: Buffer | None = None
        self._scales = np.full(len(number), _NOT_CODED, np.int32)
        self._bits, self._errors = np.zeros(len(number), np.int32), np.zeros(len(number))

    @property
    def _max_error(self) -> int:
        return next(limit for limit in (self._group.max_error, self._style.bound, NO_LIMIT) if limit is not None)

    def _settings(self) -> list[int]:
        """As in input.h."""
        group, style, preset = self._group, self._style, self._style.preset
        keeps_hidden = group.max_error is not None or group.tolerance is not None or not style.drops_hidden
        coverage_rule = _EXACT_COVERAGE if group.coverage else _NO_COVERAGE
        kind = [self._images.strip.channels, group.colours, group.alpha, coverage_rule]
        rules = [keeps_hidden, self._max_error, style.rebuilds_z, self._slope]
        return [*kind, *rules, preset.tiers, preset.codes_each_tier, preset.codes_each_scan, preset.tries_samples]

    def _survey(self, rms: np.ndarray) -> np.ndarray:
        """Also makes the bases."""
        group, device, strip, reads = self._group, self._group.device, self._images.strip, self._images.reads
        program = device.program("methods/compact/survey", DEPTH=group.depth, LANES=1)
        facts, calm = device.empty((len(self._image), _BLOCK_FACTS), np.float32), tuning.CALM * np.maximum(rms, 0.1)
        program.survey_blocks(
            facts.shape[0], **self._input, calm=device.upload(calm, np.float32), facts=facts, cost=6000
        )
        texels = strip.squares(BASE_SIDE)
        self._base_starts, self._bases = device.upload(texels.cumsum() - texels, np.int64), None
        self._base_words = [np.zeros(0, np.uint32)] * len(strip)
        found = device.download(facts)
        needs_base = self._per_image(found[:, _CARED] * (1 if reads is None else ~reads)) > 0
        if needs_base.any() and not self._style.is_exact:
            self._bases = device.empty((int(texels.sum()), group.channels), group.dtype)
            program.make_base(
                self._bases.shape[0],
                strip=self._input["strip"],
                texel_strip=device.upload(strip.table(texels)),
                images=len(strip),
                settings=self._input["settings"],
                facts=facts,
                reads=self._reads,
                sharpening=tuning.BASE_SHARPENING,
                bases=self._bases,
                cost=1500,
            )
            # One that is all 0 need not be stored, and so it is where nothing needs it.
            bases = np.split(device.download(self._bases), texels.cumsum()[:-1])
            self._base_words = [as_words(base if base.any() else base[:0]) for base in bases]
        return found

    def _lie_inside(self) -> np.ndarray:
        """Whether each block has any pixel of its image."""
        grids = (np.ones(grid_of(width, height, BLOCK), bool) for width, height in self._images.strip.sizes.tolist())
        return np.concatenate([in_tile_order(grid) for grid in grids])

    def _shaping(self, facts: np.ndarray, rms: np.ndarray) -> np.ndarray | float:
        """Each block's offset in scales, of which an octave has four: coarser if it is busier than its image's mean."""
        if not self._style.is_shaped:
            return 0.0
        is_cared, octaves = facts[:, _CARED] > 0, facts[:, _ACTIVITY] / math.log(2)
        usual = self._per_image(octaves) / np.maximum(self._per_image(is_cared), 1)
        most = tuning.LEAST_POWER if self._style.is_page else tuning.MOST_POWER
        powers = (tuning.POWER_BY_RMS * rms / 2 ** (self._group.depth - 8)).clip(tuning.LEAST_POWER, most)
        return 4 * powers[self._image] * is_cared * (octaves - usual[self._image])

    def _per_image(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._firsts, dtype=np.float64)

    def _largest_scales(self, facts: np.ndarray) -> np.ndarray:
        """Each block's. Beyond it, corrections would cost more than they save, or a smooth area get facets."""
        group, limit = self._group, min(self._max_error, 1 << self._group.depth)
        steps = np.full(len(facts), tuning.STEP_BY_MAX_ERROR * limit)
        if group.max_error is None and self._style.is_shaped and self._style.bound is not None:
            limit_in_code_values = limit / 2 ** (group.depth - 8)
            smooth_share = tuning.SMOOTH_STEP * max(limit_in_code_values / tuning.SMOOTH_BOUND, 1)
            by_activity = tuning.STEP_BY_ACTIVITY * np.exp(facts[:, _ACTIVITY])
            steps = by_activity.clip(smooth_share * limit, steps)
        if group.tolerance is not None:
            steps = np.minimum(steps, tuning.STEP_BY_TOLERANCE * group.tolerance)
        return np.rint(scale_of(steps)).clip(EXACT_SCALE, LARGEST_SCALE)

    @property
    def scale_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Each image's finest scale, at which it is exact, and its coarsest, beyond which no block changes."""
        offsets = self._offsets * self._is_live
        finest = EXACT_SCALE - np.maximum.reduceat(offsets, self._firsts)
        coarsest = np.maximum.reduceat(self._caps - offsets, self._firsts) + 0.01
        return finest, finest if self._style.is_exact else coarsest

    def favour(self, importance: np.ndarray) -> None:
        """Makes blocks as much finer as if their errors counted so many times."""
        self._offsets = self._offsets - 2 * np.log2(np.maximum(importance, 1e-6))

    def aim_at(self, samples: Buffer | None) -> None:
        """From now on, transforms try to draw these and not the source, by which errors and guards still go."""
        self._aims = samples
        self._scales[:] = _NOT_CODED

    def predict(self, samples: Buffer, reads: np.ndarray) -> None:
        """From now on the blocks that `reads` marks have entries, which draw these samples. The base stays."""
        device = self._group.device
        self._scales[reads | (device.download(self._reads) > 0 if self._reads else False)] = _NOT_CODED
        self._predicted, self._reads = samples, device.upload(reads, np.uint8)

    def has_coded(self, scales: np.ndarray) -> bool:
        """Whether these were the last."""
        return np.array_equal(scales, self._image_scales)

    def _code(self, scales: np.ndarray, among: np.ndarray) -> None:
        wanted = np.floor(scales[self._image] + self._offsets).clip(EXACT_SCALE, self._caps).astype(np.int32)
        self._image_scales = scales
        listed = np.flatnonzero(among & (wanted != self._scales))
        if not len(listed):
            return
        group, device, preset = self._group, self._group.device, self._style.preset
        program = device.program("methods/compact/blocks", DEPTH=group.depth, LANES=device.block_lanes)
        results = {"bits": device.empty(len(listed), np.int32), "errors": device.empty(len(listed), np.float32)}
        which = {"listed": device.upload(listed, np.int32), "scales": device.upload(wanted[listed])}

        def code(start: int, stop: int) -> None:
            in_scratch = padded(stop - start, _WARP) if device.lanes == 1 else 0
            program.code_blocks(
                stop - start,
                **self._input,
                **self._constants,
                **which,
                **results,
                reads=self._reads,
                predicted=self._predicted,
                aims=self._aims,
                bases=self._bases,
                base_starts=self._base_starts,
                rd_lambda=tuning.LAMBDA,
                tolerance=-1.0 if group.tolerance is None else group.tolerance,
                first=start,
                scratch_ints=device.empty(in_scratch * _WORK_INTS, np.int32) if in_scratch else None,
                scratch_floats=device.empty(in_scratch * _WORK_FLOATS, np.float32) if in_scratch else None,
                slots=self._slots,
                blocks=len(self._image),
                cost=_BLOCK_COST * (1 + 2 * preset.codes_each_tier + 6 * preset.codes_each_scan),
            )

        scratch_bytes = 4 * (_WORK_INTS + _WORK_FLOATS) if device.lanes == 1 else 0
        device.in_pieces(len(listed), scratch_bytes, code)
        self._scales[listed] = wanted[listed]
        self._bits[listed], self._errors[listed] = map(device.download, results.values())

    def errors_at(self, scales: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """Codes each image at its scale, or only some blocks of it, and gives its squared error in samples."""
        self._code(scales, self._is_live & among)
        return self._per_image(self._errors * self._importance)

    def errors_of_sample(self, scales: np.ndarray) -> np.ndarray:
        """An estimate of `errors_at`."""
        self._code(scales, self._is_sampled)
        return self._per_image(self._errors * self._importance * self._is_sampled) * self._per_sampled

    def _records(self) -> Records:
        return Records(self._tiles, self._bits, self._scales.clip(0))

    @property
    def memory_bytes(self) -> int:
        """Of the bases and the residuals, as they were last coded."""
        return 4 * int(self._records().sizes.sum() + sum(map(len, self._base_words)))

    def coded(self) -> list[CodedImage]:
        residuals = self._records().written(self._group.device, self._slots, self._axes.as_words(self._slope))
        found, errors = [], self._errors / 4 ** (self._group.depth - 8)
        for index, (first, size) in enumerate(zip(self._firsts.tolist(), self._images.strip.sizes.tolist())):
            own = slice(first, first + TILE_BLOCKS * self._tiles[index])
            grids = in_reading_order(self._bits[own].copy(), *size), in_reading_order(errors[own], *size)
            found.append(
                CodedImage(self._base_words[index], residuals[index], float(self._image_scales[index]), *grids)
            )
        return found
