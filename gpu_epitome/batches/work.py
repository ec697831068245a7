"""What a worker does with a bundle of jobs: read, factor or compress, and stage the results."""

import hashlib
import io
import math
import posixpath
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..basics.files import digest_of, is_full_disk, open_input, reading
from ..basics.limits import MAX_FRAMES
from ..codecs import epz
from ..codecs.pipeline import compress_pictures
from ..device import Device, open_device
from ..encoder.pipeline import factor_pictures
from ..encoder.remarks import remarks
from ..encoder.separate import factor_separately
from ..errors import DeviceError, DeviceMemoryError, EpitomeError, InputError, OutputError, cause
from ..factoring import epi
from ..factoring.model import Contents, ImageInfo
from ..images.collect import named_frames, protection, read_named
from ..images.meaning import as_meant
from ..images.picture import Picture, notes_of, stripped
from ..images.runs import runs_of
from ..images.video import EXTENSIONS as VIDEO_EXTENSIONS
from ..loading import load_factoring
from ..models.convert import FALLBACK_SIDE, convert
from ..options import CodecOptions, Compute, Options, no_progress
from ..search.group import Runner
from .corners import corners_of
from .folder import stage
from .index import Entry, Part, SourceFile
from .looks import look_of
from .recipe import Recipe
from .sources import digest_of_source, member_bytes, size_of, stamp_of
from .videos import KeptRun

# A worker takes several bundles at a time: one has the kernels, while the others read or write.
KERNELS = threading.Lock()
_LAUNCH_PIXELS = 1 << 23  # of the images that share launches: four times what fills a large GPU with cells


def _stamp(source: SourceFile) -> None:
    """Before it is read, so that a change during the job shows in the next run."""
    source.stamp, source.error = stamp_of(source.file), ""
    source.size = size_of(source)


def _read(source: SourceFile, max_pixels: int, every: int | None) -> list[Picture]:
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


def count_frames(source: SourceFile, recipe: Recipe, max_pixels: int) -> int:
    """A video may have any number."""
    return MAX_FRAMES if _is_video(source) else len(_read(replace(source), max_pixels, recipe.every))


def _is_video(source: SourceFile) -> bool:
    return not source.member and source.path.lower().endswith(VIDEO_EXTENSIONS)


def is_streamed(entry: Entry, recipe: Recipe) -> bool:
    return recipe.factoring is not None and len(entry.inputs) == 1 and _is_video(entry.inputs[0])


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
    if recipe.factoring:
        pictures = as_meant(pictures, [recipe.factoring] * len(pictures))
    return stripped(pictures, recipe.strip, recipe.options.keep_metadata)


def _job(entry: Entry, recipe: Recipe, max_pixels: int) -> _Job:
    pictures = [picture for source in entry.inputs for picture in _read(source, max_pixels, recipe.every)]
    try:
        return _Job(entry, _prepared(pictures, recipe))
    except EpitomeError as error:
        return _Job(replace(entry, error=_blamed(error, entry)), [])


def _held_together(entries: list[Entry], recipe: Recipe, max_pixels: int) -> Iterator[list[_Job]]:
    """Jobs that are in memory at once: as many as share launches, which shows only as they are read."""
    jobs, pixels, most = list[_Job](), 0, _LAUNCH_PIXELS if recipe.shares_launches else 0
    for entry in entries:
        jobs.append(_job(entry, recipe, max_pixels))
        pixels += jobs[-1].pixels
        if pixels >= most or entry is entries[-1]:
            yield jobs
            jobs, pixels = [], 0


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


def _note_figures(entry: Entry, images: Sequence[ImageInfo], data: bytes, device: Device) -> None:
    entry.images, entry.pixels = len(images), sum(image.width * image.height for image in images)
    entry.psnr = min((image.psnr for image in images if image.rms), default=0.0)
    entry.disk_bytes, entry.output_sha256 = len(data), hashlib.sha256(data).hexdigest()
    entry.seconds, entry.backend = round(entry.seconds, 6), device.backend


@contextmanager
def _turn_at_the_kernels(entry: Entry) -> Iterator[None]:
    """Its time counts as the entry's, and the wait for it does not."""
    with KERNELS:
        start = time.perf_counter()
        yield
        entry.seconds += time.perf_counter() - start


@dataclass(frozen=True)
class _Setup:
    """What the jobs of one bundle are done with."""

    recipe: Recipe
    device: Device
    max_pixels: int
    runner: Runner | None


