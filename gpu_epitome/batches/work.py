"""What a worker does with one job: read, factor or compress, and stage the result."""

import hashlib
import math
import os
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

from ..api import existing_epitome
from ..codecs import epz
from ..codecs.pipeline import compress_pictures
from ..device import open_device
from ..encoder.pipeline import factor_pictures, remarks
from ..errors import DeviceError, EpitomeError, InputError, OutputError, cause
from ..factoring import epi
from ..files import digest_of, is_full_disk, reading
from ..images.collect import collect, frame_names, protection
from ..images.meaning import as_meant
from ..images.picture import Picture, notes_of, stripped
from ..options import CodecOptions, Compute, Options
from ..search.group import Runner
from .folder import stage
from .grouping import look_of
from .index import Entry, Source
from .sources import stamp_of

# A worker takes two jobs at a time: one has the kernels, while the other reads or writes.
KERNELS = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    """What all the jobs of a batch share."""

    folder: Path
    options: Options | CodecOptions
    strip: bool = False
    protect: str | None = None
    epitome: str | None = None


def _read(source: Source, max_pixels: int) -> list[Picture]:
    """The stamp is taken first, so that a change during the job shows in the next run."""
    try:
        with reading(source.path):
            source.stamp, source.size, source.error = stamp_of(source.path), os.path.getsize(source.path), ""
        source.sha256 = digest_of(source.path)
        frames = collect(source.path, max_pixels)
    except InputError as error:
        source.error = str(error)
        return []
    return [replace(frame, name=name) for frame, name in zip(frames, frame_names(source.name, len(frames)))]


def look_at(entry: Entry, recipe: Recipe, compute: Compute, runner: Runner | None) -> Entry:
    for source in entry.inputs:
        source.look = look_of(pictures) if (pictures := _read(source, compute.max_pixels)) else ""
    return entry


def _encode(entry: Entry, pictures: list[Picture], recipe: Recipe, compute: Compute, runner: Runner | None) -> bytes:
    options, device = recipe.options, open_device(compute)
    if len({picture.name for picture in pictures}) < len(pictures):
        raise InputError(f"{pictures[0].label}: a frame and a file of its group have the same name")
    if isinstance(options, CodecOptions):
        with KERNELS:
            start, package = time.perf_counter(), compress_pictures(device, pictures, options, lambda *_: None)
        data, images, entry.source_bytes = epz.to_bytes(package), package.images, sum(p.pixels.nbytes for p in pictures)
    else:
        masks, old = (
            protection(recipe.protect, pictures, compute.max_pixels),
            existing_epitome(recipe.epitome, options, False, compute),
        )
        with KERNELS:
            start, levels = (
                time.perf_counter(),
                factor_pictures(device, pictures, masks, options, lambda *_: None, (), old, runner),
            )
        data, images = epi.to_bytes(*levels), [image.info for image in levels[-1].images]
        entry.source_bytes, entry.memory_bytes = levels[-1].source_bytes, levels[-1].memory_bytes
        entry.notes += remarks(levels[-1], pictures, False, bool(old))
    worst, entry.seconds = min(image.psnr for image in images), round(time.perf_counter() - start, 4)
    entry.images, entry.pixels = len(images), sum(image.width * image.height for image in images)
    entry.psnr, entry.disk_bytes, entry.backend = worst if math.isfinite(worst) else 0.0, len(data), device.backend
    return data


def stop_if_disk_is_full(error: EpitomeError) -> None:
    if is_full_disk(error):
        raise OutputError(f"{error}; the run has stopped, and the next goes on from here") from None


def produce(entry: Entry, recipe: Recipe, compute: Compute, runner: Runner | None) -> Entry:
    """A failure of the job's own is recorded in its entry. One of the device or the disk is raised."""
    pictures = [picture for source in entry.inputs for picture in _read(source, compute.max_pixels)]
    if not pictures:
        return replace(entry, error=entry.inputs[0].error)
    if isinstance(recipe.options, Options):
        pictures = as_meant(pictures, [recipe.options] * len(pictures))
    entry.notes = notes_of(pictures)
    try:
        data = _encode(entry, stripped(pictures, recipe.strip), recipe, compute, runner)
        entry.output_sha256, entry.staged = hashlib.sha256(data).hexdigest(), stage(recipe.folder, entry.output, data)
    except EpitomeError as error:
        if isinstance(error, DeviceError):
            raise
        stop_if_disk_is_full(error)
        named = any(source.path in cause(error) for source in entry.inputs)
        return Entry(
            entry.output, entry.inputs, entry.options, str(error) if named else f"{pictures[0].label}: {error}"
        )
    return entry
