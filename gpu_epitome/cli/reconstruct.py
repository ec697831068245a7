"""`reconstruct`."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..basics.files import Outputs, below, check_writable, is_full_disk, refuse_overwriting, refuse_replacing
from ..errors import InputError, OptionError, OutputError
from ..options import Progress, no_progress
from . import flags
from .output import fail_with, finish, progress_bar
from .summary import batch_files, disk_bytes, disk_line

if TYPE_CHECKING:
    from ..compressed import Compressed
    from ..factored import Factoring


@dataclass
class _Done:
    """What a run has written, noted and failed at so far."""

    written: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    stored: "Factoring | Compressed | None" = None  # the last that was opened


class _FileNames:
    """Gives each image a file of its own in a folder: `y` cannot be y.png if another is named `y.png/z`."""

    def __init__(self, folder: Path, names: Iterable[str], notes: list[str]) -> None:
        self._folder, self._notes = folder, notes
        self._own = {f"{name}.png" for name in names}
        self._taken = {str(parent) for name in self._own for parent in PurePosixPath(name).parents}

    def path_for(self, name: str) -> Path:
        spares = (spare for number in count(2) if (spare := f"{name}~{number}.png") not in self._own)
        file = next(file for file in chain([f"{name}.png"], spares) if file not in self._taken)
        self._taken.add(file)
        if file != f"{name}.png":
            self._notes.append(f"{self._folder / file}: it is the image {name}, whose own name another has taken")
        return below(self._folder, file)


@dataclass(frozen=True)
class _Asked:
    """What to decode of each image, and how to write it."""

    region: list[int] | None = None
    mip: int = 0
    scale: float = 1
    strip: bool = False
    keep_metadata: bool = False
    overwrite: bool = False


def _write(stored: "Factoring | Compressed", paths: dict[int, Path], asked: _Asked, progress: Progress) -> list[str]:
    """All of one file's images, or none. Gives the notes."""
    import numpy as np

    from ..container.metadata import PRIVATE, shareable
    from ..factored import Factoring
    from ..images.thumbnails import without_thumbnails
    from ..images.write import encode

    if isinstance(stored, Factoring) and asked.scale == 1:
        decode = partial(stored.reconstruct, mip=asked.mip)
    elif not isinstance(stored, Factoring) and asked.mip == 0:
        decode = partial(stored.reconstruct, scale=asked.scale)
    else:
        raise OptionError("--mip is for factorings, and --scale for the fractal codec")
    if not asked.overwrite:
        for path in paths.values():
            refuse_replacing(path)
    notes = []
    with Outputs() as outputs:
        for done, (index, path) in enumerate(paths.items()):
            progress("decoding", done / len(paths))
            pixels = np.atleast_3d(decode(image=index, region=asked.region))
            held = stored._metadata(index)
            metadata = shareable(held, asked.strip, asked.keep_metadata)
            data, remarks = encode(path, pixels, without_thumbnails(metadata) if asked.region else metadata)
            if not asked.strip and any(kind in held and kind not in metadata for kind in PRIVATE):
                remarks.append("the stored EXIF and XMP are left out; --keep-metadata writes them")
            notes += [f"{path}: {remark}" for remark in remarks]
            outputs.make_folder(path.parent)
            outputs.write(path, data)
    return notes


def _paths(
    file: Path, stored: "Factoring | Compressed", image: str | None, output: Path, notes: list[str]
) -> dict[int, Path]:
    from ..images.write import check_format, is_image_path

    wanted = range(len(stored.images)) if image is None else [stored._index(image)]
    to_folder = os.path.isdir(output) or (not is_image_path(output) if len(wanted) > 1 else not output.suffix)
    if len(wanted) > 1 and not to_folder:
        raise OptionError(f"{file} holds {len(wanted)} images; give a folder as the output, or pick one with --image")
    names = _FileNames(output, (stored.images[index].name for index in wanted), notes)
    paths = {index: names.path_for(stored.images[index].name) if to_folder else output for index in wanted}
    for index, path in paths.items():
        check_format(path, stored.images[index].channels, stored.images[index].depth)
        refuse_overwriting(path, list(file.iterdir()) if file.is_dir() else [file])
    check_writable(output, to_folder)
    return paths


