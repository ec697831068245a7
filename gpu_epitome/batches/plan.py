"""Which of a run's inputs the folder knows, and which of its outputs are still good."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from ..images.meaning import check_patterns
from .absent import settle_absent
from .folder import Folder
from .index import Entry
from .naming import name_the_rest, note_short_names, part_frames_from_files
from .recipe import Recipe
from .sources import Found, identify
from .work import count_frames


def recognise(folder: Folder, found: Found, recipe: Recipe, max_pixels: int, prune: bool) -> set[str]:
    """Name the sources. Gives the identities of the sources that the folder holds and this run lacks."""
    absent = identify(found, folder.sources)
    settle_absent(folder, found, absent, prune)
    name_the_rest(found, folder.sources)
    note_short_names(found)
    part_frames_from_files(found, folder.sources, partial(count_frames, recipe=recipe, max_pixels=max_pixels))
    if recipe.factoring and recipe.factoring.kinds and (sources := [*found.sources, *folder.sources]):
        names = [(one.name + frame, one.path) for one in sources for frame in ("", "-0000")]  # any may have frames
        check_patterns(recipe.factoring, names)
    folder.reindex()
    return {source.identity for source in absent}


def _is_current(wanted: Entry, folder: Folder, absent: set[str]) -> bool:
    """If so, the index learns the inputs' new stamps. An output may also hold sources `absent` from the run."""
    old = folder.entries.get(wanted.output)
    if not old or old.error or old.options != wanted.options:
        return False
    present = [source for source in old.held if source.identity not in absent]
    if [(s.identity, s.name, s.sha256) for s in present] != [(s.identity, s.name, s.sha256) for s in wanted.inputs]:
        return False
    can_shed = old.replaced and len(present) == len(old.held)  # writing it again frees what the replaced images take
    if can_shed or not folder.is_intact(old):
        return False
    before = {source.identity: source for source in present}
    fresh = {
        source.identity: replace(source, exact=before[source.identity].exact, frames=before[source.identity].frames)
        for source in wanted.inputs
    }
    folder.keep(replace(old, inputs=[fresh.get(source.identity, source) for source in old.held]), absent)
    return True


def stale_and_kept(wanted: Iterable[Entry], folder: Folder, absent: set[str]) -> tuple[list[Entry], list[Entry]]:
    stale, kept = [], []
    for entry in wanted:
        if _is_current(entry, folder, absent):
            kept.append(folder.entries[entry.output])
        else:
            stale.append(entry)
    return stale, kept
