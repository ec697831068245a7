"""The public `batch`."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..basics.files import PathLike, refuse_overwriting
from ..errors import InputError, OptionError, OutputError
from ..models.gltf import is_model
from ..options import Compute, Progress, devices_in, no_progress, number, one_of, whole
from .folder import Folder, locked_folder
from .grouping import grouped
from .index import Entry, SourceFile
from .listing import listed_in
from .plan import recognise, stale_and_kept
from .recipe import Recipe
from .sources import Found, find_sources
from .videos import forget_runs, runs_in, tidy_runs
from .work import help_with_videos, is_streamed, look_at, produce, stop_if_disk_is_full

if TYPE_CHECKING:
    from .dispatch import Dispatcher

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


@dataclass
class _Run:
    """The steps of one run that need workers. The cluster starts only if there is work, and suits the first of it."""

    folder: Folder
    found: Found
    recipe: Recipe
    max_pixels: int
    start_workers: Callable[[int], "Dispatcher"]  # for so many jobs
    report: Progress
    dispatcher: "Dispatcher | None" = None

    def _workers_for(self, jobs: int) -> "Dispatcher":
        self.dispatcher = self.dispatcher or self.start_workers(jobs)
        return self.dispatcher

    def _looked_at(self, images: list[SourceFile], with_corners: bool) -> list[SourceFile]:
        """Those that can be read, each with its look."""
        seen = {source.name: source for source in images}
        unseen = [Entry(one.name, [one]) for one in images if not one.look or (with_corners and not one.corners)]
        if not unseen:
            return images
        looks = self._workers_for(len(images)).run(partial(look_at, with_corners=with_corners), unseen)
        for done, entry in enumerate(looks):
            self.report("looking", done / len(unseen))
            self.folder.record_failures(entry)
            seen[entry.output] = source = entry.inputs[0]
            if entry.failures:
                source.look = ""
                self.found.fail(source.path, entry.failures[0])
        return [source for source in seen.values() if source.look]

    def wanted(self, group: str, group_size: int, digest: str, absent: set[str]) -> list[Entry]:
        """Each output, with its inputs. An image that proves unreadable joins the `absent`."""
        folder, recipe, sources = self.folder, self.recipe, self.found.sources
        models = {f"{one.name}.glb": [one] for one in sources if recipe.takes_models and is_model(one.path)}
        images = [source for source in sources if f"{source.name}.glb" not in models]
        if group == "image":
            outputs = {source.name + recipe.suffix: [source] for source in images}
        else:
            folder.expect(source for source in sources if not source.sha256)
            folder.save()
            by_likeness = "corners" if recipe.shares_pages else "looks"
            how = "folder" if group == "folder" else by_likeness
            readable = self._looked_at(images, with_corners=how == "corners")
            absent |= {source.identity for source in images} - {source.identity for source in readable}
            outputs = grouped(readable, folder.entries.values(), how, group_size, recipe.suffix, self.max_pixels)
        return [Entry(output, inputs, digest) for output, inputs in (outputs | models).items()]

    def _share_long_videos(self, todo: list[Entry]) -> None:
        """Several workers help with each video of several runs, unless there are such videos enough for all."""
        recipe, max_side = self.recipe, getattr(self.recipe.options, "max_side", None)
        videos = [entry for entry in todo if is_streamed(entry, recipe)][:_SPREAD_VIDEOS]
        counted = [(one, runs_in(one.inputs[0].path, recipe.every, max_side, self.max_pixels)) for one in videos]
        if not (long := [(video, runs) for video, runs in counted if runs > 1]):
            return
        workers = self._workers_for(len(todo) + sum(runs for _, runs in long))
        if (each := -(-workers.most_workers // len(long))) > 1:
            helpers = [video for video, runs in long for _ in range(min(each, runs))]
            for count, _ in enumerate(workers.run(help_with_videos, helpers), 1):
                self.report("videos", count / len(helpers))

    def _stored(self, entry: Entry) -> Entry:
        """A finished job's entry; with an error, if its file could not take its place."""
        if not entry.error:
            try:
                self.folder.place(entry)
            except (InputError, OutputError) as error:
                stop_if_disk_is_full(error)
                entry = Entry(entry.output, entry.inputs, entry.options, str(error))
        self.folder.record_failures(entry)
        if is_streamed(entry, self.recipe) and not entry.error:
            forget_runs(self.recipe.folder, entry.output)
        return entry

    def produced(self, todo: list[Entry]) -> list[Entry]:
        if not todo:
            return []
        self._share_long_videos(todo)
        results, total, done = list[Entry](), max(_bytes_in(todo), 1), 0
        for entry in self._workers_for(len(todo)).run(produce, todo):
            results.append(self._stored(entry))
            done += _bytes_in([entry])
            self.report(f"{len(results)} of {len(todo)}", min(done / total, 1))
        return results


