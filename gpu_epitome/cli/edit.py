"""`edit` and its five commands."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from ..basics.files import Outputs, check_writable, refuse_overwriting, refuse_replacing
from ..errors import OptionError
from ..options import Compute
from . import flags
from .output import finish, progress_bar
from .summary import disk_bytes, disk_line

edit = Typer(no_args_is_help=True, rich_markup_mode=None, help="Edit an image through what repeats in it.")
_Block = Annotated[int | None, Option(metavar="N", help="The pixels a side that must look alike.")]
_Tolerance = Annotated[float | None, Option(metavar="T", help="How far repeats may differ; unrelated blocks, by 1.")]


def _common(
    image: Annotated[Path, flags.path_argument(metavar="IMAGE", help="An image, or an .epi of one.")],
    output: Annotated[Path, flags.output_option(metavar="OUT", help="The image to write.")],
    block: _Block = None,
    strip: flags.Strip = False,
    keep_metadata: flags.KeepMetadata = False,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> flags.Keywords:
    return locals()


def _command(function: Callable[..., None]) -> None:
    edit.command()(flags.grouped(common=_common, compute=flags.compute)(function))


def _check(outputs: list[Path], inputs: list[Any]) -> None:
    for output in outputs:
        refuse_overwriting(output, [path for path in inputs if isinstance(path, Path)])
        check_writable(output)


def _report(common: flags.Keywords, outputs: list[Path], notes: list[str], **facts: Any) -> None:
    result = {"outputs": list(map(str, outputs)), "notes": notes, **facts}
    result |= {"disk_bytes_in": disk_bytes([common["image"]]), "disk_bytes_out": disk_bytes(outputs)}
    finish(result, [f"{' and '.join(map(str, outputs))}: written", disk_line(result)], common["as_json"])


def _run(
    name: str, common: flags.Keywords, compute: flags.Keywords, lighting: Path | None = None, **given: Any
) -> None:
    import numpy as np

    from .. import edit as edits
    from ..container.metadata import shareable
    from ..images.thumbnails import without_thumbnails
    from ..images.write import check_format, encode

    paths = [common["output"], *filter(None, [lighting])]
    if len({path.resolve() for path in paths}) < len(paths):
        raise OptionError("the texture and the lighting need a file each")
    _check(paths, [common["image"], *given.values()])
    if not common["overwrite"]:
        for path in paths:
            refuse_replacing(path)
    picture, options = edits._single(common["image"], Compute.of(**compute)), given | {"block": common["block"]}
    for path in paths:
        check_format(path, picture.channels, 8 * picture.pixels.itemsize)
    with progress_bar() as progress:
        chosen = {key: value for key, value in options.items() if value is not None}
        result = getattr(edits, name)(picture, progress=progress, **chosen, **compute)
    images, notes, facts = [result], list(picture.notes), {}
    if name == "delight":
        texture, light = result
        facts["lighting_white"] = white = float(light.max())
        images = [texture, np.rint(light / white * np.iinfo(texture.dtype).max).astype(texture.dtype)]
        if lighting:
            notes.append(f"{lighting}: white is a gain of {white:.3f}")
    travelling = without_thumbnails(shareable(picture.metadata, common["strip"], common["keep_metadata"]))
    with Outputs() as outputs:
        for path, pixels, metadata in zip(paths, images, [travelling, {}]):
            data, remarks = encode(path, np.atleast_3d(pixels), metadata)
            notes += [f"{path}: {remark}" for remark in remarks]
            outputs.write(path, data)
    _report(common, paths, notes, **facts)


@_command
def transfer(
    common: flags.Keywords,
    mask: Annotated[Path, flags.path_option("--mask", metavar="MASK", help="The sharp region.")],
    compute: flags.Keywords,
    into: Annotated[Path | None, flags.path_option(metavar="MASK", help="The coarse one; else the rest.")] = None,
) -> None:
    """Rebuild a coarse region from a sharp one."""
    _run("transfer", common, compute, mask=mask, into=into)


@_command
def generify(common: flags.Keywords, compute: flags.Keywords, tolerance: _Tolerance = None) -> None:
    """Keep the layout, and drop the blemishes of single instances."""
    _run("generify", common, compute, tolerance=tolerance)


@_command
def delight(
    common: flags.Keywords,
    compute: flags.Keywords,
    lighting: Annotated[Path | None, flags.path_option(metavar="OUT", help="Write the lighting too.")] = None,
) -> None:
    """Split an image into an evenly lit texture and its lighting."""
    _run("delight", common, compute, lighting)


@_command
def paint(
    common: flags.Keywords,
    painted: Annotated[Path, flags.path_option("--painted", metavar="FILE", help="The changed image, or page.")],
    compute: flags.Keywords,
    page: Annotated[int | None, Option(metavar="N", help="FILE is this page of an .epi, and OUT an .epi.")] = None,
    tolerance: _Tolerance = None,
) -> None:
    """Change one instance, or the epitome, and every instance follows."""
    from .. import loading
    from ..edit import paint_epitome

    if page is None:
        _run("paint", common, compute, painted=painted, tolerance=tolerance)
        return
    _check([common["output"]], [common["image"], painted])
    old = loading.load_factoring(common["image"], **compute)
    new = paint_epitome(old, painted, page=page, keep_metadata=common["keep_metadata"])
    new.save(common["output"], overwrite=common["overwrite"])
    _report(common, [common["output"]], [])


@_command
def inpaint(
    common: flags.Keywords,
    mask: Annotated[Path, flags.path_option("--mask", metavar="MASK", help="The hole.")],
    compute: flags.Keywords,
) -> None:
    """Fill a hole from the repeats."""
    _run("inpaint", common, compute, mask=mask)
