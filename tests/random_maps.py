"""Valid factorings with arbitrary values, which reach corners of the format that no encoder does."""

from dataclasses import replace

import numpy as np

from gpu_epitome.factoring.compact import SHARED_MATRIX, Compact, SharedPage, as_words, base_words, tile_grid
from gpu_epitome.factoring.layout import FIELDS, Field, Layout, all_fields, build_map, first_node, leaves_of
from gpu_epitome.factoring.model import Atlas, Contents, ImageInfo, Placed


def random_contents(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """`wild` takes every field to the ends of its allowed range."""
    random = np.random.default_rng(seed)
    splits = int(random.integers(4))
    tile = int(random.choice([1, 3, 4, 5, 8])) << splits
    width, height, page_width, page_height = map(int, random.integers(1, 70, 4))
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


def _planes(counts, planes):
    return np.packbits(counts >> np.arange(planes)[:, None] & 1, bitorder="little").view("<u4")


def _record(random, verbatim):
    """One tile's counts and units. `verbatim` is the count that makes a cell so."""
    middle_words, planes = int(random.integers(3)), int(random.integers(8))
    least = int(random.choice([0, 0, 0, 1, 3, 14, verbatim, 127]))

    def counts(blocks, planes):
        return random.integers(1 << planes, size=blocks) * (random.random(blocks) < random.choice([0.2, 1]))

    large, middle, cells = counts(4, 4), counts(16, 2 * middle_words), counts(64, planes)
    if 0 <= verbatim - least < 1 << planes:
        cells[random.random(64) < 0.15] = verbatim - least
    head = (large << 4 * np.arange(4)).sum() | middle_words << 16 | planes << 18 | least << 21
    units = random.integers(1 << 16, size=large.sum() + middle.sum() + (cells + least).sum(), dtype=np.uint16)
    return np.concatenate(
        [np.uint32([head]), _planes(middle, 2 * middle_words), _planes(cells, planes), as_words(units)]
    )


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
    return atlas


def random_compact(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """Version 2, with mips. Any eight seeds in a row lack each part at least once."""
    contents = random_contents(seed, channels, planes, depth, premultiplied, wild)
    random, (image,) = np.random.default_rng([seed, 2]), contents.images
    atlas, info = _entries_of({1: "none", 3: "no layout"}.get(seed % 4), contents, random), image.info
    stored, parts = (3 if channels > 2 else 1) + planes - atlas.page_colours, [atlas.map]

    def add(words):
        parts.append(words)
        return sum(map(len, parts[:-1]))

    def noise(count):
        return random.integers(0, 1 << 32, count, np.uint32)

    compact = Compact()
    if seed % 8 not in (2, 7):
        words = noise(base_words(info.width, info.height, stored * depth // 8))
        dimmed = words & np.uint32(0x7F7F7F7F if depth == 8 else 0x7FFF7FFF)  # so that few sums are clamped
        compact = replace(compact, base=add(words if wild or seed % 4 == 1 else dimmed))
    if seed % 8 not in (4, 7):
        reach = 1 << 15 if wild else 700
        vectors = random.integers(-reach, reach, (3, 32), np.int16)
        tables = tuple(add(np.concatenate([noise(128), as_words(terms)])) for terms in vectors)
        tiles = np.prod(tile_grid(info.width, info.height))
        records = [
            _record(random, depth * stored)[: None if n == 0 or random.random() < 0.8 else 0] for n in range(tiles)
        ]
        sizes = np.array([len(record) for record in records])
        offsets = (tiles + sizes.cumsum() - sizes) * (sizes > 0)
        compact = replace(compact, taps=add(np.concatenate([offsets.astype(np.uint32), *records])), tables=tables)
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
    image = replace(image, mips=add(noise(image.chain_words(atlas.layout))))
    return Contents((image,), (replace(atlas, map=np.concatenate(parts), map_side=301),), {}, 2)


def random_normals(seed, channels=3, planes=1, depth=8):
    """Version 2, with blue rebuilt."""
    contents = random_compact(seed, channels, planes, depth)
    (image,) = contents.images
    return replace(contents, images=(replace(image, compact=replace(image.compact, rebuilds_z=True)),))


def random_shared(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """Version 2, with mips, and entries that read a shared page."""
    kind = channels, planes, depth, premultiplied, wild
    inner, outer = random_compact(seed + (seed % 4 == 3), *kind), random_compact(seed + 100, *kind)
    random, (page,), (image,) = np.random.default_rng([seed, 3]), inner.images, outer.images
    atlas, size = inner.atlases[0], (page.info.width, page.info.height)
    most = SHARED_MATRIX if wild else 2200
    step = int(random.choice([256, 37]))  # at whole texels, or between them
    fields = {name: Field(7, -5 * 256, step * -(-side * 256 // 100 // step)) for name, side in zip("xy", size)}
    fields |= {name: Field(5, -most, most // 16) for name in ("xx", "xy", "yx", "yy")}
    if step == 256 and not wild:
        fields |= {name: Field(0, 2048 * (name[0] == name[1])) for name in ("xx", "xy", "yx", "yy")}
        fields |= {name: fields[name]._replace(base=fields[name].base + 128) for name in "xy"}
    fields |= {"page": Field(2), "gain0": Field(4, 100, 13), "gain1": Field(2, -20, 13), "gain3": Field(3, 150, 20)}
    fields |= {f"offset{n}": Field(4, -4000 + 9000 * (n % 3 == 0), 500) for n in range(4)}
    splits = int(random.integers(4))
    layout = Layout(int(random.choice([4, 8, 12])) << splits, 3, (all_fields(fields),) * (splits + 1), 9000, True)
    split = random.random((layout.tile_count(image.info.width, image.info.height), first_node(splits + 1))) < 0.6
    split[:, first_node(splits) :] = False
    leaves = leaves_of(split)
    words = build_map(layout, leaves, random.integers(0, 1 << 32, (leaves.sum(), layout.words), np.uint32))

    moved, start = len(atlas.map), len(atlas.map) + len(outer.atlases[0].map)
    if splits:
        words[1 : 2 * len(leaves) : 2] += np.uint32(start)
    own = image.compact
    places = {key: None if at is None else at + moved for key, at in (("base", own.base), ("taps", own.taps))}
    own = replace(own, **places, tables=tuple(at + moved for at in own.tables))
    chain = random.integers(0, 1 << 32, image.chain_words(layout), np.uint32)
    image = replace(image, start=start, mips=start + len(words), compact=own)
    shared = SharedPage(*size, atlas.layout, 0, replace(page.compact, alpha_curve=()))
    words = np.concatenate([atlas.map, outer.atlases[0].map, words, chain])
    return Contents((image,), (replace(atlas, map=words, layout=layout, shared=shared),), {}, 2)


def joined(*parts):
    """The parts' images in one file, called a, b and so on."""
    images = [part.images[0] for part in parts]
    images = [replace(one, info=replace(one.info, name=chr(ord("a") + n)), atlas=n) for n, one in enumerate(images)]
    return Contents(tuple(images), tuple(part.atlases[0] for part in parts), {}, max(part.version for part in parts))