def _paths_in(inputs: PathLike | Sequence[PathLike] | None, files_from: PathLike | None) -> list[Any]:
    paths: list[Any] = list(inputs if isinstance(inputs, list | tuple) else filter(None, [inputs]))
    if files_from:
        paths += listed_in(files_from)
        if not paths:
            raise InputError(f"{files_from}: it lists no path, so there is no input")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("a batch takes paths, which its workers read")
    return paths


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

    start, device = time.perf_counter(), options.get("device")
    compute = Compute.of(**{one.name: options.pop(one.name) for one in fields(Compute) if one.name in options})
    devices = None if device is None else devices_in(device)
    group, group_size = one_of("group", group, ("image", "folder", "similar")), whole("group_size", group_size, 1, 4096)
    sample = None if sample is None else whole("sample", sample, 1)
    workers = None if workers is None else whole("workers", workers, 1)
    timeout = None if timeout is None else number("timeout", timeout, 1e-3, 1e9)
    if scheduler and workers:
        raise OptionError("a scheduler has its own workers, so give one of the two")
    if not isinstance(output, str | os.PathLike):
        raise OptionError(f"output must be the path of a folder, not {output!r}")
    recipe, paths = Recipe.of(Path(os.path.abspath(output)), codec, options, compute), _paths_in(inputs, files_from)
    refuse_overwriting(output, paths)
    found = find_sources(paths, files_from, videos=recipe.every is not None, models=recipe.takes_models)
    digest = recipe.digest()
    if prune and not found.sources:  # as when a disk is not mounted
        raise InputError(f"{found.unreadable[0].error}; with no input at all, nothing is pruned")
    files = (path for source in (*found.sources, *found.unreadable) for path in (source.path, source.origin) if path)
    unlisted = found.unreadable[:] if found.sources else []

    with locked_folder(recipe.folder, files, bool(overwrite)) as folder, ExitStack() as stack:

        def start_workers(jobs: int) -> Dispatcher:
            cluster = stack.enter_context(connected(scheduler, compute, devices, workers, jobs, recipe.is_instant))
            return Dispatcher(cluster, recipe, timeout)

        run = _Run(folder, found, recipe, compute.max_pixels, start_workers, progress or no_progress)
        absent = recognise(folder, found, recipe, compute.max_pixels, bool(prune))
        stale, kept = stale_and_kept(run.wanted(group, group_size, digest, absent), folder, absent)
        folder.expect(source for entry in stale for source in entry.inputs)
        folder.save()  # the lines that follow must find moved sources where they are now
        for source in unlisted:
            folder.record_failure(source, source.error)
        results = run.produced(sorted(_spaced(stale, sample) if sample else stale, key=_turn))
        tidy_runs(recipe.folder)

    tried = {entry.output for entry in results}
    left = [entry for entry in stale if entry.output not in tried]
    settled = sorted([*kept, *results], key=lambda entry: entry.output)
    good, fresh = ([entry for entry in entries if not entry.error] for entries in (settled, results))
    retired = [f"retired {why}" for why in run.dispatcher.retired.values()] if run.dispatcher else []
    failures = [*(source.error for source in found.unreadable), *(line for entry in settled for line in entry.failures)]
    result = BatchResult(
        written=len(fresh),
        kept=len(kept),
        left=len(left),
        failures=tuple(dict.fromkeys(failures)),
        notes=(*retired, *folder.notes, *found.notes, *(note for entry in fresh for note in entry.notes)),
        seconds=time.perf_counter() - start,
        source_bytes=sum(entry.source_bytes for entry in good),
        memory_bytes=sum(entry.memory_bytes for entry in good),
        disk_bytes_in=_bytes_in(good),
        disk_bytes_out=sum(entry.disk_bytes for entry in good),
    )
    return _projected(result, fresh, left, run.dispatcher) if sample and fresh and run.dispatcher else result
