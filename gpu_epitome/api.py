"""The public functions that encode."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .basics.files import PathLike, reading
from .codecs.pipeline import codec_params, compress_pictures
from .compressed import Compressed
from .container.metadata import shareable
from .device import Device, open_device
from .encoder.append import joined, named_apart, sources_of
from .encoder.margin import ignored_around, ignoring
from .encoder.pipeline import factor_pictures
from .encoder.remarks import remarks
from .encoder.video import can_stream, factor_video
from .errors import InputError, OptionError
from .factored import Factoring
from .factoring.model import Contents
from .images.collect import Allowance, ImageSource, collect, lone_video, protection, single
from .images.material import names_a_texture, read_material
from .images.meaning import as_meant, check_patterns
from .images.picture import Picture, notes_of, stripped
from .images.ranges import range_notes
from .loading import load_factoring
from .methods.method import method_params
from .options import LARGEST_BLOCK, CodecOptions, Compute, Kinds, Options, Progress, no_progress, whole
from .search.exhaustive import best_matches

_MOST_MATCHES = 4096
_MOST_SOURCE_SAMPLES = 1 << 30  # match.c indexes them with 32 bits


def existing_epitome(source: Any, options: Options, is_material: bool, compute: Compute) -> Contents | None:
    if source is None:
        return None
    old = load_factoring(source, max_pixels=compute.max_pixels)
    if is_material or options.progressive or options.is_papers or old.levels > 1 or old.settings.get("material"):
        raise OptionError("epitome goes with the method auto, and with neither materials nor progressive levels")
    return old._contents


def _check_room(old: Contents, pictures: Sequence[Picture], max_pixels: int) -> None:
    admit = Allowance(max_pixels)
    for image in old.images:
        admit.count(image.info.width, image.info.height)
    for picture in pictures:
        with reading(picture.label):
            admit(*picture.size)


def _caring(device: Device, picture: Picture, counted: np.ndarray | None, options: Options) -> Picture:
    if counted is None:
        return picture
    if not counted.any():
        raise InputError(f"{picture.label}: its care mask is empty, so nothing of it would be kept")
    return ignoring(picture, ignored_around(device, counted, options.wrap == "repeat", options.mipmaps))


def factor(
    inputs: ImageSource | Sequence[ImageSource] | None = None,
    *,
    psnr: float | None = None,
    bpp: float | None = None,
    tolerance: float | None = None,
    exact: bool = False,
    drop_hidden: bool = False,
    max_error: int | None = None,
    protect: ImageSource | Sequence[ImageSource] | None = None,
    care: ImageSource | Sequence[ImageSource] | None = None,
    method: str = "auto",
    param: Mapping[str, Any] | None = None,
    effort: str = "normal",
    compact: bool | None = None,
    block: int | None = None,
    epitome: Factoring | PathLike | bytes | None = None,
    epitome_size: int | None = None,
    texture: str = "raw",
    mipmaps: bool = False,
    alpha_cutoff: float | None = None,
    wrap: str = "clamp",
    filter: str = "linear",
    page_size: int | None = None,
    progressive: Sequence[float] = (),
    alpha: str = "coverage",
    kind: Kinds | None = None,
    layer: Mapping[str, ImageSource | Mapping[str, Any]] | None = None,
    every: int | None = None,
    max_side: int | None = None,
    strip: bool = False,
    keep_metadata: bool = False,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    progress: Progress | None = None,
) -> Factoring:
    """Factor a path, a folder, a video, an array, a Pillow image or a list of them into one epitome.

    An array may be any library's, on any device, and may be a stack of (n, height, width, channels).

    Give at most one of `psnr` (40 by default), `bpp`, `tolerance` and `exact`. docs/reference.md explains every option.
    `progress` is called with a stage's name and the share of it that is done.
    """
    if compact is None and effort != "instant" and method != "residual" and names_a_texture(layer):
        compact = False
    options = Options.of(locals())
    method_params(options)  # a wrong one is refused before any file is read
    if care is not None and (not options.compact or options.texture != "raw"):
        raise OptionError("only a residual can leave pixels free, so care needs the compact form and raw pages")
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or no_progress
    old = existing_epitome(epitome, options, bool(layer), compute)
    streams = can_stream(options) and not (old or layer) and protect is None and care is None
    if streams and (video := lone_video(inputs, options.every)):
        contents, notes = factor_video(open_device(compute), *video, options, strip, compute.max_pixels, report)
        return Factoring([contents], compute, notes)
    if inputs is not None and not layer:
        shrink = options if options.max_side and not options.kinds else None  # patterns need the images' final names
        pictures, layers = collect(inputs, compute.max_pixels, report, options.every, shrink), list[Options]()
    elif layer and inputs is None:
        pictures, layers = read_material(layer, options, compute.max_pixels, report)
    else:
        raise OptionError("give either inputs or the layers of a material")
    check_patterns(options, [(picture.name, picture.label) for picture in pictures])
    pictures = as_meant(pictures, layers or [options] * len(pictures))
    masks = protection(protect, pictures, compute.max_pixels)
    pictures, opened = stripped(pictures, strip, keep_metadata), open_device(compute)
    cared = protection(care, pictures, compute.max_pixels)
    pictures = [_caring(opened, picture, counted, options) for picture, counted in zip(pictures, cared)]
    if old:
        images = (replace(one, metadata=shareable(one.metadata, False, keep_metadata)) for one in old.images)
        old = replace(old, images=tuple(images))
        _check_room(old, pictures, compute.max_pixels)
        pictures = named_apart(pictures, old)
        if earlier := sources_of(opened, old, options):
            pictures, masks, old = [*earlier, *pictures], [None] * (len(earlier) + len(pictures)), None
    levels = factor_pictures(opened, pictures, masks, options, report, layers, old, will_join=True)
    notes = [*notes_of(pictures), *remarks(levels[-1], pictures, bool(layers), bool(old))]
    return Factoring([joined(old, levels[0])] if old else levels, compute, notes)


def compress(
    inputs: ImageSource | Sequence[ImageSource],
    *,
    codec: str,
    method: str = "auto",
    qp: int | None = None,
    coverage: float | str | None = None,
    psnr: float | None = None,
    bpp: float | None = None,
    param: Mapping[str, Any] | None = None,
    strip: bool = False,
    keep_metadata: bool = False,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    progress: Progress | None = None,
) -> Compressed:
    """Code images for disk with the predictive, scalable, set or fractal codec; see docs/papers.md."""
    options = CodecOptions.of(locals())
    codec_params(options)
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or no_progress
    pictures = stripped(collect(inputs, compute.max_pixels, report), strip, keep_metadata)
    package = compress_pictures(open_device(compute), pictures, options, report)
    notes = [*notes_of(pictures), *range_notes(pictures, [image.psnr for image in package.images])]
    return Compressed(package, compute, pictures[0].label, notes)


def match_blocks(
    image: ImageSource,
    source: ImageSource | None = None,
    *,
    block: int = 8,
    k: int = 8,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each whole block of the image, in reading order, the `k` best whole-pixel positions in `source`.

    Gives their top-left (x, y) as (n, k, 2), and their exact sums of squared differences as (n, k): best first, ties
    by (y, x). `source` is the image itself by default.
    """
    compute = Compute.of(backend, device, threads, memory, max_pixels)
    block, k = whole("block", block, 1, LARGEST_BLOCK), whole("k", k, 1, _MOST_MATCHES)
    blocks = single(image, compute.max_pixels, "match_blocks").pixels
    windows = blocks if source is None else single(source, compute.max_pixels, "match_blocks").pixels
    if (blocks.shape[2], blocks.dtype) != (windows.shape[2], windows.dtype):
        raise InputError("the image and the source must have the same channels and dtype")
    if windows.size > _MOST_SOURCE_SAMPLES:
        raise InputError(f"the source is over the limit of {_MOST_SOURCE_SAMPLES:,} samples")
    positions = max(windows.shape[0] - block + 1, 0) * max(windows.shape[1] - block + 1, 0)
    if positions < k:
        raise OptionError(f"k is {k}, but the source has only {positions} positions for a block of {block}")
    return best_matches(open_device(compute), blocks, windows, block, k)
