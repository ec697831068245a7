"""The images that read one shared page: their blocks, the page's refit to them, and at last their entries.

While the page still changes, every node of their tiles is aligned with it and costed with unrounded fields, and the
chosen blocks pull on its texels. Once it is coded, a sample of those blocks sets the entries' layout. The nodes are
then rounded to that and chosen again, and a residual mends what the entries leave.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...basics.progress import Report
from ...device import Buffer
from ...factoring.compact import CELL, Compact, SharedPage, grid_of
from ...factoring.decode import shared_texels
from ...factoring.layout import Layout
from ...factoring.model import Atlas, ImageInfo, Placed
from ...options import Options
from ...search.group import Group
from ...search.records import joined
from ..aim import within_budget
from ..compact.residuals import Prediction, Target, code_residuals, style_of, with_residuals
from ..result import Built
from . import tuning
from .align import Aligner
from .balance import Cells, cell_facts
from .fields import Sample, layout_for, with_matrices_of
from .page import Refit
from .quadtree import ALIGNED, TIERS, Forest, map_after
from .views import BLOCK, ViewBlocks, ViewGrid, Views, strips

_USUAL_ENTRY_BITS = 64  # before the layout is known
_UNUSED_TIER = 1e-3  # the blocks that a tier with none counts for

# For some nodes of one tier and their affines: whether each may have such an entry.
MayRead = Callable[[ViewGrid, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Sharing:
    """Some of a group's members, on one shared page."""

    indices: list[int]
    built: Built
    keys: int  # the views from which the page was cut; none if it was there already


