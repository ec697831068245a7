"""The public `batch`."""

import inspect
import os
import posixpath
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..api import existing_epitome
from ..basics.files import PathLike, refuse_overwriting
from ..codecs.pipeline import codec_params
from ..errors import InputError, OptionError, OutputError
from ..methods.method import method_params
from ..models.gltf import is_model
from ..options import CodecOptions, Compute, Options, Progress, matches, number, one_of, whole
from .absent import settle_absent
from .folder import Folder, held
from .grouping import grouped
from .index import Entry, Source
from .listing import listed_in
from .naming import name_the_rest, part_frames_from_files
from .plan import is_current, options_digest
from .sources import Found, find_sources, identify
from .videos import forget_runs, least_runs, tidy_runs
from .work import Recipe, count_frames, help_with_videos, is_streamed, look_at, produce, stop_if_disk_is_full

if TYPE_CHECKING:
    from .dispatch import Dispatcher

_COMPUTE = tuple(inspect.signature(Compute.of).parameters)
_DERIVED = {"params", "kinds", "finds_masks", "default_target"}  # fields of the options that are no keywords
_SPREAD_VIDEOS = 64  # the largest, whose frames are counted before the work starts


@dataclass(frozen=True)
class BatchResult:
    """The sizes are those of every output that is now up to date, whichever run wrote it."""

    written: int
    kept: int
    left: int  # outputs that `sample` has left for later
    failures: tuple[str, ...]  # one line each, naming the file
    notes: tuple[str, ...]
    seconds: float
    source_bytes: int
    memory_bytes: int
    disk_bytes_in: int
    disk_bytes_out: int
    projected_seconds: float | None = None  # with `sample`: for what is left
    projected_disk_bytes: int | None = None  # and for all the outputs
    projected_memory_bytes: int | None = None
    seconds_per_megapixel: float | None = None  # of all the workers together


def _recipe(folder: Path, codec: str | None, given: dict[str, Any], compute: Compute) -> Recipe:
    strip, kind = bool(given.pop("strip", False)), Options if codec is None else CodecOptions
    files = [given.pop(name, None) for name in ("protect", "epitome")] if codec is None else [None, None]
    if not all(file is None or isinstance(file, str | os.PathLike) for file in files):
        raise OptionError("a batch takes protect and epitome as paths, which its workers read")
    params = given.pop("param", None) or {}
    if unknown := set(given) - ({member.name for member in fields(kind)} - _DERIVED):
        raise OptionError(f"a batch {'with' if codec else 'without'} a codec takes no {min(unknown)}")
    protect, epitome = (None if file is None else os.path.abspath(file) for file in files)
    if given.get("coverage") == "auto":
        del given["coverage"]
    if codec is None:
        options = Options(**given, params=params)
        method_params(options)
        existing_epitome(epitome, options, False, compute)
        return Recipe(folder, options, strip, protect, epitome)
    coded = CodecOptions(codec, **given, params=params)
    codec_params(coded)
    return Recipe(folder, coded, strip)


def _bytes_in(entries: Sequence[Entry]) -> int:
    return sum(source.size for entry in entries for source in entry.inputs)


def _turn(entry: Entry) -> tuple[str, int]:
    """The largest go first, so that the workers finish together. An archive is read from its start to its end."""
    first = entry.inputs[0]
    return (first.file, first.offset) if first.member else ("", -_bytes_in([entry]))


def _spaced(entries: list[Entry], count: int) -> list[Entry]:
    """A sample with files of every size."""
    ranked, count = sorted(entries, key=lambda entry: _bytes_in([entry])), min(count, len(entries))
    return [ranked[int(place)] for place in (np.arange(count) + 0.5) * len(ranked) / max(count, 1)]


def _projected(result: BatchResult, fresh: list[Entry], left: list[Entry], dispatcher: "Dispatcher") -> BatchResult:
    """From a sample, in proportion to the inputs' bytes."""
    timed = [entry for entry in fresh if entry.output in dispatcher.seconds] or fresh
    # A worker's jobs overlap, so a few that end together seem to take less than their kernels did.
    in_workers = sum(dispatcher.seconds.get(entry.output, 0) for entry in timed)
    seconds = max(in_workers, sum(entry.seconds for entry in timed)) / dispatcher.most_workers
    scale = _bytes_in(left) / max(_bytes_in(fresh), 1)
    return replace(
        result,
        projected_seconds=seconds * _bytes_in(left) / max(_bytes_in(timed), 1),
        projected_disk_bytes=result.disk_bytes_out + round(scale * sum(entry.disk_bytes for entry in fresh)),
        projected_memory_bytes=result.memory_bytes + round(scale * sum(entry.memory_bytes for entry in fresh)),
        seconds_per_megapixel=seconds * 1e6 / max(sum(entry.pixels for entry in timed), 1),
    )


