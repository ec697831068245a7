"""Pages to blocks and back, through existing encoders."""

import threading
from importlib import import_module
from typing import Any

import imagecodecs
import numpy as np

from ..errors import EpitomeError
from .bcn import decode_bcn
from .formats import FORMATS, Format

_ASTC_QUALITY = 98  # astcenc's "thorough"
_last_astc = threading.local()


def _library(name: str, form: Format) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise EpitomeError(f"{form.name} pages need the extra gpu-epitome[textures]") from None


def _astc(form: Format) -> tuple[Any, Any]:
    """The library, and a context. That is slow to make and serves one call at a time, so each thread keeps its last."""
    arm = _library("astc_encoder", form)
    if getattr(_last_astc, "form", None) != form:
        flags = arm.ASTCConfigFlags.USE_DECODE_UNORM8
        config = arm.ASTCConfig(arm.ASTCProfile.LDR, *form.block, 1, _ASTC_QUALITY, flags)
        _last_astc.context, _last_astc.form = arm.ASTCContext(config, 1), form
    return arm, _last_astc.context


def _encode_rgba(form: Format, data: bytes, width: int, height: int, alpha: bool) -> bytes:
    if form.name.startswith("astc"):
        arm, context = _astc(form)
        return context.compress(arm.ASTCImage(arm.ASTCType.U8, width, height, 1, data), arm.ASTCSwizzle())
    if form.name in ("bc1", "bc3", "bc7"):
        ispc = _library("ispc_texcomp", form)
        surface = ispc.RGBASurface(data, width, height, 4 * width)
        if form.name == "bc7":
            settings = ispc.BC7EncSettings.from_profile("alpha_slow" if alpha else "slow")
            return ispc.compress_blocks_bc7(surface, settings)
        return getattr(ispc, f"compress_blocks_{form.name}")(surface)
    function = {"etc2": "etc2_rgb", "etc2a": "etc2_rgba"}.get(form.name, form.name)
    return getattr(_library("etcpak", form), f"compress_{function}")(data, width, height)


def encode(form: Format, page: np.ndarray) -> np.ndarray:
    """From uint8[y][x][plane] to [row][column][byte]; the edge repeats up to whole blocks."""
    height, width, planes = page.shape
    rows, columns = form.grid(width, height)
    page = np.pad(page, ((0, rows * form.block[1] - height), (0, columns * form.block[0] - width), (0, 0)), "edge")
    rgba = np.dstack([page[..., :1].repeat(3, axis=2), np.full(page.shape[:2], 255, np.uint8)])
    channels = form.plane_channels(planes)
    rgba[..., channels] = page
    data = _encode_rgba(form, rgba.tobytes(), page.shape[1], page.shape[0], alpha=3 in channels)
    # One encoder returns more bytes than it has written.
    return np.frombuffer(data, np.uint8, form.size(width, height)).reshape(rows, columns, form.block_bytes)


def _etc2(function: str, data: bytes, width: int, height: int) -> np.ndarray:
    """As RGBA. The encoder's own decoder crashes."""
    bgra = getattr(_library("texture2ddecoder", FORMATS["etc2"]), function)(data, width, height)
    return np.frombuffer(bgra, np.uint8).reshape(height, width, 4)[..., [2, 1, 0, 3]]


def decode_punch_through(blocks: np.ndarray) -> np.ndarray:
    """ETC2 with one bit of alpha, which inputs may have and pages never do."""
    return _etc2("decode_etc2a1", blocks.tobytes(), 4 * blocks.shape[1], 4 * blocks.shape[0])


def decode(form: Format, blocks: np.ndarray, planes: int) -> np.ndarray:
    height, width, data = blocks.shape[0] * form.block[1], blocks.shape[1] * form.block[0], blocks.tobytes()
    if form.name.startswith("astc"):
        arm, context = _astc(form)
        data = context.decompress(data, arm.ASTCImage(arm.ASTCType.U8, width, height, 1), arm.ASTCSwizzle()).data
    elif form.name.startswith("etc2"):
        data = _etc2("decode_etc2a8" if form.name == "etc2a" else "decode_etc2", data, width, height).tobytes()
    elif form.name == "bc7":
        data = imagecodecs.bcn_decode(data, 7, shape=(height, width, 4)).tobytes()
    else:
        data = decode_bcn(form.name, blocks).tobytes()
    return np.frombuffer(data, np.uint8).reshape(height, width, -1)[..., form.plane_channels(planes)]