class Readers:
    """`grids` has the aligned affines of each, and `alone` its blocks' costs as holes, by its index in the group."""

    def __init__(
        self,
        group: Group,
        grids: Mapping[int, np.ndarray],
        alone: Sequence[np.ndarray],
        water_level: float,
        preset: tuning.SharingPreset,
        may_read: MayRead | None = None,
    ) -> None:
        self._group, self._preset, self._may_read = group, preset, may_read
        self._water_level, self.indices = water_level, list(grids)
        self.forests = [Forest(group, strip, grids) for strip in strips(group.members, self.indices)]
        self._alone = alone
        self._water_levels = np.full(len(group.members), water_level)

    def set_water_levels(self, water_levels: np.ndarray) -> None:
        """An image that meets its target with ease pulls less on the page, and spends less on entries."""
        usual, reach = self._water_level, tuning.WATER_LEVEL_RANGE
        self._water_levels[self.indices] = water_levels.clip(usual / reach, usual * reach)

    def _allowed(self, blocks: ViewGrid, which: np.ndarray, affines: np.ndarray, costs: np.ndarray) -> np.ndarray:
        if self._preset.block not in (None, blocks.side):
            return np.full_like(costs, np.inf)
        return np.where(self._may_read(blocks, which, affines), costs, np.inf) if self._may_read else costs

    def _search(self, forest: Forest, tiers: Sequence[ViewGrid], aligner: Aligner, is_cubic: bool) -> None:
        """Chooses its blocks before their layout is known."""
        forest.search(tiers, aligner)
        forest.costs = []
        for blocks, affines in zip(tiers, forest.affines):
            fitted = aligner.fit(blocks.everything, affines, self._water_levels[forest.indices], is_cubic=is_cubic)
            forest.costs.append(self._allowed(blocks, blocks.everything.which, affines, fitted.cost))
        forest.alone = tiers[ALIGNED].joined([self._alone[n] for n in forest.indices]) * tiers[ALIGNED].is_inside
        forest.choose(tiers, _USUAL_ENTRY_BITS * tuning.ENTRY_SURCHARGE)

    def _pull(self, forest: Forest, tiers: Sequence[ViewGrid], aligner: Aligner, refit: Refit) -> list[Cells]:
        """Its blocks pull on the page. Gives each image's cells."""
        water_levels, facts, images = self._water_levels[forest.indices], [], []
        for tier, listed in forest.blocks(tiers):
            affines = forest.affines[tier][:, listed.which]
            found = aligner.fit(listed, affines, water_levels, with_cells=True, is_cubic=True)
            refit.pull(listed, found, water_levels)
            facts.append(cell_facts(listed, found).reshape(3, -1))
            images.append(np.repeat(tiers[tier].image[listed.which], (listed.side // CELL) ** 2))
        holes = np.flatnonzero(~forest.reads(tiers) & tiers[ALIGNED].is_inside)
        if len(holes):  # their error is all their energy, and none of the page's reaches them
            listed = ViewBlocks(tiers[ALIGNED], holes)
            found = aligner.fit(listed, forest.affines[ALIGNED][:, holes], water_levels, with_cells=True)
            _, energies, _ = cell_facts(listed, found).reshape(3, -1)
            facts.append(np.stack([energies, energies, np.zeros_like(energies)]))
            images.append(np.repeat(tiers[ALIGNED].image[holes], (BLOCK // CELL) ** 2))
        owners = np.concatenate(images)
        by_image = np.hstack(facts)[:, np.argsort(owners, kind="stable")]
        return list(map(Cells.of, np.split(by_image, np.bincount(owners).cumsum()[:-1], axis=1)))

    def refit(self, page: Buffer, searches: bool, step: float, damping: float) -> tuple[list[Cells], np.ndarray, float]:
        """Gives the readers' cells and how much each of the page's is read, before the step; and the map's bits."""
        aligner = Aligner(Views(self._group, [page]), self._water_level, tuning.PAGE_NOISE)
        refit, cells = Refit(page, aligner, self._water_levels[self.indices]), list[Cells]()
        for forest in self.forests:
            tiers = forest.tiers()
            if searches:
                self._search(forest, tiers, aligner, self._preset.is_thorough)
            cells += self._pull(forest, tiers, aligner, refit)
        return cells, refit.move(step, damping), self._entries * _USUAL_ENTRY_BITS

    @property
    def _entries(self) -> int:
        return sum(len(which) for forest in self.forests for which in forest.chosen)

    def _layout(self, aligner: Aligner, is_cubic: bool) -> Layout | None:
        """None if no block gains by an entry."""
        samples: list[list[Sample]] = [[] for _ in range(TIERS)]
        most = 1 + tuning.LAYOUT_BLOCKS // len(self.forests)
        for forest in self.forests:
            tiers, water_levels = forest.tiers(), self._water_levels[forest.indices]
            if self._preset.is_thorough or not forest.affines:
                self._search(forest, tiers, aligner, is_cubic)
            for tier, which in enumerate(forest.chosen):
                # A tier that is not used may be once the entries are rounded, so it gets fields all the same.
                some = ViewBlocks(tiers[tier], which[:: 1 + len(which) // most] if len(which) else np.arange(1))
                fitted = aligner.fit(some, forest.affines[tier][:, some.which], water_levels, is_cubic=is_cubic)
                times = max(len(which), _UNUSED_TIER) / some.count
                samples[tier].append(Sample.of(fitted, some.side, self._group.colours, times))
        if not self._entries:
            return None
        width, height = aligner.reference.sizes[0, 0].tolist()
        return layout_for([joined(own, axis=-1) for own in samples], (width, height))

    def _round(self, forest: Forest, aligner: Aligner, layout: Layout, is_cubic: bool) -> None:
        """Gives its nodes the entries that the layout can hold, and chooses among them again."""
        tiers, water_levels = forest.tiers(), self._water_levels[forest.indices]
        for tier, (blocks, fields) in enumerate(zip(tiers, layout.table)):
            which = np.flatnonzero(forest.costs[tier] < np.inf) if self._preset.is_thorough else forest.chosen[tier]
            forest.costs[tier] = np.full(blocks.count, np.inf)
            if not len(which):
                continue
            # The position makes up for what rounding does to the matrix.
            listed = ViewBlocks(blocks, which)
            rounded = with_matrices_of(layout.tiers[tier], forest.affines[tier][:, which], blocks.centres[:, which])
            moved = aligner.moved(listed, rounded, steps=1, is_rigid=True)
            fitted = aligner.fit(listed, moved, water_levels, fields, is_cubic=is_cubic)
            forest.entries[tier][:, which], forest.affines[tier][:, which] = fitted.entries, fitted.affines
            forest.costs[tier][which] = self._allowed(blocks, which, fitted.affines, fitted.cost)
        forest.choose(tiers, layout.entry_bits * tuning.ENTRY_SURCHARGE)

    def fit(self, texels: Buffer, is_cubic: bool) -> Layout | None:
        """Settles the entries for a page as a decoder has it. None if there are none."""
        aligner = Aligner(Views(self._group, [texels]), self._water_level, 0)
        if layout := self._layout(aligner, is_cubic):
            for forest in self.forests:
                self._round(forest, aligner, layout, is_cubic)
        return layout

    def mapped(self, layout: Layout, under: Atlas, shared: SharedPage | None) -> tuple[Built, list[np.ndarray]]:
        """Their entries, after the words of that atlas's map; and for each image, the blocks that have any."""
        parts, reads, group = [], list[np.ndarray](), self._group.subset(self.indices)
        for forest in self.forests:
            tiers = forest.tiers()
            parts.append(forest.leaves(tiers, layout))
            reads += tiers[ALIGNED].by_image(forest.reads(tiers))
        layout = replace(layout, holes=not all(own.all() for own in reads))
        words = map_after(under.map, layout, parts)
        atlas = replace(under, map=words, layout=layout, map_side=group.page_side, shared=shared)
        built = Built.of([atlas], group, {"method": "shared"})
        places = tuple((0, len(under.map) + start) for _, start in built.places)
        grids = (grid_of(*member.size, BLOCK) for member in group.members)
        reads = [own[:rows, :columns] for own, (rows, columns) in zip(reads, grids)]
        return replace(built, places=places, compact=(Compact(),) * len(places)), reads

    def build(
        self, under: Atlas, shared: SharedPage | None, options: Options, budget: float | None, report: Report
    ) -> Built | None:
        """On the one page of an atlas, or on a page that is `shared` there. The budget is for that atlas too."""
        group = self._group.subset(self.indices)
        if not (layout := self.fit(group.device.upload(_texels(group, under, shared)), is_cubic=bool(shared))):
            return None
        built, reads = self.mapped(layout, under, shared)
        predictions = list(map(Prediction, built.decoded([group]), reads))
        style = replace(style_of(group, options), is_shaped=False)  # the page carries the grain, and is shaped already

        def mended(aim: float | None) -> Built:
            target = Target.of(group, options, aim and aim - built.memory_bytes)
            return with_residuals(built, code_residuals(group, style, target, predictions, report))

        return mended(None) if budget is None else within_budget(mended, budget)


def _texels(group: Group, under: Atlas, shared: SharedPage | None) -> np.ndarray:
    """Of the page, in the group's channels."""
    if shared:
        reader = Placed(ImageInfo("", 1, 1, group.channels, group.depth), 0, 0)
        return shared_texels(group.device, replace(under, shared=shared), reader)
    if under.page_colours < group.colours:  # a texture format holds grey once
        return under.pages[0][..., [0, 0, 0, 1] if group.alpha else [0, 0, 0]]
    return under.pages[0]
