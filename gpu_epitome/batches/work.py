"""What a worker does with a bundle of jobs: read, factor or compress, and stage the results."""

import hashlib
import io
import math
import os
import posixpath
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..basics.files import digest_of, is_full_disk, open_input, reading
from ..basics.limits import MAX_FRAMES
from ..codecs import epz
from ..codecs.pipeline import compress_pictures
from ..device import Device, open_device
from ..encoder.pipeline import factor_pictures
from ..encoder.remarks import remarks
from ..encoder.separate import can_share_launches, factor_separately
from ..errors import DeviceError, DeviceMemoryError, EpitomeError, InputError, OutputError, cause
from ..factoring import epi
from ..factoring.model import Contents, ImageInfo
from ..images.collect import named_frames, protection, read_named
from ..images.meaning import as_meant
from ..images.picture import Picture, notes_of, stripped
from ..images.runs import runs_of
from ..images.video import EXTENSIONS as VIDEO_EXTENSIONS
from ..loading import load_factoring
from ..models.convert import FALLBACK_SIDE, convert, suit_a_model
from ..options import CodecOptions, Compute, Options
from ..search.group import Runner
from .corners import corners_of
from .folder import stage
from .index import Entry, Part, Source
from .looks import look_of
from .sources import digest_of_source, member_bytes, size_of, stamp_of
from .videos import KeptRun

# A worker takes several bundles at a time: one has the kernels, while the others read or write.
KERNELS = threading.Lock()
_LAUNCH_PIXELS = 1 << 23  # of the images that share launches: four times what fills a large GPU with cells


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
    def takes_models(self) -> bool:
        return isinstance(self.options, Options) and suit_a_model(self.options) and not (self.protect or self.epitome)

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


def _stamp(source: Source) -> None:
    """Before it is read, so that a change during the job shows in the next run."""
    source.stamp, source.error = stamp_of(source.file), ""
    source.size = size_of(source)


def _read(source: Source, max_pixels: int, every: int | None) -> list[Picture]:
    try:
        with reading(source.path):
            _stamp(source)
            file = io.BytesIO(member_bytes(source)) if source.member else open_input(source.path)
        with file:
            with reading(source.path):
                source.sha256 = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
                file.seek(0)
            frames = read_named(file, source.name, source.path, max_pixels, every)
    except InputError as error:
        source.error = str(error)
        return []
    source.frames = len(frames)
    return frames


def count_frames(source: Source, recipe: Recipe, max_pixels: int) -> int:
    """A video may have any number."""
    return MAX_FRAMES if _is_video(source) else len(_read(replace(source), max_pixels, recipe.every))


def _is_video(source: Source) -> bool:
    return not source.member and os.path.splitext(source.path)[1].lower() in VIDEO_EXTENSIONS


def is_streamed(entry: Entry, recipe: Recipe) -> bool:
    return isinstance(recipe.options, Options) and len(entry.inputs) == 1 and _is_video(entry.inputs[0])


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
    def pixels(self) -> int:
        return sum(math.prod(picture.size) for picture in self.pictures)


def _prepared(pictures: list[Picture], recipe: Recipe) -> list[Picture]:
    if isinstance(recipe.options, Options):
        pictures = as_meant(pictures, [recipe.options] * len(pictures))
    return stripped(pictures, recipe.strip, recipe.options.keep_metadata)


def _job(entry: Entry, recipe: Recipe, max_pixels: int) -> _Job:
    pictures = [picture for source in entry.inputs for picture in _read(source, max_pixels, recipe.every)]
    try:
        return _Job(entry, _prepared(pictures, recipe))
    except EpitomeError as error:
        return _Job(replace(entry, error=_blamed(error, entry)), [])


