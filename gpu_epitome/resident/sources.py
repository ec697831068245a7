"""From factorings, files and batches' folders to one pack. All are weighed before any is loaded."""

import logging
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..basics.files import open_input, reading
from ..device.cpu import usable_cores
from ..errors import InputError, OptionError
from ..factored import Factoring
from ..factoring import epi
from ..factoring.model import Contents
from ..options import Compute, Progress
from . import cache
from .batch_set import batch_of, read_set
from .choice import Catalogue, Choice, Survey
from .loading import RUN_FILES, contents_of, packed, runs_of
from .pack import Pack, joined

CACHED_FILES = 256  # a batch of fewer opens in a moment anyway


def _least_bytes(source: Any, max_pixels: int) -> int:
    if isinstance(source, Factoring):
        return source.memory_bytes
    if isinstance(source, str | os.PathLike) and not os.path.isdir(source):
        with reading(source), open_input(source) as file:
            return epi.least_bytes(file, max_pixels)
    return 0


class _Factorings:
    def __init__(self, sources: Sequence[Any], compute: Compute, choice: Choice) -> None:
        self._sources, self._max_pixels, self._choice, self.files = sources, compute.max_pixels, choice, len(sources)
        takes_all = choice.names is None and choice.world_size == 1
        self.least_bytes = sum(_least_bytes(source, compute.max_pixels) for source in sources) if takes_all else 0

    def read(self, count_files: Callable[[int], None]) -> cache.Packed:
        survey = Survey(roots={""})

        def chosen(source: Any) -> tuple[Contents, set[str]]:
            count_files(1)
            contents = contents_of(source, self._max_pixels)
            names = (image.info.name for image in contents.images)
            return contents, {name for name in names if survey.takes(name, None, self._choice)}

        pack, survey.plain_alpha = packed(map(chosen, self._sources))
        return cache.Packed(pack, [None] * len(pack.records), survey)


class _Batch:
    def __init__(self, folder: Path, prefix: str, compute: Compute, choice: Choice) -> None:
        self._folder, self._prefix, self._max_pixels = folder, prefix, compute.max_pixels
        self._cores = compute.threads or usable_cores()
        self._place = cache.place_for(folder, f"{prefix} {choice.digest}")
        self._cached = cache.read(self._place, folder) if self._place else None
        if self._cached:
            self.files, self.least_bytes = 0, self._cached.pack.memory_bytes
            return
        with reading(folder):
            self._index_state = cache.state_of(folder, [])
        self._set = read_set(folder, prefix, choice, self._names_in)
        self.files, self.least_bytes = len(self._set.files), self._set.least_bytes

    def _names_in(self, file: str) -> Iterator[str]:
        return (image.info.name for image in contents_of(self._folder / file, self._max_pixels).images)

    def _packed(self, count_files: Callable[[int], None], file: BinaryIO | None = None) -> cache.Packed:
        """With a file, the maps and pages go there, and the pack's parts only have their sizes."""
        packs, outputs = list[Pack](), list(self._set.files.items())
        for pack, plain_alpha in runs_of(self._folder, outputs, self._max_pixels, self._cores):
            count_files(min(RUN_FILES, len(outputs) - RUN_FILES * len(packs)))
            self._set.survey.plain_alpha.update(name.removeprefix(self._prefix) for name in plain_alpha)
            if file:
                file.writelines(part.data for part in pack.parts)
                pack = replace(pack, parts=[np.broadcast_to(np.uint8(0), part.shape) for part in pack.parts])
            packs.append(pack)
        if not packs:  # `names` or `shard` has left this source none
            return cache.Packed(packed([])[0], [], self._set.survey)
        pack = joined(packs).by_name()
        if lacking := set().union(*self._set.files.values()).difference(record.name for record in pack.records):
            raise InputError(f"{self._folder}: its index names the image {min(lacking)}, which its output lacks")
        records = [record._replace(name=record.name.removeprefix(self._prefix)) for record in pack.records]
        labels = [self._set.labels.get(record.name) for record in records]
        return cache.Packed(replace(pack, records=records), labels, self._set.survey)

    def _through_cache(self, count_files: Callable[[int], None], place: Path) -> cache.Packed | None:
        outputs = list(self._set.files)
        state = cache.state_of(self._folder, outputs)
        if cache.state_of(self._folder, []) != self._index_state:  # a batch is writing to it
            return None
        if shutil.disk_usage(place.parent).free < 2 * self.least_bytes:
            return None
        with cache.writing(place) as file:
            cache.finish(file, self._packed(count_files, file), outputs, state)
        return cache.read(place, self._folder)

    def read(self, count_files: Callable[[int], None]) -> cache.Packed:
        if not self._cached and self._place and self.files >= CACHED_FILES:
            with suppress(OSError):  # any trouble with the cache only costs time
                self._cached = self._through_cache(count_files, self._place)
        if self._cached:
            return self._cached
        found = self._packed(count_files)
        if self.files < CACHED_FILES:
            return found
        note = f"{self._folder} could not be kept in the cache, so it will open as slowly again"
        return replace(found, pack=replace(found.pack, notes=[*found.pack.notes, note]))


def _readers(sources: Any, compute: Compute, choice: Choice) -> Iterator[_Batch | _Factorings]:
    for batch, run in groupby(sources if isinstance(sources, list | tuple) else [sources], batch_of):
        if batch:
            yield from (_Batch(*batch, compute, choice) for _ in run)
        else:
            yield _Factorings(list(run), compute, choice)


def read_sources(
    sources: Any, compute: Compute, choice: Choice, admit: Callable[[int], None], progress: Progress
) -> tuple[Pack, Catalogue]:
    """`admit` hears the least that they will take, and may refuse."""
    if not (readers := list(_readers(sources, compute, choice))):
        raise InputError("there is no input")
    admit(sum(reader.least_bytes for reader in readers))
    files, done = sum(reader.files for reader in readers), 0

    def count_files(count: int) -> None:
        nonlocal done
        progress("reading", min(done / files, 1))
        done += count

    found = [reader.read(count_files) for reader in readers]
    names = [record.name for one in found for record in one.pack.records]
    surveys = [one.survey for one in found]
    count = sum(survey.count for survey in surveys)
    if isinstance(choice.names, str) and not count:
        raise OptionError(f"the pattern {choice.names!r} matches no image's name")
    if isinstance(choice.names, frozenset):
        if choice.world_size == 1 and (lacking := choice.names.difference(names)):
            raise OptionError(f"names has images that the sources lack, such as {min(lacking)!r}")
        if count < len(choice.names):  # a rank sees only its own share of the names
            raise OptionError("names has images that the sources lack")
    if not names:
        raise OptionError(f"there are too few images for {choice.world_size} ranks")
    warnings = [warning for survey in surveys for warning in survey.warnings]
    for warning in warnings:
        logging.getLogger("gpu_epitome").warning(f"warning: {warning}")
    pack = joined([one.pack for one in found if one.pack.records])
    labels = [label for one in found for label in one.labels]
    notes = list(dict.fromkeys([*warnings, *pack.notes]))
    return replace(pack, notes=notes), Catalogue.of(names, labels, surveys, choice)
