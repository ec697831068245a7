"""Which of a batch's outputs are still good."""

import hashlib
from dataclasses import MISSING, fields, replace
from typing import Any

from ..files import digest_of
from .folder import Folder
from .index import Entry
from .work import Recipe

# Release 0.1.0 hashed these even at their defaults. Any other option counts only when it is given, so that adding one
# leaves every stored digest true.
_ALWAYS_HASHED = ("method", "effort", "alpha", "kind", "texture", "wrap", "filter")


def _given(options: Any) -> list[tuple[str, Any]]:
    given = []
    for member in fields(options):
        value = getattr(options, member.name)
        default = member.default if member.default_factory is MISSING else member.default_factory()
        if member.name == "params":
            value, default = sorted((key, str(knob)) for key, knob in value.items()), []
        is_default = value == default or (value is None and not default)
        if member.name in _ALWAYS_HASHED or not is_default:
            given.append((member.name, value))
    return sorted(given)


def options_digest(recipe: Recipe) -> str:
    """Of all that decides an output, besides its inputs."""
    files = [path and digest_of(path) for path in (recipe.protect, recipe.epitome)]
    return hashlib.sha256(repr([_given(recipe.options), recipe.strip, files]).encode()).hexdigest()[:16]


def is_current(wanted: Entry, folder: Folder, absent: set[str]) -> bool:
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
    fresh = {source.identity: source for source in wanted.inputs}
    folder.keep(replace(old, inputs=[fresh.get(source.identity, source) for source in old.held]))
    return True
