"""A batch's folder as a training set: the images that its inputs had when they were last run, and no others."""

import os
import posixpath
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..batches.index import INDEX, Entry, Index, SourceFile, replay
from ..batches.places import digest_of_name, root_digest
from ..errors import InputError
from ..images.names import frame_names, in_order
from ..render.export import MANIFEST
from .choice import Choice, Survey

_TRAINING = re.compile(r"train(ing)?(?![a-z])", re.IGNORECASE)  # how such a folder's name begins, as in train2017


def batch_of(source: object) -> tuple[Path, str] | None:
    """For a batch's folder or one below it: the batch's, and how the names of the images in that one begin."""
    if not isinstance(source, str | os.PathLike) or not os.path.isdir(source):
        return None
    if os.path.isfile(os.path.join(source, INDEX)):
        return Path(source), ""
    folder = Path(os.path.realpath(source))
    above = (parent for parent in folder.parents if os.path.isfile(parent / INDEX))
    if os.path.exists(folder / MANIFEST) or not (batch := next(above, None)):
        return None
    return batch, folder.relative_to(batch).as_posix() + "/"


@dataclass
class BatchSet:
    survey: Survey = field(default_factory=Survey)
    files: dict[str, set[str]] = field(default_factory=dict)  # the images to take from each, by their names there
    labels: dict[str, int] = field(default_factory=dict)  # by name in the collection, where an archive gave one
    least_bytes: int = 0


def _check_gaps(folder: Path, gaps: list[Entry], prefix: str, choice: Choice, survey: Survey) -> None:
    waiting = [gap for gap in gaps if gap.waiting]
    failed = [gap for gap in gaps if not gap.waiting]
    if waiting and not choice.partial:
        raise InputError(
            f"{folder}: its batch is unfinished: {len(waiting):,} input(s), such as {waiting[0].inputs[0].name}, lack "
            "their outputs; run it again, or open what there is with partial=True"
        )
    if waiting:
        survey.warnings.append(f"{folder} lacks the outputs of {len(waiting):,} input(s) that no run has come to")
    if failed:
        survey.warnings.append(f"{folder} lacks {len(failed):,} input(s) that failed: {failed[0].error}")
    for gap in gaps:  # so that a class keeps its number while its files fail
        survey.note_class(gap.inputs[0].name.removeprefix(prefix))


def _images(entry: Entry, names_in: Callable[[str], Iterable[str]]) -> Iterable[tuple[str, str, SourceFile]]:
    """Each one's name, file and source."""
    if not all(source.frames for source in entry.held):  # an old index does not count them
        found = ((name, entry.source_of(name)) for name in names_in(entry.output))
        return [(name, entry.output, source) for name, source in found if source]
    images = [(name, source) for source in entry.held for name in frame_names(source.name, source.frames)]
    in_parts = [part.output for part in entry.parts for _ in range(part.images)]
    files = [entry.output] * (len(images) - len(in_parts)) + in_parts
    return [(name, file, source) for (name, source), file in zip(images, files)]


def _counts(source: SourceFile, index: Index, choice: Choice) -> bool:
    return choice.partial or not (source.gone or source.identity in index.gaps)


def _training_classes(index: Index, prefix: str, choice: Choice) -> set[str]:
    """For `val/` those below `train/`, and for `val/images/` those below `train/images/`. None for `train/` itself."""
    own = prefix.split("/")[:-1]
    if not own or any(map(_TRAINING.match, own)):
        return set()
    sources = [source for entry in index.entries.values() for source in entry.held if _counts(source, index, choice)]
    sources += [gap.inputs[0] for gap in index.gaps.values()]
    classes = set()
    for folder in {posixpath.dirname(source.name) for source in sources}:
        parts = folder.split("/")
        differing = [part for part, own_part in zip(parts, own) if part != own_part]
        if len(parts) > len(own) and len(differing) == 1 and _TRAINING.match(differing[0]):
            classes.add(parts[len(own)])
    return classes


def read_set(folder: Path, prefix: str, choice: Choice, names_in: Callable[[str], Iterable[str]]) -> BatchSet:
    """Of the images whose names begin with `prefix`, which they lose. `names_in` lists an output's images."""
    index, found = replay(folder), BatchSet()
    gaps = [gap for gap in index.gaps.values() if gap.inputs[0].name.startswith(prefix)]
    _check_gaps(folder, gaps, prefix, choice, found.survey)
    outputs = [entry for entry in index.entries.values() if entry.held and not entry.is_model]
    images = (image for entry in outputs for image in _images(entry, names_in))
    for name, file, source in sorted(images, key=lambda image: (in_order(image[0]), image[1])):
        short = name.removeprefix(prefix)
        if not name.startswith(prefix) or not _counts(source, index, choice):
            continue
        if found.survey.takes(short, source.label, choice):
            found.files.setdefault(file, set()).add(name)
            found.survey.roots.add(digest_of_name(Path(prefix).name) if prefix else root_digest(source.path))
            if source.label is not None:
                found.labels[short] = source.label
    if not found.survey.count and choice.names is None:
        problem = f"{folder / prefix}: the batch has no outputs"
        if gaps:
            problem += f": {gaps[0].error}"
        elif index.entries:
            problem += "; partial=True takes those whose inputs have gone"
        raise InputError(problem)
    found.survey.number_as(_training_classes(index, prefix, choice))
    whole = (entry for entry in index.entries.values() if len(found.files.get(entry.output, ())) == entry.images)
    found.least_bytes = sum(entry.memory_bytes for entry in whole)
    return found
