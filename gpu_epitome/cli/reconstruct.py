"""`reconstruct`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..errors import InputError, OptionError
from ..files import Outputs, below, check_writable, refuse_overwriting
from ..options import Progress
from . import flags
from .output import fail_with, finish, progress_bar
from .summary import batch_files, disk_bytes, disk_line

if TYPE_CHECKING:
    from ..api import Compressed, Factoring


def _write(
    stored: "Factoring | Compressed", paths: dict[int, Path], view: flags.Keywords, strip: bool, progress: Progress
) -> list[str]:
    """All of one file's images, or none. Gives the notes."""
    import numpy as np

    from ..api import Factoring
    from ..container.metadata import without_tags
    from ..images.write import encode

    own, other, default = ("mip", "scale", 1) if isinstance(stored, Factoring) else ("scale", "mip", 0)
    if view[other] != default:
        raise OptionError("--mip is for factorings, and --scale for the fractal codec")
    notes, chosen = [], {own: view[own], "region": view["region"]}
    with Outputs() as outputs:
        for done, (index, path) in enumerate(paths.items()):
            progress("decoding", done / len(paths))
            pixels = np.atleast_3d(stored.reconstruct(image=index, **chosen))
            metadata = stored._metadata(index)
            data, remarks = encode(path, pixels, without_tags(metadata) if strip else metadata)
            notes += [f"{path}: {remark}" for remark in remarks]
            outputs.make_folder(path.parent)
            outputs.write(path, data)
    return notes


def _paths(file: Path, stored: "Factoring | Compressed", image: str | None, output: Path) -> dict[int, Path]:
    from ..images.write import check_format, is_image_path

    wanted = range(len(stored.images)) if image is None else [stored._index(image)]
    to_folder = output.is_dir() or (not is_image_path(output) if len(wanted) > 1 else not output.suffix)
    if len(wanted) > 1 and not to_folder:
        raise OptionError(f"{file} holds {len(wanted)} images; give a folder as the output, or pick one with --image")
    paths = {index: below(output, f"{stored.images[index].name}.png") if to_folder else output for index in wanted}
    for index, path in paths.items():
        check_format(path, stored.images[index].channels, stored.images[index].depth)
        refuse_overwriting(path, list(file.iterdir()) if file.is_dir() else [file])
    check_writable(output, to_folder)
    return paths


@flags.grouped(compute=flags.compute)
def reconstruct(
    file: flags.Stored,
    *,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", readable=False, help="An image file; for a collection, a folder.")
    ],
    image: Annotated[str | None, Option(metavar="NAME", help="Only this image of a collection.")] = None,
    region: Annotated[str | None, Option(metavar="X,Y,W,H", help="Only this rectangle.")] = None,
    level: flags.Level = None,
    mip: Annotated[int, Option(metavar="N", help="A mip level of a factoring.")] = 0,
    scale: Annotated[float, Option(metavar="F", help="Decode a fractal file at this times its size.")] = 1,
    strip: flags.Strip = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Decode into image files."""
    from .. import api

    refuse_overwriting(output, [file])
    view = {"mip": mip, "scale": scale, "region": flags.numbers("--region", region, int)}
    files, written, notes, failures, stored = batch_files(file, image), dict[Path, None](), [], [], None
    if files is None or image is not None:
        stored = api.load(source := files[0] if files else file, level=level, **compute)
        paths = _paths(source, stored, image, output)
        with progress_bar() as progress:
            notes, written = _write(stored, paths, view, strip, progress), dict.fromkeys(paths.values())
    else:
        check_writable(output, is_folder=True)
        with progress_bar() as progress:
            for done, source in enumerate(files):
                progress("decoding", done / len(files))
                try:
                    stored = api.load(source, level=level, **compute)
                    paths = {index: below(output, f"{info.name}.png") for index, info in enumerate(stored.images)}
                    if twin := next((path for path in paths.values() if path in written), None):
                        raise InputError(f"{source}: another of the batch's files has already given {twin}")
                    notes += _write(stored, paths, view, strip, lambda *_: None)
                    written |= dict.fromkeys(paths.values())
                except InputError as error:
                    failures.append(str(error))
    backend, where = (
        (stored._device.backend, f", decoded on {stored._device.backend} ({stored._device.name})")
        if stored
        else (None, "")
    )
    result = {
        "outputs": list(map(str, written)),
        "saving": None if files else getattr(stored, "saving", None),
        "backend": backend,
    }
    result |= {
        "notes": notes,
        "failures": failures,
        "disk_bytes_in": disk_bytes(files or [file]),
        "disk_bytes_out": disk_bytes(list(written)),
    }
    finish(result, [f"{output}: {len(written)} image{'s' * (len(written) != 1)}{where}", disk_line(result)], as_json)
    fail_with(failures)
