"""The images that read one shared page: their blocks, the page's refit to them, and at last their entries and taps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...factoring.compact import BLOCK, Compact, SharedPage, grid_of
from ...factoring.decode import Decoder, shared_texels
from ...factoring.layout import Layout
from ...factoring.model import Atlas, ImageInfo, Placed
from ...options import Options
from ...progress import Report
from ...search.group import Group
from ..aim import within_budget
from ..compact.residuals import Prediction, Target, code_residuals, style_of, with_residuals
from ..result import Built
from . import tuning
from .align import Aligner, Shaded
from .balance import Cells, cell_facts
from .fields import Sample, layout_for
from .page import Page, Refit
from .quadtree import TIERS, Forest, map_after
from .views import Blocks, Views, batches

_USUAL_ENTRY_BITS = 64


@dataclass(frozen=True)
class Sharing:
    """Some of a group's members, on one shared page."""

    indices: list[int]
    built: Built
    gain: float  # that the model expects, over factoring each alone
    keys: int  # the views from which the page was cut; none if it was there already


def _search(forest: Forest, tiers: Sequence[Blocks], aligner: Aligner, knees: np.ndarray) -> list[Shaded]:
    """Chooses its blocks before their layout is known, and gives every node of each tier."""
    forest.search(tiers, aligner)
    shaded = [aligner.shade(own.everything, affines, knees) for own, affines in zip(tiers, forest.affines)]
    forest.choose(tiers, shaded, _USUAL_ENTRY_BITS)
    return shaded


class Readers:
    """`grids` has the aligned affines of each, by its index in the group."""

    def __init__(self, group: Group, grids: Mapping[int, np.ndarray], knee: float) -> None:
        self._group, self._knee, self.indices = group, knee, list(grids)
        self._forests = [Forest(group, batch, grids) for batch in batches(group.members, self.indices)]
        self._knees = np.full(len(group.members), knee)

    def set_knees(self, knees: np.ndarray) -> None:
        """An image that meets its target with ease pulls less on the page, and spends less on entries."""
        self._knees[self.indices] = knees.clip(self._knee / tuning.KNEE_RANGE, self._knee * tuning.KNEE_RANGE)

    def refit(self, page: Page, searches: bool, step: float) -> tuple[list[Cells], np.ndarray, float]:
        """Gives the readers' cells and how much each of the page's is read, before the step; and the map's bits."""
        aligner = Aligner(Views(self._group, [page.pixels]), self._knee, tuning.PAGE_NOISE)
        refit, cells, blocks = Refit(page, aligner, self._knees[self.indices]), list[Cells](), 0
        for forest in self._forests:
            tiers, knees = forest.tiers(), self._knees[forest.indices]
            if searches:
                _search(forest, tiers, aligner, knees)
            facts, images = [], []
            for tier, listed in forest.blocks(tiers):
                which = forest.chosen[tier]
                found = aligner.shade(listed, forest.affines[tier][:, which], knees, with_cells=True)
                refit.pull(listed, found, knees)
                facts.append(cell_facts(listed, found).reshape(3, -1))
                images.append(np.repeat(tiers[tier].image[which], facts[-1].shape[1] // len(which)))
                blocks += len(which)
            all_facts, owners = np.hstack(facts), np.concatenate(images)
            ends = np.bincount(owners).cumsum()[:-1]
            cells += map(Cells.of, np.split(all_facts[:, np.argsort(owners, kind="stable")], ends, axis=1))
        return cells, refit.move(step), blocks * _USUAL_ENTRY_BITS

    def _layout(self, aligner: Aligner) -> Layout:
        samples: list[list[Sample]] = [[] for _ in range(TIERS)]
        most, colours = 1 + tuning.LAYOUT_BLOCKS // len(self._forests), self._group.colours
        for forest in self._forests:
            tiers, knees = forest.tiers(), self._knees[forest.indices]
            shaded = _search(forest, tiers, aligner, knees)
            for tier, which in enumerate(forest.chosen):
                # A tier that is not used may be once the entries are rounded, so it gets fields all the same.
                sample = Sample.of(shaded[tier], which if len(which) else np.arange(1), tiers[tier].side, colours, most)
                samples[tier].append(sample if len(which) else replace(sample, times=sample.times / 1000))
        width, height = aligner.reference.sizes[0, 0].tolist()
        return layout_for(list(map(Sample.joined, samples)), (width, height))

    def _map(self, aligner: Aligner, layout: Layout, before: np.ndarray) -> np.ndarray:
        parts = []
        for forest in self._forests:
            tiers, knees, shaded = forest.tiers(), self._knees[forest.indices], []
            for blocks, affines, fields in zip(tiers, forest.affines, layout.table):
                # The position makes up for what rounding does to the matrix.
                rounded = aligner.shade(blocks.everything, affines, knees, fields).affines
                moved = aligner.best_of(blocks.everything, rounded, [np.arange(blocks.count)], steps=1, is_rigid=True)
                shaded.append(aligner.shade(blocks.everything, moved, knees, fields))
            forest.choose(tiers, shaded, layout.entry_bits * tuning.ENTRY_PRICE)
            parts.append(forest.entries(tiers, shaded, layout))
        return map_after(before, layout, parts)

    def _with_entries(self, under: Atlas, shared: SharedPage | None) -> Built:
        """After the words of that atlas's map."""
        group = self._group.subset(self.indices)
        if shared:
            reader = Placed(ImageInfo("", 1, 1, group.channels, group.depth), 0, 0)
            texels = shared_texels(group.device, replace(under, shared=shared), reader)
        elif under.page_colours < group.colours:  # a texture format holds grey once
            texels = under.pages[0][..., [0, 0, 0, *[1] * group.alpha]]
        else:
            texels = under.pages[0]
        aligner = Aligner(Views(group, [group.device.upload(texels)]), self._knee, 0)
        layout = self._layout(aligner)
        words = self._map(aligner, layout, under.map)
        atlas = replace(under, map=words, layout=layout, map_side=group.page_side, shared=shared)
        built = Built.of([atlas], group, {"method": "shared"})
        places = tuple((0, len(under.map) + start) for _, start in built.places)
        return replace(built, places=places, compact=(Compact(),) * len(places))

    def share_of(self, budget: float | None) -> float | None:
        return budget and budget * self._group.subset(self.indices).area / self._group.area

    def read(
        self, under: Atlas, shared: SharedPage | None, options: Options, budget: float | None, report: Report
    ) -> Built | None:
        """The one page of an atlas, or a page that is `shared` there. The budget is for that atlas too."""
        group, built = self._group.subset(self.indices), self._with_entries(under, shared)
        decoder, predictions = Decoder(group.device, built.atlases[0]), []
        for member, image in zip(group.members, built.placed([group])):
            samples = decoder.on_device(group.device, image, (0, 0, *member.size))
            predictions.append(Prediction(samples, np.ones(grid_of(*member.size, BLOCK), bool)))

        def build(aim: float | None) -> Built:
            target = Target.of(group, options, aim and aim - built.memory_bytes)
            return with_residuals(built, code_residuals(group, style_of(group, options), target, predictions, report))

        return build(None) if budget is None else within_budget(build, budget)