def _runs(entries: list[Entry], recipe: Recipe, max_pixels: int) -> Iterator[list[_Job]]:
    """Jobs that are in memory together: as many as share launches, which shows only as they are read."""
    run, pixels, most = list[_Job](), 0, _LAUNCH_PIXELS * recipe.shares_launches
    for entry in entries:
        run.append(_job(entry, recipe, max_pixels))
        if (pixels := pixels + run[-1].pixels) >= most or entry is entries[-1]:
            yield run
            run, pixels = [], 0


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
        pixel_seconds = (time.perf_counter() - start) / max(sum(job.pixels for job in jobs), 1)
    for job, contents in zip(jobs, results):
        job.levels, job.entry.seconds = [contents] if contents else (), pixel_seconds * job.pixels


def _note_exact_sources(
    entry: Entry, pictures: list[Picture], images: Sequence[ImageInfo], options: Options | CodecOptions
) -> None:
    """Each source that the output holds exactly gets a digest of what that is."""
    lossy = {image.name for image in images if image.rms}
    start = 0
    for source in entry.held:
        own, start = pictures[start : start + source.frames], start + source.frames
        source.exact = ""
        if not any(picture.name in lossy for picture in own):
            digest = hashlib.sha256(b"visible" if getattr(options, "drop_hidden", False) else b"")
            for picture in own:
                digest.update(repr((picture.pixels.shape, sorted(picture.metadata.items()))).encode())
                digest.update(np.ascontiguousarray(picture.pixels).data)
            source.exact = digest.hexdigest()[:16]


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
    entry.notes = [*notes_of(pictures), *entry.notes]
    _note_exact_sources(entry, pictures, images, options)
    entry.images, entry.pixels = len(images), sum(image.width * image.height for image in images)
    entry.psnr, entry.disk_bytes, entry.backend = worst if math.isfinite(worst) else 0.0, len(data), device.backend
    return data


def stop_if_disk_is_full(error: EpitomeError) -> None:
    if is_full_disk(error):
        raise OutputError(f"{error}; the run has stopped, and the next goes on from here") from None


def _blamed(error: EpitomeError, entry: Entry) -> str:
    """A job's own failure, as a line that names an input. One of the device or the disk is raised."""
    if isinstance(error, DeviceError):
        raise error
    stop_if_disk_is_full(error)
    is_named = any(source.path in cause(error) for source in entry.inputs)
    return str(error) if is_named else f"{(entry.held or entry.inputs)[0].path}: {error}"


def _finished(job: _Job, recipe: Recipe, device: Device, max_pixels: int, runner: Runner | None) -> Entry:
    entry = job.entry
    if not job.pictures:
        return replace(entry, error=entry.error or entry.inputs[0].error)
    try:
        data = _encode(job, recipe, device, max_pixels, runner)
        entry.output_sha256, entry.staged = hashlib.sha256(data).hexdigest(), stage(recipe.folder, entry.output, data)
    except EpitomeError as error:
        return Entry(entry.output, entry.inputs, entry.options, _blamed(error, entry))
    return entry


def _video_jobs(entry: Entry, recipe: Recipe, max_pixels: int) -> Iterator[tuple[_Job, KeptRun]]:
    """One for each run of frames, which is held only until the next is asked for."""
    (source,) = entry.inputs
    with reading(source.path):
        _stamp(source)
    source.sha256 = digest_of(source.path)
    frames = named_frames(source.path, source.name, max_pixels, recipe.every)
    for pictures in runs_of((_prepared([frame], recipe)[0] for frame in frames), max_pixels):
        own = Entry(entry.output, [replace(source, frames=len(pictures))], entry.options)
        yield _Job(own, pictures), KeptRun(recipe.folder, own, pictures)


def _made_run(
    job: _Job, kept: KeptRun, recipe: Recipe, device: Device, max_pixels: int, runner: Runner | None
) -> tuple[Entry, bytes]:
    data = _encode(job, recipe, device, max_pixels, runner)
    job.entry.output_sha256 = hashlib.sha256(data).hexdigest()
    kept.write(job.entry, data)
    return job.entry, data


