"""A second decoder, written from docs/format/README.md alone; spec_compact.py adds version 3. It imports nothing of the
package."""

import json
import struct
import zlib

import imagecodecs
import numpy as np
import spec_compact
import texture2ddecoder

FIELDS = ["page", "x", "y", "xx", "xy", "yx", "yy"] + [f"{term}{n}" for term in ("gain", "offset") for n in range(4)]


def chunks(data):
    signature, version, _, _, checksum = struct.unpack_from("<8sHHII", data)
    assert (signature, checksum) == (b"\x89EPI\r\n\x1a\n", zlib.crc32(data[:16])) and version in (1, 3)
    at = 20
    while at < len(data):
        size, tag = struct.unpack_from("<I4s", data, at)
        assert struct.unpack_from("<I", data, at + 8 + size)[0] == zlib.crc32(data[at : at + 8 + size])
        yield tag, data[at + 8 : at + 8 + size]
        at += 12 + size


def _block(layout, words, image, x, y):
    """The corner, side and level of the block that holds a pixel, its entry as one number, and where that is.
    A hole has None for the last two."""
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
        place -= (splits % 2**node).bit_count()
        if layout.get("holes"):
            mask_words = 1 + (1 + 3 * splits.bit_count() > 32)
            mask = sum(word << 32 * n for n, word in enumerate(words[first : first + mask_words]))
            if not mask >> place & 1:
                return left, top, side, level, None, None
            first, place = first + mask_words, (mask % 2**place).bit_count()
        at = first + layout["words"] * place
    return left, top, side, level, sum(word << 32 * n for n, word in enumerate(words[at : at + layout["words"]])), at


