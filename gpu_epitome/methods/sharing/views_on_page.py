"""The last step for views of a page that is settled: their entries, and then their residuals."""

from dataclasses import replace

from ...basics.progress import Report
from ...device import Buffer
from ...factoring.compact import SharedPage
from ...factoring.decode import shared_texels
from ...factoring.model import Atlas, ImageInfo, Placed
from ...options import Options
from ...search.group import Group
from ..aim import within_budget
from ..compact.residuals import Target, code_residuals, style_of, with_residuals
from ..result import Built
from .readers import Readers, predictions_of


def _texels(group: Group, under: Atlas, shared: SharedPage | None) -> Buffer:
    if shared:
        reader = Placed(ImageInfo("", 1, 1, group.channels, group.depth), 0, 0)
        return group.device.upload(shared_texels(group.device, replace(under, shared=shared), reader))
    if under.page_colours < group.colours:  # a texture format holds grey once
        return group.device.upload(under.pages[0][..., [0, 0, 0, *[1] * group.alpha]])
    return group.device.upload(under.pages[0])


def read_page(
    group: Group,
    readers: Readers,
    under: Atlas,
    shared: SharedPage | None,
    options: Options,
    budget: float | None,
    report: Report,
) -> Built | None:
    """The one page of an atlas, or a page that is `shared` there. The budget is for that atlas too."""
    group = group.subset(readers.indices)
    if not (layout := readers.fit(_texels(group, under, shared), is_cubic=bool(shared))):
        return None
    built, reads = readers.mapped(layout, under, shared)
    predictions = predictions_of(group, built, reads)
    style = replace(style_of(group, options), is_shaped=False)  # the page carries the grain, and is shaped already

    def build(aim: float | None) -> Built:
        target = Target.of(group, options, aim and aim - built.memory_bytes)
        return with_residuals(built, code_residuals(group, style, target, predictions, report))

    return build(None) if budget is None else within_budget(build, budget)
