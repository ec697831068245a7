"""What a worker does with a bundle of jobs: read, factor or compress, and stage the results."""

import hashlib
import math
import os
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from ..api import load_factoring
from ..codecs import epz
from ..codecs.pipeline import compress_pictures
from ..device import Device, open_device
from ..encoder.pipeline import factor_pictures
from ..encoder.remarks import remarks
from ..encoder.separate import can_share_launches, factor_separately
from ..errors import DeviceError, DeviceMemoryError, EpitomeError, InputError, OutputError, cause
from ..factoring import epi
from ..factoring.compact import tile_grid
from ..factoring.model import Contents
from ..files import digest_of, is_full_disk, reading
from ..images.collect import collect, frame_names, protection
from ..images.meaning import as_meant
from ..images.picture import Picture, notes_of, stripped
from ..options import CodecOptions, Compute, Options
from ..search.group import Runner
from .corners import corners_of
from .folder import stage
from .index import Entry, Source
from .looks import look_of
from .sources import stamp_of

# A worker takes several bundles at a time: one has the kernels, while the others read or write.
KERNELS = threading.Lock()
_LAUNCH_TILES = 1 << 13  # of the images that share launches: four times what fills a large GPU with cells


@dataclass(frozen=True)
class Recipe:
    """What all the jobs of a batch share."""

    folder: Path
    options: Options | CodecOptions
    strip: bool = False
    protect: str | None = None
    epitome: str | None = None

    @property
    def shares_launches(self) -> bool:
        return isinstance(self.options, Options) and can_share_launches(self.options) and not self.protect

    @property
    def every(self) -> int | None:
        return self.options.every if isinstance(self.options, Options) else None

    @property
    def shares_pages(self) -> bool:
        """Whether the images of a group that show the same thing get a shared page."""
        options = self.options
        return (
            isinstance(options, Options) and options.compact and options.effort != "instant" and not options.progressive
        )


def _read(source: Source, max_pixels: int, every: int | None) -> list[Picture]:
    """The stamp is taken first, so that a change during the job shows in the next run."""
    try:
        with reading(source.path):
            source.stamp, source.size, source.error = stamp_of(source.path), os.path.getsize(source.path), ""
        source.sha256 = digest_of(source.path)
        frames = collect(source.path, max_pixels, every=every)
    except InputError as error:
        source.error = str(error)
        return []
    return [replace(frame, name=name) for frame, name in zip(frames, frame_names(source.name, len(frames)))]


def look_at(
    entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None, with_corners: bool
) -> list[Entry]:
    for source in (source for entry in entries for source in entry.inputs):
        pictures = _read(source, compute.max_pixels, recipe.every)
        source.look = look_of(pictures) if pictures else ""
        source.corners = corners_of(pictures[0]) if pictures and with_corners else ""
    return entries


@lru_cache(1)
def _loaded(path: str, stamp: str, max_pixels: int) -> Contents:
    return load_factoring(path, max_pixels=max_pixels)._contents


def _epitome(path: str, max_pixels: int) -> Contents:
    """Loaded once for each worker, unless the file changes. The caller holds KERNELS, so only one thread loads it."""
    with reading(path):
        stamp = stamp_of(path)
    return _loaded(path, stamp, max_pixels)


@dataclass
class _Job:
    """An entry whose inputs have been read. `levels` is its result, if shared launches have given one."""

    entry: Entry
    pictures: list[Picture]
    levels: Sequence[Contents] = ()

    @property
    def tiles(self) -> int:
        return sum(math.prod(tile_grid(*picture.pixels.shape[1::-1])) for picture in self.pictures)


def _job(entry: Entry, recipe: Recipe, max_pixels: int) -> _Job:
    pictures = [picture for source in entry.inputs for picture in _read(source, max_pixels, recipe.every)]
    if isinstance(recipe.options, Options):
        pictures = as_meant(pictures, [recipe.options] * len(pictures))
    entry.notes = notes_of(pictures)
    return _Job(entry, stripped(pictures, recipe.strip))


