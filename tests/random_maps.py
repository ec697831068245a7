"""Valid factorings with arbitrary values, which reach corners of the format that no encoder does."""

from dataclasses import replace

import numpy as np
from random_streams import random_residual

from gpu_epitome.factoring.compact import Compact, SharedPage
from gpu_epitome.factoring.layout import FIELDS, Field, Layout, all_fields, build_map, first_node, leaves_of
from gpu_epitome.factoring.model import Atlas, Contents, ImageInfo, Placed


def random_contents(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False, size=None):
    """`wild` takes every field to the ends of its allowed range."""
    random = np.random.default_rng(seed)
    splits = int(random.integers(4))
    tile = int(random.choice([1, 3, 4, 5, 8])) << splits
    width, height, page_width, page_height = map(int, random.integers(1, 70, 4))
    width, height = size or (width, height)
    reach = [3, 256 * page_width, 256 * page_height, *[int(random.choice([2200, 5000]))] * 4, *[300] * 4, *[30000] * 4]
    if wild:
        reach = [1 << 24] + [1 << 29] * 2 + [1 << 15] * 4 + [1 << 12] * 4 + [1 << 18] * 4

    def field(name, most):
        bits = int(random.integers(0, 11))
        least = -most if wild or name not in ("page", "x", "y", "offset0") else -most // 8
        return (
            Field(bits, least, max(1, (most - least) // 2**bits))
            if bits
            else Field(0, int(random.integers(least, most)))
        )

    levels = tuple(tuple(map(field, FIELDS, reach)) for _ in range(splits + 1))
    layout = Layout(tile, 5, levels, int(random.integers(65536)), bool(random.integers(2)), bool(random.integers(2)))
    split = random.random((np.prod(layout.grid(width, height)), first_node(splits + 1))) < 0.6
    split[:, first_node(splits) :] = False
    leaves = leaves_of(split)
    entries = random.integers(0, 1 << 32, (leaves.sum(), layout.words), np.uint32)
    pages = random.integers(
        0, 1 << depth, (int(random.integers(1, 4)), page_height, page_width, planes), f"u{depth // 8}"
    )
    if layout.copies and not wild:
        entries[entries[:, 0] % 2 == 1, 1] %= np.uint32(pages.size // planes)
    atlas = Atlas(pages, build_map(layout, leaves, entries), layout, premultiplied)
    return Contents((Placed(ImageInfo("a", width, height, channels, depth), 0, 0),), (atlas,), {})


def _random_map(random, layout, width, height, start=0):
    """The words of an image that starts there. With holes, its first tile has two words of mask if it can."""
    split = random.random((layout.tile_count(width, height), first_node(layout.splits + 1))) < 0.6
    if layout.holes:
        split[:2] = (np.arange(split.shape[1]) < [[11], [10]])[: len(split)]  # 34 blocks, and 31
    split[:, first_node(layout.splits) :] = False
    leaves = leaves_of(split)
    entries = random.integers(0, 1 << 32, (leaves.sum(), layout.words), np.uint32)
    words = build_map(layout, leaves, entries)
    if not layout.splits:
        return words
    headers, tiles = words[: 2 * len(leaves)].reshape(-1, 2), []
    for own in np.split(entries, leaves.sum(axis=1).cumsum()[:-1]):
        kept = random.random(len(own)) < (0.6 if layout.holes else 1)
        mask = np.packbits(np.pad(kept, (0, -len(kept) % 32)), bitorder="little").view("<u4")
        tiles.append(np.concatenate([mask if layout.holes else mask[:0], own[kept].ravel()]))
    headers[:, 1] = start + headers.size + np.cumsum([0, *map(len, tiles[:-1])])
    return np.concatenate([headers.ravel(), *tiles])


def _entries_of(kind, contents, random):
    (image,), (atlas,) = contents.images, contents.atlases
    width, height = image.info.width, image.info.height
    if kind == "none":
        layout = Layout(64, 1, (all_fields({}),))
        words = np.zeros(layout.root_words(width, height), np.uint32)
        return replace(atlas, pages=atlas.pages[:1, :1, :1], map=words, layout=layout)
    if kind == "no layout":
        page = random.integers(1 << atlas.depth - 1, size=(1, height + 1, width + 2, atlas.planes))
        return replace(atlas, pages=page.astype(atlas.pages.dtype), map=atlas.map[:0], layout=None)
    if kind == "holes":
        layout = atlas.layout
        tiers = (layout.tiers * 4)[: 4 if random.random() < 0.7 else 2]
        layout = replace(layout, tile=int(random.choice([1, 3, 4])) << len(tiers) - 1, tiers=tiers)
        layout = replace(layout, copies=False, holes=True)
        return replace(atlas, map=_random_map(random, layout, width, height), layout=layout)
    return atlas


def _random_parts(random, add, size, stored, depth, wild, has_base=True, has_residual=True):
    """Where a base and a residual start. `add` puts words in the map, and says where."""
    base = residual = None
    if has_base:
        samples = random.integers(1 << depth, size=-(-size[0] // 32) * -(-size[1] // 32) * stored)
        samples = samples if wild else samples // 2 + (1 << depth - 2)  # so that few sums are clamped
        base = add(np.pad(samples.astype(f"<u{depth // 8}"), (0, -len(samples) % 4)).view("<u4"))
    if has_residual:
        residual = add(random_residual(random, *size, stored, depth, wild))
    return base, residual


def _adder(parts):
    def add(words):
        parts.append(words)
        return sum(map(len, parts[:-1]))

    return add


def random_compact(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """Version 3, with mips. Any eight seeds in a row lack each part at least once, and one has several tiles."""
    contents = random_contents(seed, channels, planes, depth, premultiplied, wild, (131, 70) if seed % 8 == 5 else None)
    random, (image,) = np.random.default_rng([seed, 2]), contents.images
    kind = {0: "holes", 1: "none", 3: "no layout", 5: "none", 6: "holes"}.get(seed % 8)
    atlas, info = _entries_of(kind, contents, random), image.info
    stored, add = (3 if channels > 2 else 1) + planes - atlas.page_colours, _adder(parts := [atlas.map])
    has = seed % 8 not in (2, 6, 7), seed % 8 != 7 and seed % 16 != 8
    compact = Compact(*_random_parts(random, add, (info.width, info.height), stored, depth, wild, *has))
    if seed % 3:
        peak = (1 << depth) - 1
        curve = random.choice([1, peak], 4) if wild else random.integers(peak // 4, peak * 3 // 4, 4)
        compact = replace(compact, alpha_curve=tuple(curve.tolist()))
    image = replace(
        image,
        info=replace(info, kind=("color", "data", "color")[int(random.integers(3))]),
        coverage=premultiplied or seed % 5 != 2,
        wrap=("clamp", "repeat")[int(random.integers(2))],
        filter=("linear", "nearest")[seed % 5 == 3],
        compact=compact,
    )
    image = replace(image, mips=add(random.integers(0, 1 << 32, image.chain_words(atlas.layout), np.uint32)))
    return Contents((image,), (replace(atlas, map=np.concatenate(parts), map_side=301),), {}, 3)


def random_normals(seed, channels=3, planes=1, depth=8):
    """Version 3, with blue rebuilt."""
    contents = random_compact(seed, channels, planes, depth)
    (image,) = contents.images
    return replace(contents, images=(replace(image, compact=replace(image.compact, rebuilds_z=True)),))


def random_shared(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """Version 3, with mips, and entries that read a shared page. With every third seed, that is the image itself."""
    contents = random_compact(4 * seed + 1, channels, planes, depth, premultiplied, wild)  # which has no entries
    random, (image,), (atlas,) = np.random.default_rng([seed, 3]), contents.images, contents.atlases
    own, add = (image.info.width, image.info.height), _adder(parts := [atlas.map])
    size, places = own, (image.compact.base, image.compact.residual)
    if seed % 3:
        size = tuple(map(int, random.integers(1, 80 if seed % 8 != 7 else 5, 2)))
        stored = (3 if channels > 2 else 1) + planes - atlas.page_colours
        places = _random_parts(random, add, size, stored, depth, wild, seed % 8 != 2, seed % 16 != 8)
    most = 1 << 13 if wild else 2200
    step = int(random.choice([256, 37]))  # at whole texels, or between them
    fields = {name: Field(7, -5 * 256, step * -(-side * 256 // 100 // step)) for name, side in zip("xy", size)}
    fields |= {name: Field(5, -most, most // 16) for name in ("xx", "xy", "yx", "yy")}
    if step == 256 and not wild:
        fields |= {name: Field(0, 2048 * (name[0] == name[1])) for name in ("xx", "xy", "yx", "yy")}
        fields |= {name: fields[name]._replace(base=fields[name].base + 128) for name in "xy"}
    fields |= {"page": Field(2), "gain0": Field(4, 100, 13), "gain1": Field(2, -20, 13), "gain3": Field(3, 150, 20)}
    fields |= {f"offset{n}": Field(4, -4000 + 9000 * (n % 3 == 0), 500) for n in range(4)}
    holes = seed % 3 == 0 or seed % 4 == 1
    splits = int(random.integers(holes, 4))
    layout = Layout(int(random.choice([4, 8, 12])) << splits, 3, (all_fields(fields),) * (splits + 1), 9000, True)
    layout = replace(layout, holes=holes)
    start = add(_random_map(random, layout, *own, sum(map(len, parts))))
    atlas = replace(atlas, map=np.concatenate(parts), layout=layout, shared=SharedPage(*size, *places))
    return Contents((replace(image, start=start),), (atlas,), {}, 3)


def joined(*parts):
    """The parts' images in one file, called a, b and so on."""
    images = [part.images[0] for part in parts]
    images = [replace(one, info=replace(one.info, name=chr(ord("a") + n)), atlas=n) for n, one in enumerate(images)]
    return Contents(tuple(images), tuple(part.atlases[0] for part in parts), {}, max(part.version for part in parts))