def _check_patterns(recipe: Recipe, sources: list[Source]) -> None:
    """A mistyped pattern would leave labels to be factored as pictures."""

    def names(source: Source) -> list[str]:
        stem, extension = posixpath.splitext(file := os.path.basename(source.path))
        return [source.name, source.name + extension, file, stem, f"{source.name}-0000"]

    for pattern, kind in recipe.options.kinds if sources and isinstance(recipe.options, Options) else ():
        if not any(matches(pattern, names(source)) for source in sources):
            raise OptionError(f"kind {pattern}={kind} matches no image; their names are like {sources[0].name!r}")


def _recognise(folder: Folder, found: Found, recipe: Recipe, max_pixels: int, prune: bool) -> set[str]:
    """Name the sources. Gives the identities of the sources that the folder holds and this run lacks."""
    absent = identify(found, folder.sources)
    settle_absent(folder, found, absent, prune)
    name_the_rest(found, folder.sources)
    part_frames_from_files(found, folder.sources, partial(count_frames, recipe=recipe, max_pixels=max_pixels))
    _check_patterns(recipe, [*found.sources, *folder.sources])
    folder.reindex()
    return {source.identity for source in absent}


def _record_failures(folder: Folder, entry: Entry) -> None:
    for source in entry.inputs:
        if source.error or entry.error:
            folder.record_failure(source, source.error or entry.error)


def _looked_at(folder: Folder, found: Found, results: Iterable[Entry], count: int, report: Progress) -> list[Source]:
    """The sources that can be read, each with its look."""
    seen = {source.name: source for source in found.sources}
    for done, entry in enumerate(results):
        report("looking", done / count)
        _record_failures(folder, entry)
        seen[entry.output] = source = entry.inputs[0]
        if entry.failures:
            source.look = ""
            found.fail(source.path, entry.failures[0])
    return [source for source in seen.values() if source.look]


def _stored(folder: Folder, entry: Entry) -> Entry:
    """A finished job's entry; with an error, if its file could not take its place."""
    if not entry.error:
        try:
            folder.place(entry)
        except (InputError, OutputError) as error:
            stop_if_disk_is_full(error)
            entry = Entry(entry.output, entry.inputs, entry.options, str(error))
    _record_failures(folder, entry)
    return entry


def _long_videos(todo: list[Entry], recipe: Recipe, max_pixels: int) -> dict[str, int]:
    """By output, the runs of each video that has several."""
    max_side = getattr(recipe.options, "max_side", None)
    videos = [entry for entry in todo if is_streamed(entry, recipe)][:_SPREAD_VIDEOS]
    runs = {entry.output: least_runs(entry.inputs[0].path, recipe.every, max_side, max_pixels) for entry in videos}
    return {output: count for output, count in runs.items() if count > 1}


