"""A second decoder, written from docs/format.md alone. It imports nothing of the package."""

import json
import struct
import zlib

import imagecodecs
import numpy as np

FIELDS = ["page", "x", "y", "xx", "xy", "yx", "yy"] + [f"{term}{n}" for term in ("gain", "offset") for n in range(4)]


def chunks(data):
    signature, version, _, _, checksum = struct.unpack_from("<8sHHII", data)
    assert (signature, version, checksum) == (b"\x89EPI\r\n\x1a\n", 1, zlib.crc32(data[:16]))
    at = 20
    while at < len(data):
        size, tag = struct.unpack_from("<I4s", data, at)
        assert struct.unpack_from("<I", data, at + 8 + size)[0] == zlib.crc32(data[at : at + 8 + size])
        yield tag, data[at + 8 : at + 8 + size]
        at += 12 + size


def _block(layout, words, image, x, y):
    """The corner, side and level of the block that holds a pixel, and its entry as one number."""
    side = layout["tile"]
    tile = y // side * -(-image["width"] // side) + x // side
    left, top, level = x - x % side, y - y % side, 0
    at = image["start"] + tile * layout["words"]
    if len(layout["levels"]) > 1:
        splits, first = words[image["start"] + 2 * tile :][:2]
        node = place = 0
        while splits >> node & 1:
            side, level = side // 2, level + 1
            right, below = x >= left + side, y >= top + side
            left, top = left + side * right, top + side * below
            place = 4 * (splits % 2**node).bit_count() + 1 + right + 2 * below
            node = 4 * node + 1 + right + 2 * below
        at = first + layout["words"] * (place - (splits % 2**node).bit_count())
    return left, top, side, level, sum(word << 32 * n for n, word in enumerate(words[at : at + layout["words"]]))


def _draw(atlas, pages, colours, side, level, entry):
    layout, depth, planes = atlas["layout"], atlas["depth"], atlas["planes"]
    page_colours, alpha = 3 if planes > 2 else 1, planes % 2 == 0
    plane_of = [c if page_colours == 3 else 0 for c in range(colours)] + [planes - 1] * alpha
    j, i = np.indices((side, side))
    if layout["copies"] and entry & 1:
        texels, each = pages.reshape(-1, planes), colours // page_colours
        first = (entry >> 32) % 2**32 + (j * side + i) * each
        steps = [c if each == 3 else 0 for c in range(colours)] + [0] * alpha
        return np.dstack([texels[np.minimum(first + n, len(texels) - 1), p] for n, p in zip(steps, plane_of)])
    entry >>= layout["copies"]
    f = {}
    for name in FIELDS:
        bits, base, step = layout["levels"][level].get(name, (0, 0, 1))
        f[name], entry = base + step * (entry % 2**bits), entry >> bits
    page = pages[min(max(f["page"], 0), len(pages) - 1)]
    dx, dy = 2 * i + 1 - side, 2 * j + 1 - side
    u = np.clip(f["x"] + (f["xx"] * dx + f["xy"] * dy + 8 >> 4), 0, 256 * (atlas["width"] - 1))
    v = np.clip(f["y"] + (f["yx"] * dx + f["yy"] * dy + 8 >> 4), 0, 256 * (atlas["height"] - 1))
    total = sum(
        page[np.minimum(v // 256 + down, atlas["height"] - 1), np.minimum(u // 256 + right, atlas["width"] - 1)]
        * ((u % 256 if right else 256 - u % 256) * (v % 256 if down else 256 - v % 256))[..., None]
        for right in (0, 1)
        for down in (0, 1)
    )
    value = (total + 2 ** (depth - 1) >> depth)[..., plane_of]
    terms = []
    for term in ("gain", "offset"):
        a, b, c, d = (f[f"{term}{n}"] for n in range(4))
        rgb = [a + b - c, a + c, a - b - c] if layout["luma_chroma"] and colours == 3 else [a, b, c]
        terms.append(np.array(rgb[:colours] + [d] * alpha))
    shaded = terms[0] * (value - layout["pivot"]) + 256 * terms[1] + 2 ** (23 - depth) >> 24 - depth
    return np.clip(shaded, 0, 2**depth - 1)


def _image(atlas, pages, words, image):
    if not atlas["layout"]:
        return pages[0]
    colours, peak = 3 if image["channels"] > 2 else 1, 2 ** atlas["depth"] - 1
    pixels = np.full((image["height"], image["width"], image["channels"]), peak)
    smallest = atlas["layout"]["tile"] >> len(atlas["layout"]["levels"]) - 1
    for y in range(0, image["height"], smallest):
        for x in range(0, image["width"], smallest):
            left, top, side, level, entry = _block(atlas["layout"], words, image, x, y)
            if (left, top) == (x, y):
                block = _draw(atlas, pages, colours, side, level, entry)[: image["height"] - y, : image["width"] - x]
                pixels[y : y + side, x : x + side, : block.shape[2]] = block
    if atlas["premultiplied"]:
        alpha = pixels[..., -1:]
        pixels[..., :-1] = (np.minimum(pixels[..., :-1], alpha) * peak + alpha // 2) // np.maximum(alpha, 1)
    return pixels


def decode(data):
    """Each image's (height, width, channels), by name."""
    found = list(chunks(data))
    description, pages, maps = (
        iter([body for tag, body in found if tag == wanted]) for wanted in (b"DESC", b"PAGE", b"MAPS")
    )
    described, atlases = json.loads(zlib.decompress(next(description))), []
    for atlas in described["atlases"]:
        texels = np.stack([np.atleast_3d(imagecodecs.png_decode(next(pages))) for _ in range(atlas["pages"])])
        words = np.frombuffer(zlib.decompress(next(maps)), "<u4").tolist() if atlas["layout"] else []
        atlases.append((atlas, texels.astype(np.int64), words))
    return {image["name"]: _image(*atlases[image["atlas"]], image) for image in described["images"]}
