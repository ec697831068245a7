"""`export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..basics.files import refuse_overwriting
from . import flags
from .output import complain, finish
from .summary import disk_bytes, disk_line, figures, headline


def export(
    file: flags.Factored,
    output: Annotated[Path, flags.output_option(metavar="DIR", help="The folder to write.")],
    container: Annotated[str, Option(metavar="ktx2|dds", help="The file type of compressed pages.")] = "ktx2",
    plain: Annotated[
        bool, Option("--plain", help="Where the plain codec won, also write an ordinary KTX2 with its mip levels.")
    ] = False,
    overwrite: flags.Overwrite = False,
    level: flags.Level = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Write what a renderer needs: pages, maps, a manifest and shaders."""
    from .. import loading
    from ..render.plain import plain_images

    refuse_overwriting(output, [file])
    factoring = loading.load_factoring(file, level=level, max_pixels=max_pixels)
    written = factoring.export(output, container=container, plain=plain, overwrite=overwrite)
    won = plain_images(factoring._contents)
    if plain and not won:
        complain("note", "no image is stored as a plain compressed texture, so --plain adds no file")
    result = figures(factoring) | {"outputs": list(map(str, written))}
    result |= {"disk_bytes_in": disk_bytes([file]), "disk_bytes_out": disk_bytes(written)}
    lines = [*headline(output, result), f"{disk_line(result)} in {len(written)} files"]
    if won and not plain:
        lines.append("  plain     the plain codec won; --plain also writes an ordinary KTX2, which needs no shader")
    finish(result, lines, as_json)
