"""Colour tags other than a profile: from each format's numbers to PNG's chunks, and from those to a profile."""

import struct
from collections.abc import Mapping, Sequence

import imagecodecs
import numpy as np

_UNIT = 100_000  # of gAMA and cHRM
# Code points of ITU-T H.273.
UNSPECIFIED, BT709_PRIMARIES = 2, 1
LINEAR, SRGB_TRANSFER, PQ, HLG = 8, 13, 16, 18
_SRGB_PRIMARIES = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)  # white, red, green and blue, as x and y
_CURVE_POINTS = 1024
_PROFILE_DATE = slice(24, 36)


def _fixed(values: Sequence[float]) -> bytes | None:
    numbers = [round(value * _UNIT) for value in values if 0 <= value * _UNIT < 1 << 31]
    return struct.pack(f">{len(numbers)}I", *numbers) if any(numbers) and len(numbers) == len(values) else None


def gamma_tag(encoding: float) -> dict[str, bytes]:
    """`encoding` is as in PNG: about 1 / 2.2 for an ordinary image. Nonsense gives no tag."""
    return {"gamma": data} if (data := _fixed([encoding])) else {}


def primaries_tag(points: Sequence[float]) -> dict[str, bytes]:
    """From the x and y of white, red, green and blue."""
    return {"primaries": data} if len(points) == 8 and (data := _fixed(points)) else {}


def srgb_tag(intent: int = 0) -> dict[str, bytes]:
    return {"srgb": bytes([intent])}


def cicp_tags(primaries: int, transfer: int) -> dict[str, bytes]:
    """For decoded RGB of the full range. Where an older chunk can say it, that is used: more programs know those."""
    if primaries == transfer == UNSPECIFIED or max(primaries, transfer) > 255:
        return {}
    primaries = BT709_PRIMARIES if primaries == UNSPECIFIED else primaries
    transfer = SRGB_TRANSFER if transfer == UNSPECIFIED else transfer
    if (primaries, transfer) == (BT709_PRIMARIES, SRGB_TRANSFER):
        return srgb_tag()
    return {"cicp": bytes([primaries, transfer, 0, 1])} | (gamma_tag(1) if transfer == LINEAR else {})


def profile_of(tags: Mapping[str, bytes], is_colour: bool, curve: np.ndarray | None = None) -> bytes | None:
    """An ICC profile with these primaries and this gamma, or `curve`; sRGB's stand in for what is missing.

    `curve` is uint16 light for evenly spaced samples: one row, or one for each of red, green and blue.
    """
    points = np.frombuffer(tags["primaries"], ">u4") / _UNIT if "primaries" in tags else np.array(_SRGB_PRIMARIES)
    white, *primaries = ([x, y, 1.0] for x, y in points.reshape(4, 2).tolist())
    encoding = int.from_bytes(tags.get("gamma", b""), "big") / _UNIT
    if curve is None and not encoding:
        encoded = np.linspace(0, 1, _CURVE_POINTS)
        light = np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)
        curve = np.rint(65535 * light).astype(np.uint16)
    transfer = {"gamma": 1 / encoding} if curve is None else {"transferfunction": curve}
    try:
        if is_colour:
            made = imagecodecs.cms_profile("rgb", whitepoint=white, primaries=np.ravel(primaries).tolist(), **transfer)
        else:
            made = imagecodecs.cms_profile("gray", whitepoint=white, **transfer)
    except (RuntimeError, ValueError):  # primaries that span no colours
        return None
    profile = bytearray(made)
    profile[_PROFILE_DATE] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # the same input gives the same bytes
    return bytes(profile)
