"""A long video to one factoring, a run of frames at a time. Each run has atlases of its own, so they just follow on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ..basics.files import PathLike
from ..basics.limits import MAX_FRAMES, MAX_METADATA_BYTES
from ..device import Device
from ..errors import InputError
from ..factoring.description import RUNS, describe, to_json
from ..factoring.model import Atlas, Contents, Placed
from ..images.collect import named_frames
from ..images.meaning import as_meant, check_patterns
from ..images.names import frame_names, names_for
from ..images.picture import Picture, notes_of, stripped
from ..images.runs import runs_of
from ..options import Options, Progress
from .pipeline import factor_pictures
from .remarks import remarks_by_kind

_ADVICE = "`batch` takes any number, and --every takes fewer"


def can_stream(options: Options) -> bool:
    """The others make one epitome, or one ladder of levels, of all the frames together."""
    return bool(options.compact) and not (options.progressive or options.is_papers or options.epitome_size)


def _end_to_end(runs: Sequence[Contents]) -> Contents:
    if len(runs) == 1:
        return runs[0]
    images, atlases = list[Placed](), list[Atlas]()
    for run in runs:
        images += [replace(image, atlas=len(atlases) + image.atlas) for image in run.images]
        atlases += run.atlases
    loosest = min(runs, key=lambda run: run.settings.get("psnr", 0))  # a default target may have been eased
    facts = [own for run in runs for own in run.settings["atlases"]]
    settings = {**loosest.settings, RUNS: len(runs), "atlases": facts}
    return Contents(tuple(images), tuple(atlases), settings, max(run.version for run in runs))


def _frames(path: PathLike, count: int, options: Options, strip: bool, max_pixels: int) -> Iterator[Picture]:
    ((stem,),) = names_for([Path(path).name], [1])
    for number, frame in enumerate(named_frames(path, stem, max_pixels, options.every)):
        if not number and options.kinds:
            check_patterns(options, [(name, frame.label) for name in frame_names(stem, count)])
        yield from stripped(as_meant([frame], [options]), strip, options.keep_metadata)


def factor_video(
    device: Device, path: PathLike, count: int, options: Options, strip: bool, max_pixels: int, progress: Progress
) -> tuple[Contents, list[str]]:
    """Also gives the notes. `count` is how many frames are expected."""
    if count > MAX_FRAMES:
        raise InputError(f"{path}: its {count:,} frames pass one file's limit of {MAX_FRAMES:,}; {_ADVICE}")
    runs, notes, done, described = list[Contents](), dict[str, str](), 0, 0
    for pictures in runs_of(_frames(path, count, options, strip, max_pixels), max_pixels):

        def report(stage: str, share: float, done: int = done, frames: int = len(pictures)) -> None:
            progress(stage, min((done + share * frames) / count, 1))

        (run,) = factor_pictures(device, pictures, [None] * len(pictures), options, report)
        runs.append(run)
        notes |= {note: note for note in notes_of(pictures)}
        for kind, note in remarks_by_kind(run, pictures):
            notes.setdefault(kind, note)  # runs differ in its figures, and the first stands for all
        done, described = done + len(pictures), described + len(to_json(describe(run)))
        if done > MAX_FRAMES or described > MAX_METADATA_BYTES:
            raise InputError(f"{path}: one file cannot describe {done:,} of its frames; {_ADVICE}")
    progress("factoring", 1)
    return _end_to_end(runs), list(notes.values())
