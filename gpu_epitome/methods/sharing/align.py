"""Aligns the blocks of some views with one reference, from coarse to fine (align.c, entries.c).

At each octave a block tries the affines of its parents and of the matched features within it, moves each by KLT, and
keeps the best. Then it tries its neighbours'. So one right seed is enough for all of a surface, and at the edge of a
nearer thing each block ends on the side that most of it shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...device import Buffer
from ...factoring.compact import CELL, SHARED_MATRIX
from ...factoring.layout import FIELDS, TEXEL, Field, Layout, all_fields
from . import tuning
from .features import Seeds
from .views import AFFINE_TERMS, BLOCK, ViewBlocks, ViewGrid, Views, entries_program, grey_scale, identities

PIVOT = 1 << 15  # mid-grey, about which a gain turns
ALPHA_FIELDS = {"gain3": Field(base=TEXEL), "offset3": Field(base=PIVOT)}
CROSS = (0, 1), (1, 0), (0, -1), (-1, 0)
_STEP_COST = 160  # instructions for a pixel
_RIGID = 1e20  # a stiffness at which a matrix does not move


def _unrounded() -> np.ndarray:
    """The table of fields that are so wide that they hardly round."""
    fields = dict.fromkeys(("x", "y"), Field(24, -(1 << 16), 2))
    fields |= dict.fromkeys(("xx", "xy", "yx", "yy"), Field(14, -SHARED_MATRIX))
    fields |= {"gain0": Field(10), "gain1": Field(9, -TEXEL), "gain2": Field(9, -TEXEL)}
    fields |= dict.fromkeys(("offset0", "offset1", "offset2"), Field(18, -(1 << 17)))
    return Layout(BLOCK, 8, (all_fields(fields | ALPHA_FIELDS),)).table[0]


_UNROUNDED = _unrounded()


@dataclass(frozen=True)
class Fitted:
    """Blocks with their entries. Costs are bits: those of the residual, and the error that is left, over lambda."""

    affines: np.ndarray  # as the fields hold them
    entries: np.ndarray  # int[FIELDS][block]
    cost: np.ndarray
    slope: np.ndarray  # the bits that one more unit of squared error would cost
    detail: np.ndarray  # the squared error that a shift of one texel brings
    contrast: np.ndarray  # and that a change of 1 in the gain does
    entries_on_device: Buffer
    cells: Buffer | None  # see fit_blocks


class Aligner:
    """With the one image of `reference`. `water_level` is the usual one."""

    def __init__(self, reference: Views, water_level: float, page_noise: float) -> None:
        self.reference, self._water_level, self._page_noise = reference, water_level, page_noise
        group = reference.group
        self._device, self._grey_level = group.device, water_level * grey_scale(group)[1] ** 2 / group.channels

    def best_of(
        self, blocks: ViewBlocks, pool: np.ndarray, sources: Sequence[np.ndarray], steps: int, is_rigid: bool = False
    ) -> np.ndarray:
        """Each block's best affine, starting from those of the pool that each of `sources` names."""
        device, slots, stride = self._device, len(sources), blocks.stride
        program, place = device.program("methods/sharing/align"), self.reference.place(0, blocks.octave)
        pitch = tuning.PITCHES[blocks.side] * (1 if steps else 2)
        trials = device.empty((slots, AFFINE_TERMS + 1, stride), np.float32)
        program.descend(
            slots * stride // device.lanes,
            quads=blocks.views.quads,
            **blocks.arguments,
            octave=blocks.octave,
            reference_quads=place.pop("quads"),
            **place,
            pool=device.upload(pool, np.float32),
            pool_stride=pool.shape[1],
            sources=blocks.upload(np.array(sources), np.int32),
            steps=steps,
            pitch=pitch,
            gain_stiffness=tuning.GAIN_STIFFNESS * self._grey_level,
            shift_stiffness=tuning.SHIFT_STIFFNESS * self._grey_level,
            matrix_stiffness=_RIGID if is_rigid else tuning.MATRIX_STIFFNESS * self._grey_level,
            trials=trials,
            cost=(steps + 1) * _STEP_COST * blocks.side**2 / pitch,
        )
        affines, margin = device.empty((AFFINE_TERMS, stride), np.float32), tuning.MARGIN * self._grey_level
        program.keep_best_trial(stride, trials=trials, stride=stride, slots=slots, margin=margin, affines=affines)
        return blocks.download(affines)

    def from_best(self, blocks: ViewBlocks, pool: np.ndarray, sources: Sequence[np.ndarray], steps: int) -> np.ndarray:
        """Far quicker: only the one that fits best as it is gets moved."""
        return self.moved(blocks, self.best_of(blocks, pool, sources, 0), steps)

    def moved(self, blocks: ViewBlocks, affines: np.ndarray, steps: int, is_rigid: bool = False) -> np.ndarray:
        return self.best_of(blocks, affines, [np.arange(blocks.count)], steps, is_rigid)

    def spread(self, blocks: ViewGrid, affines: np.ndarray, reach: int = 1, steps: int = 1) -> np.ndarray:
        """Each block tries the affines of the four that are this far from it."""
        sources = [blocks.beside(reach * down, reach * across) for down, across in ((0, 0), *CROSS)]
        return self.from_best(blocks.everything, affines, sources, steps)

    def align(self, views: Views, seeds: Seeds, coarsest: int) -> tuple[ViewGrid, np.ndarray]:
        """The blocks of octave 0, and their affines."""
        larger, affines = None, identities(1)
        for octave in range(coarsest, -1, -1):
            blocks, is_rough = ViewGrid(views, BLOCK, octave), octave > 0 or not larger
            first_steps, later_steps = tuning.COARSE_STEPS if octave else tuning.FINE_STEPS
            sources = blocks.parents_in(larger) if larger else [np.zeros(blocks.count, int)]
            if is_rough:
                count = tuning.LATER_SEEDS if larger else tuning.FIRST_SEEDS
                sources += _seeds_within(blocks, seeds, count, affines.shape[1], sources[0])
            # A seed may be a few texels off. Where there are few blocks, each is moved before it is judged.
            seek = self.from_best if larger and octave < tuning.THOROUGH_OCTAVE else self.best_of
            affines = seek(blocks.everything, np.hstack([affines, seeds.affines]), sources, first_steps)
            for reach in tuning.REACHES if is_rough else (1,):
                affines = self.spread(blocks, affines, reach, later_steps)
            larger = blocks
        return blocks, affines

    def fit(
        self,
        blocks: ViewBlocks,
        affines: np.ndarray,
        water_levels: np.ndarray | None = None,
        fields: np.ndarray = _UNROUNDED,
        with_cells: bool = False,
        is_cubic: bool = False,
    ) -> Fitted:
        """`water_levels` are each image's, and `fields` one tier of a layout's table. A linear read is the quicker."""
        device, stride = self._device, blocks.stride
        snapped, entries = blocks.upload(affines, np.float32), device.empty((len(FIELDS), stride), np.int32)
        facts = device.empty((4, stride), np.float32)
        cells = device.empty(((blocks.side // CELL) ** 2, 3, stride), np.float32) if with_cells else None
        if water_levels is None:
            water_levels = np.full(blocks.views.count, self._water_level)
        entries_program(blocks.views.group).fit_blocks(
            stride // device.lanes,
            samples=blocks.views.samples,
            **blocks.arguments,
            **self.reference.as_page(),
            is_cubic=is_cubic,
            fields=device.upload(fields),
            water_levels=device.upload(water_levels, np.float32),
            rate_slope=tuning.RATE_SLOPE,
            coefficient_bits=tuning.COEFFICIENT_BITS,
            page_noise=self._page_noise,
            share_alone=tuning.SHARE_ALONE,
            gain_stiffness=tuning.GAIN_STIFFNESS / blocks.views.group.colours,
            affines=snapped,
            entries=entries,
            facts=facts,
            cells=cells,
            cost=(2 + 2 * is_cubic) * _STEP_COST * blocks.side**2,
        )
        cost, slope, detail, contrast = blocks.download(facts)
        found = blocks.download(snapped), blocks.download(entries)
        return Fitted(*found, cost, slope, detail, contrast, entries, cells)


def _seeds_within(blocks: ViewGrid, seeds: Seeds, count: int, first: int, otherwise: np.ndarray) -> list[np.ndarray]:
    """Each block's best seeds, by their index from `first` on."""
    column, row = (seeds.places // (blocks.side << blocks.octave)).astype(int).T
    owners = blocks.at(seeds.image, row, column)
    order = np.argsort(owners, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    sources = np.tile(otherwise, (count, 1))
    sources[ranks[ranks < count], owners[order][ranks < count]] = first + order[ranks < count]
    return list(sources)


def coarsest_octave(size: Sequence[int]) -> int:
    return ((max(size) - 1) // tuning.COARSEST_SIDE).bit_length()
