"""`factor`."""

import re
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..basics.files import check_writable, refuse_overwriting
from ..errors import OptionError
from . import flags
from .output import finish, progress_bar
from .summary import disk_line, figures, headline, ran_line, written


def _layers(texts: list[str]) -> dict[str, dict[str, Any]]:
    layers: dict[str, dict[str, Any]] = {}
    for text in texts:
        first, *rest = re.split(r",(?=(?:kind|texture|psnr)=)", text)  # a file's name may hold commas
        name, _, file = first.partition("=")
        if not file or name in layers:
            raise OptionError(f"--layer takes NAME=FILE[,kind=K][,texture=T][,psnr=DB], each NAME once, not {text!r}")
        layers[name] = {"file": Path(file), **flags.params(rest)}
        if psnr := flags.numbers("a layer's psnr", layers[name].get("psnr"), float):
            layers[name]["psnr"] = psnr[0] if len(psnr) == 1 else psnr
    return layers


@flags.grouped(options=flags.factoring, compute=flags.compute)
def factor(
    *,
    inputs: Annotated[
        list[Path] | None,
        flags.path_argument(metavar="INPUT...", help="Images, folders or videos; they share one epitome."),
    ] = None,
    output: Annotated[Path, flags.output_option(metavar="X.epi", help="The file to write.")],
    options: flags.Keywords,
    layer: Annotated[
        list[str] | None, Option(metavar="NAME=FILE[,kind=K][,texture=T][,psnr=DB]", help="A material's layer.")
    ] = None,
    care: Annotated[
        Path | None, flags.path_option(metavar="MASK", help="Only pixels where the mask is not 0 are ever seen.")
    ] = None,
    metrics: Annotated[bool, Option("--metrics", help="Also report SSIM, FLIP, and plain textures' memory.")] = False,
    overwrite: flags.Overwrite = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Factor images into one epitome and their transform maps."""
    from .. import api
    from ..images.folders import image_files
    from ..metrics.perceptual import require_libraries
    from .originals import add_perceptual

    start, layers = time.perf_counter(), _layers(layer or [])
    sources = inputs or [one["file"] for one in layers.values()]
    files = [file for path in sources for file in image_files(path, videos=options["every"] is not None)]
    refuse_overwriting(output, [*files, *sources, *filter(None, [options["protect"], options["epitome"], care])])
    check_writable(output)
    if not overwrite:
        api.Factoring._check_place(output)
    if metrics:
        require_libraries()
    with progress_bar() as progress:
        factoring = api.factor(inputs or None, layer=layers, care=care, progress=progress, **options, **compute)
    factoring.save(output, overwrite=overwrite)
    result = figures(factoring) | written(factoring, files, output, time.perf_counter() - start)
    if metrics:
        add_perceptual(result, factoring, sources, compute["max_pixels"], are_in_order=bool(layers))
    finish(result, [*headline(output, result), disk_line(result), ran_line(result)], as_json)