def _factored(job: _Job, options: Options, setup: _Setup) -> Sequence[Contents]:
    recipe, old = setup.recipe, None
    masks = protection(recipe.protect, job.pictures, setup.max_pixels)
    if recipe.epitome:
        with KERNELS:
            old = _epitome(recipe.epitome, setup.max_pixels)
    with _turn_at_the_kernels(job.entry):
        return factor_pictures(setup.device, job.pictures, masks, options, no_progress, (), old, setup.runner)


def _encode(job: _Job, setup: _Setup) -> bytes:
    """The output's bytes. The job's entry gets their figures."""
    entry, pictures, options = job.entry, job.pictures, setup.recipe.options
    if len({picture.name for picture in pictures}) < len(pictures):
        raise InputError(f"{pictures[0].label}: a frame and a file of its group have the same name")
    entry.notes = notes_of(pictures)
    if isinstance(options, CodecOptions):
        with _turn_at_the_kernels(entry):
            package = compress_pictures(setup.device, pictures, options, no_progress)
        data, images = epz.to_bytes(package), package.images
        entry.source_bytes = sum(picture.pixels.nbytes for picture in pictures)
    else:
        levels = job.levels or _factored(job, options, setup)
        data, images = epi.to_bytes(*levels), [image.info for image in levels[-1].images]
        entry.source_bytes, entry.memory_bytes = levels[-1].source_bytes, levels[-1].memory_bytes
        entry.notes += remarks(levels[-1], pictures, False, bool(setup.recipe.epitome))
    _note_exact_sources(entry, pictures, images, options)
    _note_figures(entry, images, data, setup.device)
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


def _finished(job: _Job, setup: _Setup) -> Entry:
    entry = job.entry
    if not job.pictures:
        return replace(entry, error=entry.error or entry.inputs[0].error)
    entry.staged = stage(setup.recipe.folder, entry.output, _encode(job, setup))
    return entry


def _or_failed(entry: Entry, finish: Callable[..., Entry], *arguments: object) -> Entry:
    try:
        return finish(*arguments)
    except EpitomeError as error:
        return Entry(entry.output, entry.inputs, entry.options, _blamed(error, entry))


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


def _made_run(job: _Job, kept: KeptRun, setup: _Setup) -> tuple[Entry, bytes]:
    data = _encode(job, setup)
    kept.write(job.entry, data)
    return job.entry, data


def help_with_videos(entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None) -> list[Entry]:
    """Factor the runs that no other worker has taken. What is wrong with a video shows later, in its own job."""
    setup = _Setup(recipe, open_device(compute), compute.max_pixels, None)
    for entry in entries:
        try:
            for job, kept in _video_jobs(entry, recipe, compute.max_pixels):
                with kept.claimed() as is_ours:
                    if is_ours and not kept.read():
                        _made_run(job, kept, setup)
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


def _finished_video(entry: Entry, setup: _Setup) -> Entry:
    runs = []
    for job, kept in _video_jobs(entry, setup.recipe, setup.max_pixels):
        run, data = kept.read() or _made_run(job, kept, setup)
        runs.append(replace(run, staged=stage(setup.recipe.folder, entry.output, data)))
    return _joined(entry, runs)


def _finished_model(entry: Entry, setup: _Setup) -> Entry:
    (source,), options = entry.inputs, setup.recipe.factoring
    assert options
    with reading(source.path):
        _stamp(source)
    source.sha256, source.frames = digest_of_source(source), 1
    with _turn_at_the_kernels(entry):
        data, made, notes = convert(setup.device, source.path, options, FALLBACK_SIDE, setup.max_pixels, no_progress)
    entry.notes, entry.staged = notes, stage(setup.recipe.folder, entry.output, data)
    _note_figures(entry, [image.info for image in made.images] if made else [], data, setup.device)
    if made:
        entry.source_bytes, entry.memory_bytes = made.source_bytes, made.memory_bytes
        source.exact = source.sha256[:16] if options.exact else ""
    return entry


def produce(entries: list[Entry], recipe: Recipe, compute: Compute, runner: Runner | None) -> list[Entry]:
    """A failure of a job's own is recorded in its entry. One of the device or the disk is raised."""
    setup, results, stills = _Setup(recipe, open_device(compute), compute.max_pixels, runner), [], []
    for entry in entries:
        if entry.is_model:
            results.append(_or_failed(entry, _finished_model, entry, setup))
        elif is_streamed(entry, recipe):
            results.append(_or_failed(entry, _finished_video, entry, setup))
        else:
            stills.append(entry)
    for jobs in _held_together(stills, recipe, compute.max_pixels):
        if recipe.factoring and recipe.shares_launches:
            _share_launches([job for job in jobs if len(job.pictures) == 1], recipe.factoring, setup.device)
        results += [_or_failed(job.entry, _finished, job, setup) for job in jobs]
        jobs.clear()  # before the next are read
    return results
