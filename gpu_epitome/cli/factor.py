"""`factor`."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import OptionError
from ..files import check_writable, refuse_overwriting
from . import flags
from .output import finish, progress_bar
from .summary import add_perceptual, disk_bytes, disk_line, figures, headline


def _params(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise OptionError(f"--param takes NAME=VALUE, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs)


def factor(
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT...", readable=False, help="Images or folders; they share one epitome.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="X.epi", readable=False, help="The file to write.")],
    psnr: Annotated[float | None, Option(metavar="DB", help="Least memory with this PSNR in each image (32).")] = None,
    bpp: Annotated[
        float | None, Option(metavar="BITS", help="Best quality within these bits of memory per pixel.")
    ] = None,
    tolerance: Annotated[float | None, Option(metavar="E", help="A bound on every block's RMS error.")] = None,
    exact: Annotated[bool, Option("--exact", help="Every sample comes back unchanged.")] = False,
    drop_hidden: Annotated[bool, Option("--drop-hidden", help="With --exact, free the colour under alpha 0.")] = False,
    max_error: Annotated[int | None, Option(metavar="N", help="No sample is off by more than N.")] = None,
    protect: Annotated[
        Path | None, Option(metavar="MASK", readable=False, help="Pixels where the mask is not 0 stay exact.")
    ] = None,
    method: Annotated[str, Option(metavar="auto|wang", help="auto is our best; wang is the paper's.")] = "auto",
    param: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A knob of the method; repeatable.")] = None,
    effort: Annotated[str, Option(metavar="fast|normal|best", help="Search time against saving.")] = "normal",
    block: Annotated[int | None, Option(metavar="N", help="One block size; chosen per block by default.")] = None,
    alpha: Annotated[str, Option(metavar="coverage|data", help="What alpha means.")] = "coverage",
    strip: Annotated[bool, Option("--strip", help="Leave out the ICC profile, EXIF and XMP.")] = False,
    metrics: Annotated[bool, Option("--metrics", help="Also report SSIM and FLIP.")] = False,
    backend: flags.Backend = "auto",
    devices: flags.Devices = None,
    threads: flags.Threads = None,
    memory: flags.Memory = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Factor images into one epitome and their transform maps."""
    from .. import api
    from ..images.collect import image_files
    from ..metrics.perceptual import require_libraries

    start, files = time.perf_counter(), [file for path in inputs for file in image_files(path)]
    refuse_overwriting(output, [*files, *inputs, *([protect] if protect else [])])
    check_writable(output)
    if metrics:
        require_libraries()
    with progress_bar() as progress:
        factoring = api.factor(
            inputs,
            psnr=psnr,
            bpp=bpp,
            tolerance=tolerance,
            exact=exact,
            drop_hidden=drop_hidden,
            max_error=max_error,
            protect=protect,
            method=method,
            param=_params(param or []),
            effort=effort,
            block=block,
            alpha=alpha,
            strip=strip,
            progress=progress,
            **flags.compute(backend, devices, threads, memory, max_pixels),
        )
    factoring.save(output)
    result: dict[str, Any] = figures(factoring) | {"output": str(output), "seconds": time.perf_counter() - start}
    result |= {
        "disk_bytes_in": disk_bytes(files),
        "disk_bytes_out": disk_bytes([output]),
        "notes": list(factoring.notes),
    }
    if result["disk_bytes_out"] > result["disk_bytes_in"]:
        result["notes"].append(f"{output} is larger on disk than its input; the saving is in a renderer's memory")
    if metrics:
        add_perceptual(result, factoring, inputs, max_pixels)
    ran = f"  ran       {result['seconds']:.1f} s on {result['settings']['backend']} ({result['settings']['device']})"
    finish(result, [*headline(output, result), disk_line(result), ran], as_json)
