"""What the baked shaders' sampling modes cost: fetches, and time beside that of plain trilinear textures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from common import Job, geomean, table
from frames import Drawing, Renderer, counting, padded_to_rgba
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.factoring.mips import last_mip
from gpu_epitome.render.draw_batches import draw_batches
from gpu_epitome.render.shaders.baked import baked_shader

# Pixels of the image for each one of the screen, across and down.
VIEWS = {"1:1": (1.0, 1.0), "at an angle": (1.4, 5.6), "far": (24.0, 24.0)}
MOST_PHOTOGRAPHS = 2  # each has shaders of its own, which llvmpipe takes over a minute to compile
MATERIAL_PSNR = 26  # much above it, the direct form gives most layers a map of their own
FORMS = DIRECT, DIRECT_LAYERS, COMPACT, COMPACT_LAYERS, SHARED = (
    "direct, 32 dB",
    f"direct, three layers, {MATERIAL_PSNR} dB",
    "compact, 40 dB",
    "compact, three layers, 40 dB",
    "compact, shared page, 40 dB",
)
CALLS = {
    "stochastic": "epitome0Stochastic({}, 0, uv, dpdx(uv), dpdy(uv), epitome0Random(vec2i(at.xy), 1))",
    "anisotropic": "epitome0Anisotropic({}, 0, uv, dpdx(uv), dpdy(uv), 8)",
}
PLACE = "let uv = TURN * (at.xy * view) + 0.4;"  # `view` is the step in uv for one pixel


def _costs(
    renderer: Renderer, factoring: ge.Factoring, modes: Sequence[str]
) -> Iterator[tuple[str, str, float, float]]:
    """Of its last image, with all its layers: the mode, the view, the fetches, and the time over plain textures'."""
    contents = factoring._contents
    batch = draw_batches(contents)[-1]
    batch = replace(batch, images=batch.images[-batch.layers :], shader=0)
    first = contents.images[batch.images[0]]
    size, atlas = (first.info.width, first.info.height), contents.atlases[first.atlas]
    levels = range(last_mip(*size) + 1)
    chains = [
        [padded_to_rgba(np.atleast_3d(factoring.reconstruct(image=image, mip=mip))) for mip in levels]
        for image in batch.images
    ]
    words = np.pad(atlas.map, (0, -len(atlas.map) % batch.map_width)).reshape(1, -1, batch.map_width, 1)
    far = [np.stack(level) for level in zip(*chains)][first.mapped_mips(atlas.layout) + 1 :]
    trilinear = renderer.sampler(mipmap_filter="linear", address_mode_u="repeat", address_mode_v="repeat")
    textures = {
        "map": renderer.texture([words], "r32uint"),
        "table": renderer.texture([np.zeros((1, 1, 1, 4), np.int32)], "rgba32sint"),  # one image does not read it
        "far": renderer.texture(far, is_array=True),
    }
    for layer, image in enumerate(batch.images):
        pages = contents.atlases[contents.images[image].atlas].pages
        texels, form = (pages, "r8unorm") if pages.shape[3] == 1 else (padded_to_rgba(pages), "rgba8unorm")
        textures[f"pages{layer}"] = renderer.texture([texels], form, is_array=True)
    textures |= {"bilinear": renderer.sampler(), "farFilter": trilinear}

    plains = {f"plain{layer}": renderer.texture([mip[None] for mip in mips]) for layer, mips in enumerate(chains)}
    samples = " * ".join(f"textureSample({name}, trilinear, uv)" for name in plains)
    plain = Drawing(renderer, "", f"{PLACE} return {samples};", plains | {"trilinear": trilinear})
    source = counting(baked_shader(contents, [batch], "wgsl"))
    product = " * ".join(f"layers.layer{layer}" for layer in range(batch.layers))
    for mode in modes:
        body = f"{PLACE} let layers = {CALLS[mode].format(', '.join(textures))}; return counted({product}, false);"
        ours = Drawing(renderer, source, body, textures)
        for view, pixels in VIEWS.items():
            step = np.divide(pixels, size)
            cost = ours.cost(step)
            yield mode, view, cost.fetches, cost.seconds / plain.cost(step).seconds


def _material(image: np.ndarray) -> dict[str, Any]:
    """Three layers that a photograph suggests: itself, the slopes of its brightness, and that brightness."""
    grey = image.mean(axis=2)
    normals = np.dstack([*np.gradient(grey)[::-1], np.full_like(grey, 64)])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return {"color": image, "normal": np.uint8(127.5 * normals + 128), "roughness": np.uint8(grey)}


def _views(image: np.ndarray) -> list[np.ndarray]:
    """The middle of a photograph, as a camera that rolls would see it."""
    height, width = image.shape[:2]
    middle = width // 8, height // 8, width * 7 // 8, height * 7 // 8
    turned = (Image.fromarray(image).rotate(angle, Image.Resampling.BICUBIC) for angle in range(4))
    return [np.asarray(view.crop(middle)) for view in turned]


def _factorings(image: np.ndarray) -> Iterator[tuple[str, ge.Factoring]]:
    """Materials and views count only where the encoder gives them one geometry, or a shared page."""
    options = {"mipmaps": True, "effort": "fast", "wrap": "repeat", "compact": False}
    yield DIRECT, ge.factor(image, psnr=32, **options)
    material = ge.factor(layer=_material(image), psnr=MATERIAL_PSNR, **options)
    if draw_batches(material._contents)[-1].layers == 3:
        yield DIRECT_LAYERS, material
    options |= {"psnr": 40, "compact": True}
    yield COMPACT, ge.factor(image, method="residual", **options)  # so that it reads no shared page
    material = ge.factor(layer=_material(image), **options)
    if draw_batches(material._contents)[-1].layers == 3:
        yield COMPACT_LAYERS, material
    views = ge.factor(_views(image), **options)
    if views._contents.atlases[views._contents.images[-1].atlas].shared:
        yield SHARED, views


def sampling(job: Job) -> str:
    renderer, costs = Renderer(), defaultdict[tuple[str, str, str], list[tuple[float, float]]](list)
    for image in job.few[:MOST_PHOTOGRAPHS]:
        for form, factoring in _factorings(image):
            modes = list(CALLS) if form in (DIRECT, DIRECT_LAYERS) else ["stochastic"]  # the cache serves the other
            for mode, view, fetches, time in _costs(renderer, factoring, modes):
                costs[form, mode, view].append((fetches, time))
    rows = []
    for form in FORMS:
        for mode in CALLS:
            by_view = [np.transpose(costs[form, mode, view]) for view in VIEWS]
            if by_view[0].size:
                cells = (f"{fetches.mean():.0f}; {geomean(times):.1f}x" for fetches, times in by_view)
                rows.append([form, len(by_view[0][0]), mode, *cells])
    return f"{table(['form', 'images', 'sampling', *VIEWS], rows)}\n\nThe device was {renderer.name}."


PARTS = {"sampling": sampling}