def _runs(entries: list[Entry], recipe: Recipe, max_pixels: int) -> Iterator[list[_Job]]:
    """Jobs that are in memory together: as many as share launches, which shows only as they are read."""
    run, tiles, most = list[_Job](), 0, _LAUNCH_TILES * recipe.shares_launches
    for entry in entries:
        run.append(_job(entry, recipe, max_pixels))
        if (tiles := tiles + run[-1].tiles) >= most or entry is entries[-1]:
            yield run
            run, tiles = [], 0


def _share_launches(jobs: list[_Job], options: Options, device: Device) -> None:
    """Whatever has no result afterwards is factored by itself, and any fault of its own shows then."""
    with KERNELS:
        start = time.perf_counter()
        try:
            results = factor_separately(device, [job.pictures[0] for job in jobs], options)
        except EpitomeError as error:
            if isinstance(error, DeviceError) and not isinstance(error, DeviceMemoryError):
                raise
            return
        tile_seconds = (time.perf_counter() - start) / max(sum(job.tiles for job in jobs), 1)
    for job, contents in zip(jobs, results):
        job.levels, job.entry.seconds = [contents] if contents else (), tile_seconds * job.tiles


def _encode(job: _Job, recipe: Recipe, device: Device, max_pixels: int, runner: Runner | None) -> bytes:
    entry, pictures, options = job.entry, job.pictures, recipe.options
    if len({picture.name for picture in pictures}) < len(pictures):
        raise InputError(f"{pictures[0].label}: a frame and a file of its group have the same name")
    if isinstance(options, CodecOptions):
        with KERNELS:
            start, package = time.perf_counter(), compress_pictures(device, pictures, options, lambda *_: None)
            entry.seconds = time.perf_counter() - start
        data, images, entry.source_bytes = epz.to_bytes(package), package.images, sum(p.pixels.nbytes for p in pictures)
    else:
        if not (levels := job.levels):
            masks = protection(recipe.protect, pictures, max_pixels)
            with KERNELS:
                old, start = _epitome(recipe.epitome, max_pixels) if recipe.epitome else None, time.perf_counter()
                levels = factor_pictures(device, pictures, masks, options, lambda *_: None, (), old, runner)
                entry.seconds += time.perf_counter() - start
        data, images = epi.to_bytes(*levels), [image.info for image in levels[-1].images]
        entry.source_bytes, entry.memory_bytes = levels[-1].source_bytes, levels[-1].memory_bytes
        entry.notes += remarks(levels[-1], pictures, False, bool(recipe.epitome))
    worst, entry.seconds = min(image.psnr for image in images), round(entry.seconds, 6)
    entry.images, entry.pixels = len(images), sum(image.width * image.height for image in images)
    entry.psnr, entry.disk_bytes, entry.backend = worst if math.isfinite(worst) else 0.0, len(data), device.backend
    return data


def stop_if_disk_is_full(error: EpitomeError) -> None:
    if is_full_disk(error):
        raise OutputError(f"{error}; the run has stopped, and the next goes on from here") from None


def _finished(job: _Job, recipe: Recipe, device: Device, max_pixels: int, runner: Runner | None) -> Entry:
    entry = job.entry
    if not job.pictures:
        return replace(entry, error=entry.inputs[0].error)
    try:
        data = _encode(job, recipe, device, max_pixels, runner)
        entry.output_sha256, entry.staged = hashlib.sha256(data).hexdigest(), stage(recipe.folder, entry.output, data)
    except EpitomeError as error:
        if isinstance(error, DeviceError):
            raise
        stop_if_disk_is_full(error)
        named = any(source.path in cause(error) for source in entry.inputs)
        why = str(error) if named else f"{job.pictures[0].label}: {error}"
        return Entry(entry.output, entry.inputs, entry.options, why)
    return entry


def produce(entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None) -> list[Entry]:
    """A failure of a job's own is recorded in its entry. One of the device or the disk is raised."""
    device, results = open_device(compute), []
    for run in _runs(entries, recipe, compute.max_pixels):
        if recipe.shares_launches and isinstance(recipe.options, Options):
            _share_launches([job for job in run if len(job.pictures) == 1], recipe.options, device)
        results += [_finished(job, recipe, device, compute.max_pixels, runner) for job in run]
        run.clear()  # before the next is read
    return results
