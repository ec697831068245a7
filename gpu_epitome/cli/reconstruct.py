"""`reconstruct`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import OptionError
from ..files import Outputs, below, check_writable, refuse_overwriting
from . import flags
from .output import finish, progress_bar
from .summary import disk_bytes, disk_line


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
    import numpy as np

    from .. import api
    from ..images.write import check_format, encode, is_image_path

    refuse_overwriting(output, [file])
    stored = api.load(file, level=level, **compute)
    view: flags.Keywords = {"mip": mip} if isinstance(stored, api.Factoring) else {"scale": scale}
    if (mip and "mip" not in view) or (scale != 1 and "scale" not in view):
        raise OptionError(f"{file}: --mip is for factorings, and --scale for the fractal codec")
    wanted = range(len(stored.images)) if image is None else [stored._index(image)]
    to_folder = output.is_dir() or (not is_image_path(output) if len(wanted) > 1 else not output.suffix)
    if len(wanted) > 1 and not to_folder:
        raise OptionError(f"{file} holds {len(wanted)} images; give a folder as the output, or pick one with --image")
    paths = [below(output, f"{stored.images[index].name}.png") if to_folder else output for index in wanted]
    rectangle, notes = flags.numbers("--region", region, int), []
    for index, path in zip(wanted, paths):
        check_format(path, stored.images[index].channels, stored.images[index].depth)
        refuse_overwriting(path, list(file.iterdir()) if file.is_dir() else [file])
    check_writable(output, to_folder)
    with progress_bar() as progress, Outputs() as outputs:
        for done, (index, path) in enumerate(zip(wanted, paths)):
            progress("decoding", done / len(paths))
            pixels = np.atleast_3d(stored.reconstruct(image=index, region=rectangle, **view))
            data, remarks = encode(path, pixels, {} if strip else stored._metadata(index))
            notes += [f"{path}: {remark}" for remark in remarks]
            if to_folder:
                outputs.make_folder(path.parent)
            outputs.write(path, data)
    device = stored._device
    result = {
        "outputs": list(map(str, paths)),
        "saving": getattr(stored, "saving", None),
        "backend": device.backend,
        "notes": notes,
    }
    result |= {"disk_bytes_in": disk_bytes([file]), "disk_bytes_out": disk_bytes(paths)}
    written = f"{output}: {len(paths)} image{'s' * (len(paths) > 1)}, decoded on {device.backend} ({device.name})"
    finish(result, [written, disk_line(result)], as_json)
