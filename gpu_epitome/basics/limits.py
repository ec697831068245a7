"""How much a file may claim. Readers check these before they allocate."""

from ..errors import InputError

MAX_PIXELS = 1 << 28  # of the images that are held at once; `max_pixels` replaces it
MAX_SIDE = 1_000_000
MAX_FRAMES = 1 << 16  # of one file, whose description is held whole
MAX_METADATA_BYTES = 1 << 26  # one profile, EXIF block, XMP packet or description
MAX_BUFFER_BYTES = (1 << 31) - 64  # one atlas's pages or map: kernels index them with 32-bit integers
PAGE_SIDE = 4096  # the largest side of a page that the methods make
NO_LIMIT = 65535  # as a bound on an error: no sample can be off by more


def check_size(width: int, height: int, max_pixels: int, already: int = 0) -> None:
    """Refuse an image that is empty, or too large by itself or after `already` pixels of others."""
    if width < 1 or height < 1:
        raise InputError(f"the image is empty ({width}x{height})")
    if already + width * height > max_pixels:
        others = f" after {already:,} others" if already else ""
        raise InputError(f"{width}x{height} pixels{others} is over the limit of {max_pixels:,}; --max-pixels raises it")
    if max(width, height) > MAX_SIDE:
        raise InputError(f"{width}x{height} is over the limit of {MAX_SIDE:,} pixels a side")