def help_with_videos(entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None) -> list[Entry]:
    """Factor the runs that no other worker has taken. What is wrong with a video shows later, in its own job."""
    device = open_device(compute)
    for entry in entries:
        try:
            for job, kept in _video_jobs(entry, recipe, compute.max_pixels):
                with kept.claimed() as is_ours:
                    if is_ours and not kept.read():
                        _made_run(job, kept, recipe, device, compute.max_pixels, None)
        except EpitomeError as error:
            _blamed(error, entry)
    return entries


def _joined(entry: Entry, runs: list[Entry]) -> Entry:
    """The first run is the output, and the others are its parts."""
    stem, suffix = posixpath.splitext(entry.output)
    parts = [
        Part(f"{stem}.{number:04}.{run.output_sha256[:8]}{suffix}", run.output_sha256, run.images, run.staged)
        for number, run in enumerate(runs[1:], 1)
    ]
    summed = ("images", "pixels", "source_bytes", "memory_bytes", "disk_bytes", "seconds")
    totals: dict[str, Any] = {name: sum(getattr(run, name) for run in runs) for name in summed}
    digests = [run.inputs[0].exact for run in runs]
    exact = hashlib.sha256("".join(digests).encode()).hexdigest()[:16] if all(digests) else ""
    return replace(
        runs[0],
        inputs=[replace(entry.inputs[0], frames=totals["images"], exact=exact)],
        notes=list(dict.fromkeys(note for run in runs for note in run.notes)),
        psnr=min((run.psnr for run in runs if run.psnr), default=0.0),
        parts=parts,
        **totals,
    )


def _finished_video(entry: Entry, recipe: Recipe, device: Device, max_pixels: int, runner: Runner | None) -> Entry:
    runs = []
    try:
        for job, kept in _video_jobs(entry, recipe, max_pixels):
            run, data = kept.read() or _made_run(job, kept, recipe, device, max_pixels, runner)
            runs.append(replace(run, staged=stage(recipe.folder, entry.output, data)))
    except EpitomeError as error:
        return replace(entry, error=_blamed(error, entry))
    return _joined(entry, runs)


def _finished_model(entry: Entry, recipe: Recipe, device: Device, max_pixels: int) -> Entry:
    (source,) = entry.inputs
    assert isinstance(recipe.options, Options)
    try:
        with reading(source.path):
            _stamp(source)
        source.sha256, source.frames = digest_of_source(source), 1
        with KERNELS:
            start = time.perf_counter()
            data, made, entry.notes = convert(
                device, source.path, recipe.options, FALLBACK_SIDE, max_pixels, lambda *_: None
            )
            entry.seconds = round(time.perf_counter() - start, 6)
        entry.output_sha256, entry.staged = hashlib.sha256(data).hexdigest(), stage(recipe.folder, entry.output, data)
    except EpitomeError as error:
        return Entry(entry.output, entry.inputs, entry.options, _blamed(error, entry))
    entry.disk_bytes, entry.backend = len(data), device.backend
    if made:
        images = [image.info for image in made.images]
        entry.images, entry.pixels = len(images), sum(image.width * image.height for image in images)
        entry.source_bytes, entry.memory_bytes = made.source_bytes, made.memory_bytes
        entry.psnr = min((image.psnr for image in images if image.rms), default=0.0)
        source.exact = source.sha256[:16] if recipe.options.exact else ""
    return entry


def produce(entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None) -> list[Entry]:
    """A failure of a job's own is recorded in its entry. One of the device or the disk is raised."""
    device, results, stills = open_device(compute), [], []
    for entry in entries:
        if entry.is_model:
            results.append(_finished_model(entry, recipe, device, compute.max_pixels))
        elif is_streamed(entry, recipe):
            results.append(_finished_video(entry, recipe, device, compute.max_pixels, runner))
        else:
            stills.append(entry)
    for run in _runs(stills, recipe, compute.max_pixels):
        if recipe.shares_launches and isinstance(recipe.options, Options):
            _share_launches([job for job in run if len(job.pictures) == 1], recipe.options, device)
        results += [_finished(job, recipe, device, compute.max_pixels, runner) for job in run]
        run.clear()  # before the next is read
    return results
