"""`reconstruct`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import OptionError
from ..files import Outputs, below, check_writable, refuse_overwriting
from . import flags
from .output import finish, progress_bar
from .summary import disk_bytes, disk_line


def reconstruct(
    file: flags.Factored,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", readable=False, help="An image file; for a collection, a folder.")
    ],
    image: Annotated[str | None, Option(metavar="NAME", help="Only this image of a collection.")] = None,
    region: Annotated[str | None, Option(metavar="X,Y,W,H", help="Only this rectangle.")] = None,
    strip: Annotated[bool, Option("--strip", help="Leave out the ICC profile, EXIF and XMP.")] = False,
    backend: flags.Backend = "auto",
    devices: flags.Devices = None,
    threads: flags.Threads = None,
    memory: flags.Memory = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Decode a factoring into image files."""
    import numpy as np

    from .. import api
    from ..factored import checked_region
    from ..images.write import check_format, encode, is_image_path

    refuse_overwriting(output, [file])
    factoring = api.load(file, **flags.compute(backend, devices, threads, memory, max_pixels))
    wanted = factoring._contents.images if image is None else [factoring._placed(image)]
    to_folder = output.is_dir() or (not is_image_path(output) if len(wanted) > 1 else not output.suffix)
    if len(wanted) > 1 and not to_folder:
        raise OptionError(f"{file} holds {len(wanted)} images; give a folder as the output, or pick one with --image")
    paths = [below(output, f"{placed.info.name}.png") if to_folder else output for placed in wanted]
    rectangle, notes = flags.numbers("--region", region), []
    for placed, path in zip(wanted, paths):
        check_format(path, placed.info.channels, placed.info.depth)
        checked_region(rectangle, placed.info)
        refuse_overwriting(path, list(file.iterdir()) if file.is_dir() else [file])
    check_writable(output, to_folder)
    with progress_bar() as progress, Outputs() as outputs:
        for done, (placed, path) in enumerate(zip(wanted, paths)):
            progress("decoding", done / len(paths))
            pixels = np.atleast_3d(factoring.reconstruct(image=placed.info.name, region=rectangle))
            data, remarks = encode(path, pixels, {} if strip else placed.metadata)
            notes += [f"{path}: {remark}" for remark in remarks]
            if to_folder:
                outputs.make_folder(path.parent)
            outputs.write(path, data)
    device = factoring._decoder(wanted[0])[1]
    result = {"outputs": list(map(str, paths)), "saving": factoring.saving, "backend": device.backend, "notes": notes}
    result |= {"disk_bytes_in": disk_bytes([file]), "disk_bytes_out": disk_bytes(paths)}
    written = f"{output}: {len(paths)} image{'s' * (len(paths) > 1)}, decoded on {device.backend} ({device.name})"
    finish(result, [written, disk_line(result)], as_json)
