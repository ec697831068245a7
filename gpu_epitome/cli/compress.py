"""`compress`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from ..basics.files import check_writable, refuse_overwriting
from . import flags
from .output import finish, progress_bar
from .summary import disk_line, figures, headline, ran_line, written


@flags.grouped(compute=flags.compute)
def compress(
    *,
    inputs: Annotated[list[Path], flags.path_argument(metavar="INPUT...", help="Images or folders.")],
    output: Annotated[Path, flags.output_option(metavar="X.epz", help="The file to write.")],
    codec: Annotated[str, Option(metavar="predictive|scalable|set|fractal", help="docs/papers.md compares them.")],
    method: Annotated[str, Option(metavar="auto|paper", help="Our best, or the published algorithm.")] = "auto",
    qp: flags.Qp = None,
    coverage: flags.Coverage = None,
    psnr: Annotated[float | None, Option(metavar="DB", help="The least PSNR in each image, for set (36).")] = None,
    bpp: Annotated[float | None, Option(metavar="BITS", help="The most bits per pixel, for fractal.")] = None,
    param: flags.Params = None,
    strip: flags.Strip = False,
    keep_metadata: flags.KeepMetadata = False,
    overwrite: flags.Overwrite = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Compress images for disk, with one of four codecs."""
    from .. import api
    from ..images.folders import image_files

    start, files = time.perf_counter(), [file for path in inputs for file in image_files(path)]
    refuse_overwriting(output, [*files, *inputs])
    check_writable(output)
    if not overwrite:
        api.Compressed._check_place(output)
    options: flags.Keywords = {"codec": codec, "method": method, "param": flags.params(param)}
    options |= {"qp": qp, "coverage": flags.coverage(coverage), "psnr": psnr, "bpp": bpp}
    with progress_bar() as progress:
        compressed = api.compress(
            inputs, strip=strip, keep_metadata=keep_metadata, progress=progress, **options, **compute
        )
    compressed.save(output, overwrite=overwrite)
    result = figures(compressed) | written(compressed, files, output, time.perf_counter() - start)
    finish(result, [*headline(output, result), disk_line(result), ran_line(result)], as_json)
