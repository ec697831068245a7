"""`model`."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..basics.files import check_writable, refuse_overwriting, refuse_replacing
from ..errors import OptionError
from . import flags
from .output import finish, progress_bar
from .summary import disk_bytes, disk_line, figures, headline, ran_line, written


@flags.grouped(compute=flags.compute)
def model(
    file: Annotated[Path, flags.path_argument(metavar="MODEL", help="A .gltf or .glb file.")],
    *,
    output: Annotated[Path, flags.output_option(metavar="X.glb", help="The file to write.")],
    psnr: Annotated[float | None, Option(metavar="DB", help="For each image, where triangles cover it (40).")] = None,
    exact: Annotated[bool, Option("--exact", help="Every texel that is drawn comes back unchanged.")] = False,
    max_error: Annotated[int | None, Option(metavar="N", help="No sample that is drawn is off by more.")] = None,
    method: Annotated[str, Option(metavar="auto|residual", help="residual has no epitome.")] = "auto",
    effort: Annotated[str, Option(metavar="instant|fast|normal|best", help="Search time against saving.")] = "normal",
    max_side: Annotated[int | None, Option(metavar="N", help="Shrink larger images as they are read.")] = None,
    fallback: Annotated[
        str, Option(metavar="SIDE|keep|none", help="The images that viewers without the plugin show.")
    ] = "64",
    overwrite: flags.Overwrite = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Factor the textures of a glTF model, and keep all else."""
    from ..models.convert import factor_model
    from ..models.gltf import files_of

    start = time.perf_counter()
    if output.suffix.lower() == ".gltf":
        raise OptionError(f"{output}: the output is binary, so name it .glb")
    inputs = files_of(file)
    refuse_overwriting(output, inputs)
    check_writable(output)
    if not overwrite:
        refuse_replacing(output)
    with progress_bar() as progress:
        made = factor_model(
            file,
            psnr=psnr,
            exact=exact,
            max_error=max_error,
            method=method,
            effort=effort,
            max_side=max_side,
            fallback=int(fallback) if fallback.isdecimal() else fallback,
            progress=progress,
            **compute,
        )
    made.save(output, overwrite=overwrite)
    if not made.textures:
        result: dict[str, Any] = {"output": str(output), "images": [], "notes": list(made.notes)}
        result |= {"disk_bytes_in": disk_bytes(inputs), "disk_bytes_out": disk_bytes([output])}
        finish(result, [f"{output}: nothing is factored", disk_line(result)], as_json)
        return
    result = figures(made.textures) | written(made.textures, inputs, output, time.perf_counter() - start)
    draw = "  draw      with three-epitome.js, which `export` writes: gltfLoader.register(epitomeLoader.gltfPlugin)"
    finish(result, [*headline(output, result), disk_line(result), ran_line(result), draw], as_json)
