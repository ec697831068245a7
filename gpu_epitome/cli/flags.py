"""Flags that several commands share, as groups: functions that turn their flags into the library's keywords."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from ..errors import OptionError

Keywords = dict[str, Any]
_Command = Callable[..., None]
_Number = TypeVar("_Number", int, float)


# Paths are not checked here: the library gives the better message, and status 1.
path_argument, path_option = partial(Argument, readable=False), partial(Option, readable=False)
output_option = partial(path_option, "--output", "-o")

Factored = Annotated[Path, path_argument(metavar="FILE", help="An .epi or .glb file, or an export.")]
Stored = Annotated[Path, path_argument(metavar="FILE", help="An .epi, .epz, .glb, export or batch.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
Strip = Annotated[bool, Option("--strip", help="Leave out the colour profile and tags.")]
KeepMetadata = Annotated[bool, Option("--keep-metadata", help="Keep EXIF and XMP: places, names, serial numbers.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace whatever file is at the output's place.")]
Level = Annotated[int | None, Option(metavar="N", help="A coarser level, from 0; the start of a file is enough.")]
Params = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A knob of the method; repeatable.")]
MaxPixels = Annotated[int | None, Option(metavar="N", help="Refuse inputs of more pixels (268,435,456).")]
Qp = Annotated[int | None, Option(metavar="N", help="H.264's quantiser, for predictive and scalable (30).")]
Coverage = Annotated[str | None, Option(metavar="PERCENT|auto", help="How much of scalable's top layer is coded.")]


def grouped(**groups: Callable[..., Keywords]) -> Callable[[_Command], _Command]:
    """Each named parameter of a command stands for the flags of a group, and receives the group's result."""

    def decorate(command: _Command) -> _Command:
        flags = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @wraps(command)
        def run(**given: Any) -> None:
            gathered = {name: groups[name](**{flag: given.pop(flag) for flag in own}) for name, own in flags.items()}
            command(**given, **gathered)

        spread = [
            flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, parameter in inspect.signature(command).parameters.items()
            for flag in (flags[name].values() if name in flags else [parameter])
        ]
        vars(run)["__signature__"] = inspect.Signature(spread)
        run.__annotations__ = {flag.name: flag.annotation for flag in spread}
        return run

    return decorate


def numbers(flag: str, text: str | None, kind: type[_Number]) -> list[_Number] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise OptionError(f"{flag} takes {wanted} with commas between them, not {text!r}") from None


def params(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise OptionError(f"--param takes NAME=VALUE, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs or ())


def coverage(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def compute(
    backend: Annotated[str, Option(metavar="auto|cuda|opencl|cpu", help="auto prefers a working GPU.")] = "auto",
    device: Annotated[str | None, Option(metavar="N[,N...]", help="The GPU; only batch uses several.")] = None,
    threads: Annotated[
        int | None, Option(metavar="N", help="Threads of the cpu back end; all cores by default.")
    ] = None,
    memory: Annotated[str | None, Option(metavar="SIZE", help="The budget for scratch buffers, such as 512M.")] = None,
    max_pixels: MaxPixels = None,
) -> Keywords:
    return locals() | {"device": numbers("--device", device, int)}


def factoring(
    psnr: Annotated[float | None, Option(metavar="DB", help="Least memory with this PSNR in each image (40).")] = None,
    bpp: Annotated[
        float | None, Option(metavar="BITS", help="Best quality within these bits of memory per pixel.")
    ] = None,
    tolerance: Annotated[float | None, Option(metavar="E", help="A bound on every block's RMS error.")] = None,
    exact: Annotated[bool, Option("--exact", help="Every sample comes back unchanged.")] = False,
    drop_hidden: Annotated[bool, Option("--drop-hidden", help="With --exact, free the colour under alpha 0.")] = False,
    max_error: Annotated[int | None, Option(metavar="N", help="No sample is off by more than N.")] = None,
    protect: Annotated[
        Path | None, path_option(metavar="MASK", help="Pixels where the mask is not 0 stay exact.")
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="auto|residual|wang|cherigui|em", help="residual has no epitome; the last three are the papers'."
        ),
    ] = "auto",
    param: Params = None,
    epitome: Annotated[Path | None, path_option(metavar="X.epi", help="Add the inputs to this epitome.")] = None,
    epitome_size: Annotated[int | None, Option(metavar="N", help="The side of em's epitome (128).")] = None,
    effort: Annotated[
        str, Option(metavar="instant|fast|normal|best", help="Search time against saving; instant seeks no repeats.")
    ] = "normal",
    compact: Annotated[
        bool | None,
        Option(
            "--compact/--direct",
            help="The least memory, which is the default; or the cheapest sampling.",
            show_default=False,
        ),
    ] = None,
    block: Annotated[
        int | None, Option(metavar="N", help="One size for the entries' blocks; chosen per block by default.")
    ] = None,
    texture: Annotated[
        str, Option(metavar="FORMAT", help="raw, bc1, bc3, bc4, bc5, bc7, etc2, astc, astc4x4...")
    ] = "raw",
    mipmaps: Annotated[bool, Option("--mipmaps", help="It will be seen from a distance.")] = False,
    alpha_cutoff: Annotated[
        float | None, Option(metavar="F", help="With --mipmaps: a cut-out keeps its coverage at this alpha.")
    ] = None,
    wrap: Annotated[str, Option(metavar="clamp|repeat", help="What lies beyond the edge.")] = "clamp",
    filter: Annotated[str, Option(metavar="linear|nearest", help="nearest serves pixel art.")] = "linear",
    page_size: Annotated[int | None, Option(metavar="N", help="The largest side of a page (4096).")] = None,
    progressive: Annotated[str | None, Option(metavar="DB,DB...", help="Coarser nested levels, stored first.")] = None,
    alpha: Annotated[str, Option(metavar="coverage|data", help="What alpha means.")] = "coverage",
    kind: Annotated[
        list[str] | None,
        Option(metavar="[PATTERN=]KIND", help="color, data, labels, normal-gl or normal-dx; repeatable."),
    ] = None,
    every: Annotated[
        int | None, Option(metavar="N", help="Take every Nth frame of a video, and read the videos in folders.")
    ] = None,
    max_side: Annotated[int | None, Option(metavar="N", help="Shrink larger images as they are read.")] = None,
    strip: Strip = False,
    keep_metadata: KeepMetadata = False,
) -> Keywords:
    return locals() | {
        "param": params(param),
        "progressive": numbers("--progressive", progressive, float) or (),
        "kind": kind or None,
    }
