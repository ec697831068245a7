"""`export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..files import refuse_overwriting
from . import flags
from .output import finish
from .summary import disk_bytes, disk_line, figures, headline


def export(
    file: flags.Factored,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", readable=False, help="The folder to write.")],
    container: Annotated[str, Option(metavar="ktx2|dds", help="The file type of compressed pages.")] = "ktx2",
    level: flags.Level = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Write what a renderer needs: pages, maps, a manifest and shaders."""
    from .. import api

    refuse_overwriting(output, [file])
    factoring = api.load_factoring(file, level=level, max_pixels=max_pixels)
    written = factoring.export(output, container=container)
    result = figures(factoring) | {"outputs": list(map(str, written))}
    result |= {"disk_bytes_in": disk_bytes([file]), "disk_bytes_out": disk_bytes(written)}
    finish(result, [*headline(output, result), f"{disk_line(result)} in {len(written)} files"], as_json)
