"""Where a picture and the options settle each other: its kind, its channels, its size and its own target."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from ..container.metadata import BANDS, LOST, losses_in, with_loss, without_tags
from ..errors import InputError, OptionError, TargetError
from ..options import Options, matches
from . import resize
from .masks import looks_like_a_mask
from .picture import KEPT_AS_BANDS, SPARE_LEFT_OUT, Picture
from .ranges import used_span
from .samples import stretched
from .surfaces import NO_Z

_SHRUNK_AS_A_MASK = "it was taken for a mask, and shrunk by the nearest pixel; --kind color shrinks it smoothly"
_DEEP_PEAK = 65535
_MOST_FOR_ROUNDING = 1 / 2  # of a default target's squared error, that rounding to a block format's 8 bits may take
_ROUNDING_RMS = math.sqrt(1 / 12)  # of rounding to whole numbers; no target asks for less than this


def options_for(picture: Picture, options: Options) -> Options:
    """The options for this picture alone, once `as_meant` has seen it."""
    own = dict(picture.own_options)
    if picture.kind not in (None, options.kind):
        own |= {"kind": picture.kind, "drop_hidden": False}
    if picture.kind == "labels":
        own |= {"filter": "nearest", "mipmaps": False, "alpha_cutoff": None}
    if picture.keeps_exact:
        own |= {"exact": True, "psnr": None, "tolerance": None}
    elif picture.psnr is not None:
        own |= {"psnr": picture.psnr}
    if picture.has_bands or _is_all_clear(picture.pixels):
        own |= {"alpha": "data", "drop_hidden": False}
    return replace(options, **own) if own else options


def _is_all_clear(pixels: np.ndarray) -> bool:
    """Such an alpha was left unset by the file's writer, far more often than it means an empty picture."""
    return pixels.shape[2] % 2 == 0 and not pixels[len(pixels) // 2, :, -1].any() and not pixels[..., -1].any()


def _aliases(name: str, path: str) -> list[str]:
    """What a pattern may call an image: its name, with or without its file's extension, or the name of that file."""
    file = PurePath(path)
    return [name, name + file.suffix, file.name, file.stem]


def check_patterns(options: Options, images: Sequence[tuple[str, str]]) -> None:
    """Of their names and paths. A mistyped pattern would leave labels to be factored as pictures."""
    for pattern, kind in options.kinds:
        if not any(matches(pattern, _aliases(*image)) for image in images):
            example, _ = images[0]
            raise OptionError(f"kind {pattern}={kind} matches no image; their names are like {example!r}")


def _with_spare(picture: Picture, spare: np.ndarray) -> Picture:
    losses = "\n".join(loss for loss in losses_in(picture.metadata) if loss != SPARE_LEFT_OUT).encode()
    metadata = {**picture.metadata, LOST: losses, BANDS: b"rgb" if picture.channels == 3 else b"grey"}
    return replace(
        picture,
        pixels=np.dstack([picture.pixels, spare]),
        metadata={kind: data for kind, data in metadata.items() if data},
        notes=tuple(note for note in picture.notes if note != SPARE_LEFT_OUT),
        spare=None,
    )


def _xy_channels(pixels: np.ndarray, texture: str) -> list[int] | None:
    """Where X and Y are, if this normal map stores no Z."""
    channels, peak = pixels.shape[2], np.iinfo(pixels.dtype).max
    if channels == 2:
        return None if texture == "bc5" else [0, 1]  # such pages hold just these two
    if channels == 1:
        return None
    red, green, blue = (pixels[..., channel] for channel in range(3))
    if channels == 4 and red.min() == peak and (blue.min() == blue.max() or np.array_equal(blue, green)):
        return [3, 1]  # DXT5nm, with X in alpha
    return [0, 1] if blue.min() == blue.max() <= (peak + 1) // 2 else None


def _with_z(picture: Picture, channels: list[int]) -> Picture:
    pixels, half = picture.pixels, np.float32(np.iinfo(picture.pixels.dtype).max / 2)
    xy = pixels[..., channels]
    squares = np.square(xy / half - 1).sum(axis=2)
    z = np.rint(half + half * np.sqrt(np.maximum(1 - squares, 0))).astype(pixels.dtype)
    further = pixels[..., 3:] if channels == [0, 1] else pixels[..., :0]
    metadata = {kind: data for kind, data in picture.metadata.items() if kind != BANDS or further.size}
    texture, _ = picture.blocks or (None, None)
    notes = [note for note in picture.notes if note not in (NO_Z, KEPT_AS_BANDS)]
    return replace(
        picture,
        pixels=np.dstack([xy, z, further]),
        metadata=metadata,
        blocks=picture.blocks if texture == "bc5" else None,
        notes=(*notes, "this normal map stores only X and Y, so Z is rebuilt from them"),
    )


def _shrunk(picture: Picture, size: resize.Size, options: Options, is_mask: bool) -> Picture:
    pixels = picture.pixels
    if is_mask:
        smaller = resize.nearest(pixels, size)
    elif pixels.shape[2] == 1 and pixels.itemsize > 1:
        smaller = resize.around_holes(pixels, size)
    else:
        has_coverage = picture.channels % 2 == 0 and options_for(picture, options).coverage
        smaller = resize.antialiased(pixels, size, has_coverage)
    metadata = with_loss(picture.metadata, f"it was shrunk to {max(size)} pixels a side")
    return replace(picture, pixels=smaller, metadata=metadata, blocks=None, full_size=picture.size)


def _against_its_range(picture: Picture, psnr: float) -> Picture:
    """For 16 bits. PSNR is reckoned against the peak, so the target rises by as much as the range falls short of it."""
    allowed_rms = max(used_span(picture) * 10 ** (-psnr / 20), _ROUNDING_RMS)
    return replace(picture, psnr=20 * math.log10(_DEEP_PEAK / allowed_rms))


def to_8_bits(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.itemsize == 1 else ((pixels.astype(np.uint32) + 128) // 257).astype(np.uint8)


def _for_blocks(picture: Picture, psnr: float | None, may_ease: bool = False) -> Picture:
    """In the 8 bits that block formats hold. The target rises to leave room for the error of that rounding.

    Where that would leave the blocks too little, a target that `may_ease` is lowered.
    """
    shallow = to_8_bits(picture.pixels)
    if psnr is not None:
        rounding = np.square(stretched(shallow, 255, deep=True) - picture.pixels.astype(np.float32)).mean()
        taken = 2 * float(rounding) / _DEEP_PEAK**2  # twice, as the two errors may correlate
        least_allowed = taken / _MOST_FOR_ROUNDING
        if may_ease and 10 ** (-psnr / 10) < least_allowed:
            psnr = math.floor(-10 * math.log10(least_allowed))
            note = f"a block format's 8 bits are coarse for the range that it uses, so the target is {psnr}"
            picture = replace(picture, notes=(*picture.notes, note))
        left = 10 ** (-psnr / 10) - taken
        if left <= 0:
            advice = "give a lower psnr, or keep raw pages"
            raise TargetError(f"{picture.label}: {psnr:.1f} dB needs more than a block format's 8 bits; {advice}")
        psnr = -10 * math.log10(left)
    return replace(picture, pixels=shallow, deep_pixels=picture.pixels, psnr=psnr)


def _with_channels(picture: Picture, options: Options) -> Picture:
    """Those that its kind asks for."""
    if picture.kind == "labels" and (picture.has_palette or picture.numbers is not None):
        if picture.numbers is None:
            raise InputError(f"{picture.label}: a GIF's later frames have no indices; save labels as PNG files")
        numbers = np.ascontiguousarray(picture.numbers[..., None])
        picture = replace(picture, pixels=numbers, metadata=without_tags(picture.metadata), spare=None)
    if picture.spare is not None and options.alpha == "data":
        picture = _with_spare(picture, picture.spare)
    is_normal_map = picture.from_file and str(picture.kind).startswith("normal")
    if is_normal_map and (channels := _xy_channels(picture.pixels, options.texture)):
        picture = _with_z(picture, channels)
    return replace(picture, numbers=None)


def _as_meant(picture: Picture, options: Options) -> Picture:
    if picture.kind:  # it was settled as it was read
        return picture
    named = [kind for pattern, kind in options.kinds if matches(pattern, _aliases(picture.name, picture.label))]
    picture = _with_channels(replace(picture, kind=named[-1] if named else options.kind), options)
    is_data = picture.kind == "data" and options.treats_masks_apart
    guesses = (is_data or (options.finds_masks and not named)) and not picture.is_layer
    is_deep = picture.pixels.itemsize > 1
    is_mask = picture.kind == "labels" or (guesses and looks_like_a_mask(picture.pixels))
    may_be_data = picture.has_palette or (is_deep and picture.channels == 1)
    if (size := resize.fitted(picture.size, options.max_side)) != picture.size:
        picture = _shrunk(picture, size, options, is_mask)
        if is_mask and picture.kind != "labels":  # it may be a scan or a drawing, whose thin lines this breaks
            picture = replace(picture, notes=(*picture.notes, _SHRUNK_AS_A_MASK))
    if is_mask or (guesses and options.default_target and may_be_data):
        return replace(picture, keeps_exact=True)
    if is_deep and options.default_target and options.psnr is not None:
        picture = _against_its_range(picture, options.psnr)
    if is_deep and options.texture != "raw":
        picture = _for_blocks(picture, picture.psnr or options.psnr, options.default_target)
    return picture


def as_meant(pictures: Sequence[Picture], options: Sequence[Options]) -> list[Picture]:
    """Each named picture as its own options ask. An array is never changed."""
    return list(map(_as_meant, pictures, options))


def retargeted(picture: Picture, psnr: float) -> Picture:
    """As it would be if this lower target had been given."""
    if picture.deep_pixels is not None:
        return _for_blocks(replace(picture, pixels=picture.deep_pixels), psnr)
    return replace(picture, psnr=None)


def as_stored(original: Picture, channels: int, kind: str, max_side: int | None = None) -> Picture:
    """As it was when it became an image of these channels and this kind, so that the two can be compared."""
    alpha = "data" if channels > original.channels else "coverage"
    texture = "bc5" if channels == 2 and kind.startswith("normal") and original.pixels.itemsize == 1 else "raw"
    given = None if kind == "color" else kind
    return _as_meant(original, Options(alpha=alpha, kind=given, texture=texture, max_side=max_side))