def _helpers(todo: list[Entry], runs: dict[str, int], workers: int) -> list[Entry]:
    """Each long video, once for each worker that it is to have. With videos enough for all, each is one job."""
    each = -(-workers // len(runs))
    return [entry for entry in todo if entry.output in runs for _ in range(min(each, runs[entry.output]))] * (each > 1)


def batch(
    inputs: PathLike | Sequence[PathLike] | None,
    output: PathLike,
    *,
    files_from: PathLike | None = None,
    group: str = "image",
    group_size: int = 16,
    codec: str | None = None,
    prune: bool = False,
    overwrite: bool = False,
    sample: int | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> BatchResult:
    """Factor, or with a `codec` compress, many files into a folder. `options` are those of `factor` or `compress`.

    A file that fails is listed in the result, and the rest go on. A second run redoes only what has changed, and
    keeps the images of inputs that have gone, unless `prune` is set. The workers are new processes, so a script must
    call this under `if __name__ == "__main__":`.
    """
    from .cluster import connected
    from .dispatch import Dispatcher

    start, report, device = time.perf_counter(), progress or (lambda *_: None), options.get("device")
    compute = Compute.of(**{name: options.pop(name) for name in _COMPUTE if name in options})
    devices = None if device is None else list(device) if isinstance(device, list | tuple) else [device]
    group, size = one_of("group", group, ("image", "folder", "similar")), whole("group_size", group_size, 1, 4096)
    sample, workers = (
        None if n is None else whole(name, n, 1) for name, n in (("sample", sample), ("workers", workers))
    )
    timeout = None if timeout is None else number("timeout", timeout, 1e-3, 1e9)
    if scheduler and workers:
        raise OptionError("a scheduler has its own workers, so give one of the two")
    recipe = _recipe(Path(os.path.abspath(output)), codec, options, compute)
    paths: list[Any] = [
        *(inputs if isinstance(inputs, list | tuple) else filter(None, [inputs])),
        *(listed_in(files_from) if files_from else ()),
    ]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("a batch takes paths, which its workers read")
    refuse_overwriting(output, [Path(path) for path in paths])
    found = find_sources(paths, files_from, videos=recipe.every is not None, models=recipe.takes_models)
    digest, suffix = options_digest(recipe), ".epz" if codec else ".epi"
    if prune and not found.sources:  # as when a disk is not mounted
        raise InputError(f"{found.unreadable[0].error}; with no input at all, nothing is pruned")
    sources = found.sources
    files = (path for source in (*sources, *found.unreadable) for path in (source.path, source.origin) if path)

    with held(recipe.folder, files, bool(overwrite)) as folder, ExitStack() as stack:

        @cache
        def dispatcher() -> "Dispatcher":
            """The cluster starts only if there is work."""
            jobs = len(todo) + sum(runs.values()) if group == "image" else len(sources)
            is_instant = isinstance(recipe.options, Options) and recipe.options.effort == "instant"
            return Dispatcher(
                stack.enter_context(connected(scheduler, compute, devices, workers, jobs, is_instant)), recipe, timeout
            )

        absent = _recognise(folder, found, recipe, compute.max_pixels, bool(prune))
        models = {s.name + ".glb": [s] for s in sources if recipe.takes_models and is_model(s.path)}
        images = [source for source in sources if source.name + ".glb" not in models]
        plan = {source.name + suffix: [source] for source in images}
        unreadable = found.unreadable[:] if sources else []
        if group != "image":
            folder.expect(source for source in sources if not source.sha256)
            folder.save()
            how = "folder" if group == "folder" else "corners" if recipe.shares_pages else "looks"
            unseen = [Entry(s.name, [s]) for s in images if not s.look or (how == "corners" and not s.corners)]
            look = partial(look_at, with_corners=how == "corners")
            looks = dispatcher().run(look, unseen) if unseen else ()
            readable = _looked_at(folder, found, looks, len(unseen), report)
            absent |= {source.identity for source in images} - {source.identity for source in readable}
            plan = grouped(readable, folder.entries.values(), how, size, suffix, compute.max_pixels)
        stale, kept = list[Entry](), list[Entry]()
        for name, members in (plan | models).items():
            if is_current(wanted := Entry(name, members, digest), folder, absent):
                kept.append(folder.entries[name])
            else:
                stale.append(wanted)
        folder.expect(source for entry in stale for source in entry.inputs)
        folder.save()  # the lines that follow must find moved sources where they are now
        for source in unreadable:
            folder.record_failure(source, source.error)
        todo = sorted(_spaced(stale, sample) if sample else stale, key=_turn)
        results, total, done = list[Entry](), max(_bytes_in(todo), 1), 0
        runs = _long_videos(todo, recipe, compute.max_pixels)
        if runs and (helpers := _helpers(todo, runs, dispatcher().most_workers)):
            for count, _ in enumerate(dispatcher().run(help_with_videos, helpers), 1):
                report("videos", count / len(helpers))
        for entry in dispatcher().run(produce, todo) if todo else ():
            results.append(_stored(folder, entry))
            if is_streamed(entry, recipe) and not results[-1].error:
                forget_runs(recipe.folder, entry.output)
            done += _bytes_in([entry])
            report(f"{len(results)} of {len(todo)}", min(done / total, 1))
        tidy_runs(recipe.folder)
        retired = dispatcher().retired if todo else {}

    left = {entry.output for entry in stale} - {entry.output for entry in todo}
    settled = sorted([*kept, *results], key=lambda entry: entry.output)
    good, fresh = ([entry for entry in entries if not entry.error] for entries in (settled, results))
    notes = [*(f"retired {why}" for why in retired.values()), *folder.notes, *found.notes]
    failures = [*(source.error for source in found.unreadable), *(line for entry in settled for line in entry.failures)]
    result = BatchResult(
        written=len(fresh),
        kept=len(kept),
        left=len(left),
        failures=tuple(dict.fromkeys(failures)),
        notes=(*notes, *(note for entry in fresh for note in entry.notes)),
        seconds=time.perf_counter() - start,
        source_bytes=sum(entry.source_bytes for entry in good),
        memory_bytes=sum(entry.memory_bytes for entry in good),
        disk_bytes_in=_bytes_in(good),
        disk_bytes_out=sum(entry.disk_bytes for entry in good),
    )
    if not (sample and fresh):
        return result
    return _projected(result, fresh, [entry for entry in stale if entry.output in left], dispatcher())
