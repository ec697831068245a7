"""Which of a batch's outputs are still good."""

import hashlib
from dataclasses import replace

from ..basics.files import digest_of
from ..codecs import epz
from ..codecs.pipeline import codec_params
from ..factoring import epi
from ..methods.method import method_params
from ..options import Options
from .folder import Folder
from .index import Entry
from .work import Recipe


def options_digest(recipe: Recipe) -> str:
    """Of all that decides an output, besides its inputs: the settings as they take effect, and the format's version.

    Defaults count, since a release may change them. What is switched off does not, so a new option redoes nothing.
    """
    options = recipe.options
    if isinstance(options, Options):
        params, version = method_params(options), epi.NEWEST_VERSION
    else:
        params, version = codec_params(options), epz.NEWEST_VERSION
    settings = vars(options) | {"params": tuple(sorted((name, str(knob)) for name, knob in params.items()))}
    settings |= {"strip": recipe.strip, "version": version}
    settings |= {name: digest_of(path) for name in ("protect", "epitome") if (path := getattr(recipe, name))}
    in_effect = [(name, value) for name, value in settings.items() if value not in (None, ()) and value is not False]
    return hashlib.sha256(repr(sorted(in_effect)).encode()).hexdigest()[:16]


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
    before = {source.identity: source for source in present}
    fresh = {
        source.identity: replace(source, exact=before[source.identity].exact, frames=before[source.identity].frames)
        for source in wanted.inputs
    }
    folder.keep(replace(old, inputs=[fresh.get(source.identity, source) for source in old.held]), absent)
    return True
