"""Images that share no large page: each by itself, or all with one small page and one set of tables.

Together they save only those fixed bytes, and lose by what suits none of them well. So large images are factored apart,
and together too only where the fixed bytes turn out to matter.
"""

from ...factoring.compact import TABLE_WORDS
from ...options import Options
from ...progress import Report, part_of, silent
from ...search.group import Group
from ..compact import better, factor_compact
from ..result import Built
from . import tuning


def _fixed_bytes(built: Built) -> int:
    tables = {start for compact in built.compact if compact for start in compact.tables}
    return sum(atlas.page_bytes for atlas in built.atlases) + 4 * TABLE_WORDS * len(tables)


def factor_apart(options: Options, group: Group, budget: float | None, report: Report) -> Built | None:
    large = [[n] for n, member in enumerate(group.members) if member.area >= tuning.LEAST_AREA_APART]
    small = [n for n, member in enumerate(group.members) if member.area < tuning.LEAST_AREA_APART]
    sets = [*large, small] if small else large
    # A budget is spent best at one price, and only one result may grow an old epitome's pages.
    if len(sets) == 1 or budget is not None or group.base:
        return factor_compact([group], [options], budget, report)
    parts = []
    for done, indices in enumerate(sets):
        if not (built := factor_compact([group.subset(indices)], [options], None, part_of(report, done, len(sets)))):
            return factor_compact([group], [options], None, silent)
        parts.append((indices, built))
    apart = Built.joined(parts)
    if sum(_fixed_bytes(built) for _, built in parts) < tuning.FIXED_SHARE * apart.memory_bytes:
        return apart
    return better([group], None, [apart, factor_compact([group], [options], None, silent)])