def _write_file(files: list[Path], image: str | None, output: Path, opening: flags.Keywords, asked: _Asked) -> _Done:
    """The one of them that has the image, since a long video lies in several."""
    from .. import loading

    for file in files:
        stored = loading.load(file, **opening)
        if any(info.name == image for info in stored.images):
            break
    done = _Done(stored=stored)
    paths = _paths(file, stored, image, output, done.notes)
    with progress_bar() as progress:
        done.notes += _write(stored, paths, asked, progress)
    done.written += paths.values()
    return done


def _write_batch(folder: Path, output: Path, opening: flags.Keywords, asked: _Asked) -> _Done:
    """A file that fails does not stop the rest."""
    from .. import loading
    from ..batches.index import replay
    from ..images.write import is_image_path

    if is_image_path(output) and not os.path.isdir(output):
        raise OptionError(f"{folder} is a batch; give a folder as the output, or pick one image with --image")
    check_writable(output, is_folder=True)
    index = replay(folder)
    entries, done = index.by_file().values(), _Done(notes=index.undone())
    names = _FileNames(output, (source.name for entry in entries for source in entry.held), done.notes)
    good = [entry for entry in entries if entry.has_images]
    with progress_bar() as progress:
        for place, entry in enumerate(good):
            progress("decoding", place / len(good))
            try:
                done.stored = stored = loading.load(folder / entry.output, **opening)
                within = f"{entry.inputs[0].name}/" if entry.is_model else ""  # all models' images have the same names
                shown = {n: info.name for n, info in enumerate(stored.images) if entry.shows(info.name)}
                paths = {n: names.path_for(within + name) for n, name in shown.items()}
                done.notes += _write(stored, paths, asked, no_progress)
                done.written += paths.values()
            except (InputError, OutputError) as error:
                if is_full_disk(error):
                    raise
                done.failures.append(str(error))
    return done


@flags.grouped(compute=flags.compute)
def reconstruct(
    file: flags.Stored,
    *,
    output: Annotated[Path, flags.output_option(metavar="OUT", help="An image file; for a collection, a folder.")],
    image: Annotated[str | None, Option(metavar="NAME", help="Only this image of a collection.")] = None,
    region: Annotated[str | None, Option(metavar="X,Y,W,H", help="Only this rectangle.")] = None,
    level: flags.Level = None,
    mip: Annotated[int, Option(metavar="N", help="A mip level of a factoring.")] = 0,
    scale: Annotated[float, Option(metavar="F", help="Decode a fractal file at this times its size.")] = 1,
    strip: flags.Strip = False,
    keep_metadata: flags.KeepMetadata = False,
    overwrite: flags.Overwrite = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Decode into image files."""
    refuse_overwriting(output, [file])
    asked = _Asked(flags.numbers("--region", region, int), mip, scale, strip, keep_metadata, overwrite)
    files, opening = batch_files(file, image), {"level": level, **compute}
    if files is not None and image is None:
        done = _write_batch(file, output, opening, asked)
    else:
        if files and image and files[0].suffix == ".glb":
            image = image.rpartition("/")[2]
        done = _write_file(files or [file], image, output, opening, asked)
    device, count = done.stored._device if done.stored else None, len(done.written)
    result = {
        "outputs": list(map(str, done.written)),
        "saving": None if files else getattr(done.stored, "saving", None),
        "backend": device and device.backend,
        "notes": done.notes,
        "failures": done.failures,
        "disk_bytes_in": disk_bytes(files or [file]),
        "disk_bytes_out": disk_bytes(done.written),
    }
    where = f", decoded on {device.backend} ({device.name})" if device else ""
    finish(result, [f"{output}: {count} {'image' if count == 1 else 'images'}{where}", disk_line(result)], as_json)
    fail_with(done.failures)