def _draw(atlas, pages, colours, side, level, entry, nudge=(0, 0)):
    """A block's samples."""
    layout, depth, planes = atlas["layout"], atlas["depth"], atlas["planes"]
    page_colours, alpha = atlas["page_colours"], planes > atlas["page_colours"]
    plane_of = [c % page_colours for c in range(colours)] + [planes - 1] * alpha
    j, i = np.indices((side, side))
    if layout["copies"] and entry & 1:
        texels, each = pages.reshape(-1, planes), colours // page_colours
        first = (entry >> 32) % 2**32 + (j * side + i) * each
        steps = [c if each == 3 else 0 for c in range(colours)] + [0] * alpha
        return np.dstack([texels[np.minimum(first + n, len(texels) - 1), p] for n, p in zip(steps, plane_of)])
    entry >>= layout["copies"]
    f = {}
    for name in FIELDS:
        entry >>= layout["skips"][level] if name == "gain0" and layout["skips"] else 0
        bits, base, step = layout["levels"][level].get(name, (0, 0, 1))
        f[name], entry = base + step * (entry % 2**bits), entry >> bits
    page = pages[min(max(f["page"], 0), len(pages) - 1)]
    dx, dy = 2 * i + 1 + nudge[0] - side, 2 * j + 1 + nudge[1] - side
    u = np.clip(f["x"] + (f["xx"] * dx + f["xy"] * dy + 8 >> 4), 0, 256 * (atlas["width"] - 1))
    v = np.clip(f["y"] + (f["yx"] * dx + f["yy"] * dy + 8 >> 4), 0, 256 * (atlas["height"] - 1))
    total = sum(
        page[np.minimum(v // 256 + down, atlas["height"] - 1), np.minimum(u // 256 + right, atlas["width"] - 1)]
        * ((u % 256 if right else 256 - u % 256) * (v % 256 if down else 256 - v % 256))[..., None]
        for right in (0, 1)
        for down in (0, 1)
    )
    value = (total + 2 ** (depth - 1) >> depth)[..., plane_of]
    if atlas.get("shared"):
        value = spec_compact.shared_value(page, u, v, depth)
    terms = []
    for term in ("gain", "offset"):
        a, b, c, d = (f[f"{term}{n}"] for n in range(4))
        rgb = [a + b - c, a + c, a - b - c] if layout["luma_chroma"] and colours == 3 else [a, b, c]
        terms.append(np.array(rgb[:colours] + [d] * alpha))
    shaded = terms[0] * (value - layout["pivot"]) + 256 * terms[1]
    return np.clip(shaded + 2 ** (23 - depth) >> 24 - depth, 0, 2**depth - 1)


def _has_entries(layout):
    return layout["copies"] or any(list(field) != [0, 0, 1] for level in layout["levels"] for field in level.values())


def _prediction(atlas, pages, words, image):
    """Of the stored channels, in 8192ths."""
    colours, alpha = 3 if image["channels"] > 2 else 1, atlas["planes"] > atlas["page_colours"]
    layout, depth, stored = atlas["layout"], atlas["depth"], colours + alpha
    if shared := atlas.get("shared"):
        under = spec_compact.base(words, shared["base"], (shared["height"], shared["width"], stored), depth)
        pages = spec_compact.corrected(under, words, shared["residual"], depth)[None]
        atlas = atlas | {"width": shared["width"], "height": shared["height"]}
        atlas |= {"planes": stored, "page_colours": colours}
    if not layout:
        texels = pages[0, : image["height"], : image["width"]]
        return 8192 * texels[..., [c % atlas["page_colours"] for c in range(colours)] + [-1] * alpha]
    base = (image.get("compact") or {}).get("base")
    total = spec_compact.base(words, base, (image["height"], image["width"], stored), depth)
    smallest = layout["tile"] >> len(layout["levels"]) - 1
    for y in range(0, image["height"] * _has_entries(layout), smallest):
        for x in range(0, image["width"], smallest):
            left, top, side, level, entry, _ = _block(layout, words, image, x, y)
            if (left, top) == (x, y) and entry is not None:
                block = _draw(atlas, pages, colours, side, level, entry)
                total[y : y + side, x : x + side] = 8192 * block[: image["height"] - y, : image["width"] - x]
    return total


def _image(atlas, pages, words, image):
    compact, prediction = image.get("compact") or {}, _prediction(atlas, pages, words, image)
    stored = spec_compact.corrected(prediction, words, compact.get("residual"), atlas["depth"])
    if compact.get("rebuilds_z"):
        stored[..., 2] = spec_compact.rebuilt_z(stored, atlas["depth"])
    opaque = np.full(stored.shape[:2], 2 ** atlas["depth"] - 1)
    return _straight(atlas, np.dstack([stored, opaque])[..., : image["channels"]])


def _straight(atlas, pixels):
    if atlas["premultiplied"]:
        peak = 2 ** atlas["depth"] - 1
        alpha = pixels[..., -1:]
        pixels[..., :-1] = (np.minimum(pixels[..., :-1], alpha) * peak + alpha // 2) // np.maximum(alpha, 1)
    return pixels


def _bc_colours(block, always_four):
    ends = struct.unpack_from("<HH", block)
    a, b = (np.array([(e >> 11) * 33 >> 2, (e >> 5 & 63) * 65 >> 4, (e & 31) * 33 >> 2]) for e in ends)
    four = always_four or ends[0] > ends[1]
    palette = [a, b, (2 * a + b + 1) // 3, (a + 2 * b + 1) // 3] if four else [a, b, (a + b + 1) // 2, 0 * a]
    return [palette[int.from_bytes(block[4:], "little") >> 2 * n & 3] for n in range(16)]


def _bc_ramp(block):
    a, b = block[:2]
    steps = 7 if a > b else 5
    palette = [a, b, *(((steps - n) * a + n * b + steps // 2) // steps for n in range(1, steps)), 0, 255]
    return [[palette[int.from_bytes(block[2:], "little") >> 3 * n & 7]] for n in range(16)]


def _block_shape(texture):
    """Width, height and bytes."""
    width, height = map(int, texture[4:].split("x")) if texture.startswith("astc") else (4, 4)
    return width, height, 8 if texture in ("bc1", "bc4", "etc2") else 16


def _texels(atlas, blocks):
    """From [row][column][byte]. ASTC is left to the engine's own tests: only astcenc has its 8-bit decode mode."""
    texture, (rows, columns, _), planes = atlas["texture"], blocks.shape, atlas["planes"]
    readers = {
        "bc1": lambda block: _bc_colours(block, False),
        "bc3": lambda block: np.hstack([_bc_colours(block[8:], True), _bc_ramp(block[:8])]),
        "bc4": _bc_ramp,
        "bc5": lambda block: np.hstack([_bc_ramp(block[:8]), _bc_ramp(block[8:])]),
    }
    if texture in readers:
        texels = np.array([[readers[texture](block.tobytes()) for block in row] for row in blocks])
        texels = texels.reshape(rows, columns, 4, 4, -1).swapaxes(1, 2).reshape(4 * rows, 4 * columns, -1)
    else:
        read = getattr(texture2ddecoder, "decode_" + texture.replace("etc2a", "etc2a8"))
        texels = np.frombuffer(read(blocks.tobytes(), 4 * columns, 4 * rows), np.uint8).reshape(4 * rows, -1, 4)
        texels = texels[..., [2, 1, 0, 3]]
    return texels[..., [0, 3] if planes == 2 and texture not in ("bc1", "bc5", "etc2") else slice(planes)]


def _cells(pages, side):
    pages = np.pad(pages, [(0, 0), *((0, -length % side) for length in pages.shape[1:3]), (0, 0)])
    return [
        page[y : y + side, x : x + side]
        for page in pages
        for y in range(0, len(page), side)
        for x in range(0, page.shape[1], side)
    ]


def _stored(atlas, take, before):
    """[page][y][x][plane], or [page][row][column][byte] if they are compressed."""
    raw, (across, down, size) = atlas["texture"] == "raw", _block_shape(atlas["texture"])
    height, width = (atlas["height"], atlas["width"]) if raw else (atlas["height"] // down, atlas["width"] // across)

    def page(width):
        if raw:
            return np.atleast_3d(imagecodecs.png_decode(take(b"PAGE")))
        return np.frombuffer(zlib.decompress(take(b"PAGE")), np.uint8).reshape(-1, width, size)

    if not before or any(before[0][key] != atlas[key] for key in ("planes", "depth", "texture")):
        return np.stack([page(width) for _ in range(atlas["pages"])])
    side, places = 4 if raw else 1, np.frombuffer(zlib.decompress(take(b"CELL")), "<i4").cumsum()
    old, new = _cells(before[1], side), iter(_cells(page(64)[None], side) if -1 in places else ())
    cells = iter([next(new) if place == -1 else old[place] for place in places])
    rows = [np.hstack([next(cells) for _ in range(0, width, side)]) for _ in range(atlas["pages"] * -(-height // side))]
    return np.stack(np.split(np.vstack(rows), atlas["pages"]))[:, :height, :width]


def _entries(layout, words, image):
    """The first word of each block's entry, by its corner and side."""
    smallest, tile = layout["tile"] >> len(layout["levels"]) - 1, layout["tile"]
    rows, columns = (range(0, -(-image[key] // tile) * tile, smallest) for key in ("height", "width"))
    return {found[:3]: found[5] for y in rows for x in columns for found in [_block(layout, words, image, x, y)]}


def _mapped_levels(layout, image):
    if image.get("compact"):
        return 3
    smallest = layout["tile"] >> len(layout["levels"]) - 1 if layout else 4
    return (smallest % 2 == 0) + (smallest % 4 == 0)


def _chain_sizes(layout, image):
    levels = range(_mapped_levels(layout, image) + 1, max(image["width"], image["height"]).bit_length())
    return [(max(image["height"] >> n, 1), max(image["width"] >> n, 1), image["channels"]) for n in levels]


def _words(atlas, take, images, before):
    """`images` are those of this map, by their index."""
    given = np.frombuffer(zlib.decompress(take(b"MAPS")), "<u4").tolist()
    if not before:
        return given
    changed = np.unpackbits(np.frombuffer(zlib.decompress(take(b"DIFF")), np.uint8), bitorder="little")
    given, layout = iter(given), atlas["layout"]
    words = [next(given) if bit else 0 for bit in changed[: atlas["map_width"] * atlas["map_height"]]]
    for index, image in images.items():
        old = before[0][index]
        old_atlas, _, old_words = before[1][old["atlas"]]
        runs, other = [], old_atlas["layout"]
        if None not in (image["mips"], old["mips"]) and _mapped_levels(layout, image) == _mapped_levels(other, old):
            size = sum(map(np.prod, _chain_sizes(layout, image))) * image["depth"] // 8
            runs.append((image["mips"], old["mips"], -(-size // 4)))
        whole = [one for one in (layout, other) if one and not one.get("holes")]
        if len(whole) == 2 and len({(one["tile"], one["words"], len(one["levels"])) for one in whole}) == 1:
            here, there = _entries(layout, words, image), _entries(other, old_words, old)
            runs += [(here[block], there[block], layout["words"]) for block in here.keys() & there.keys()]
        for to, start, count in runs:
            for n in range(count):
                words[to + n] = words[to + n] if changed[to + n] else old_words[start + n]
    return words


def _levels(data):
    """Each one's images, and each atlas's description, stored pages and words."""
    levels, text, before = [[]], b"", None
    for tag, body in chunks(data):
        levels.append([]) if tag == b"NEXT" else levels[-1].append((tag, body))
    for level in levels:

        def take(wanted, level=level):
            return level.pop([tag for tag, _ in level].index(wanted))[1]

        text = zlib.decompressobj(zdict=text).decompress(take(b"DESC"))
        described, atlases = json.loads(text), []
        for image in described["images"] if data[8] == 1 else ():
            image.pop("compact", None)
            described["atlases"][image["atlas"]].pop("shared", None)
        owners = np.maximum.accumulate([n * (not atlas["shares_map"]) for n, atlas in enumerate(described["atlases"])])
        for n, atlas in enumerate(described["atlases"]):
            old = before[1][n] if before and n < len(before[1]) else None
            stored = atlases[-1][1] if atlas["shares_pages"] else _stored(atlas, take, old)
            images = {index: image for index, image in enumerate(described["images"]) if owners[image["atlas"]] == n}
            words = (
                atlases[-1][2]
                if atlas["shares_map"]
                else _words(atlas, take, images, before)
                if atlas["map_height"]
                else []
            )
            atlases.append((atlas, stored, words))
        yield (before := (described["images"], atlases))


def _mip(atlas, pages, words, image, mip):
    """In version 1, of an image with no alpha."""
    layout, step = atlas["layout"], 2**mip
    if mip > _mapped_levels(layout, image):
        samples, sizes = (
            np.array(words[image["mips"] :], "<u4").view(f"<u{image['depth'] // 8}"),
            _chain_sizes(layout, image),
        )
        *skipped, size = sizes[: mip - _mapped_levels(layout, image)]
        return samples[sum(map(np.prod, skipped)) :][: np.prod(size)].reshape(size)
    if image.get("compact"):
        return spec_compact.mip(_image(atlas, pages, words, image), image, mip)
    texels = np.zeros((max(image["height"] >> mip, 1), max(image["width"] >> mip, 1), image["channels"]), int)
    for row, column in np.ndindex(texels.shape[:2]):
        left, top, side, level, entry, _ = _block(layout, words, image, column * step, row * step)
        apart = 1 if layout["copies"] and entry & 1 else 2
        taps = _draw(atlas, pages, image["channels"], side, level, entry, (1, 1))[
            row * step - top :, column * step - left :
        ]
        taps = taps[:step:apart, :step:apart].reshape(-1, image["channels"])
        texels[row, column] = (taps.sum(axis=0) + len(taps) // 2) // len(taps)
    return texels


def decode(data, level=-1, mip=0):
    """Each image's (height, width, channels), by name."""
    images, atlases = list(_levels(data))[level]
    for n, (atlas, stored, words) in enumerate(atlases):
        pages = stored if atlas["texture"] == "raw" else np.stack([_texels(atlas, blocks) for blocks in stored])
        atlases[n] = atlas, pages.astype(np.int64), words
    return {i["name"]: _mip(*atlases[i["atlas"]], i, mip) if mip else _image(*atlases[i["atlas"]], i) for i in images}
