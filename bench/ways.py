"""What the baked shaders' samples cost, as WGSL on the best device that wgpu finds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import Job, geomean, table
from PIL import Image
from shader import timing

import gpu_epitome as ge
from gpu_epitome.factoring.mips import last_mip
from gpu_epitome.render.batches import batches_of
from gpu_epitome.render.shaders.baked import baked_shader

SIDE = 256
ROUNDS = {"stochastic": 3, "anisotropic": 2}  # of which the fastest counts
# Pixels of the image for each one of the screen, across and down.
VIEWS = {"1:1": (1.0, 1.0), "at an angle": (1.4, 5.6), "far": (24.0, 24.0)}
MATERIAL_PSNR = 26  # much above it, the direct form gives most layers a map of their own
FORMS = DIRECT, DIRECT_LAYERS, COMPACT, COMPACT_LAYERS, SHARED = (
    "direct, 32 dB",
    f"direct, three layers, {MATERIAL_PSNR} dB",
    "compact, 40 dB",
    "compact, three layers, 40 dB",
    "compact, shared page, 40 dB",
)
CALLS = {
    "stochastic": "epitome0Stochastic(TEXTURES, 0, uv, dpdx(uv), dpdy(uv), epitome0Random(vec2i(at.xy), 1))",
    "anisotropic": "epitome0Anisotropic(TEXTURES, 0, uv, dpdx(uv), dpdy(uv), 8)",
}
# The image is turned, so that samples fall anywhere between pixels. `view` is the step in uv for one pixel.
MAIN = """
var<private> fetches: f32;
fn tally() -> i32 { fetches += 1; return 0; }
@vertex fn corner(@builtin(vertex_index) n: u32) -> @builtin(position) vec4f {
    return vec4f(vec2f(vec2u(n >> 1, n & 1)) * 4 - 1, 0, 1);
}
@fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {
    let uv = mat2x2f(0.96, 0.28, -0.28, 0.96) * (at.xy * view.xy) + 0.4;
    BODY
}
"""
COUNTS = "return vec4f(fetches % 256, floor(fetches / 256), 0, layers.layer0.w) / 255;"


def _counting(text: str) -> str:
    """Counts in the shader's own text, so that the figures cannot drift from it."""
    text = re.sub(r"textureLoad\(\w+, ", r"\g<0>tally() + ", text)
    return re.sub(r"textureSample(Level|Grad)\(\w+, \w+, ", r"\g<0>f32(tally()) + ", text)


class _Scene:
    """The last image of a factoring, with all its layers, on the device."""

    def __init__(self, device: Any, adapter_type: str, factoring: ge.Factoring) -> None:
        self.device, contents = device, factoring._contents
        self.frames, self.seconds = timing(adapter_type)
        batch = batches_of(contents)[-1]
        batch = replace(batch, images=batch.images[-batch.layers :])
        self.source, self.layers = baked_shader(contents, [batch], "wgsl"), range(batch.layers)
        first = contents.images[batch.images[0]]
        self.size, atlas = (first.info.width, first.info.height), contents.atlases[first.atlas]
        self.mips = [
            [_rgba(factoring.reconstruct(image=image, mip=mip)) for mip in range(last_mip(*self.size) + 1)]
            for image in batch.images
        ]
        words = np.pad(atlas.map, (0, -len(atlas.map) % batch.map_width)).reshape(1, -1, batch.map_width, 1)
        far = [np.stack(level) for level in zip(*self.mips)][first.mapped_mips(atlas.layout) + 1 :]
        pages = [contents.atlases[contents.images[image].atlas].pages for image in batch.images]
        pages = [one if one.shape[3] == 1 else _rgba(one) for one in pages]
        smooth = {"mag_filter": "linear", "min_filter": "linear"}
        mipped = smooth | {"mipmap_filter": "linear", "address_mode_u": "repeat", "address_mode_v": "repeat"}
        self.view = device.create_buffer(size=16, usage="UNIFORM|COPY_DST")
        array = "texture_2d_array<f32>"
        self.bound = {
            "map": ("texture_2d<u32>", self.texture([words], "r32uint")),
            "table": ("texture_2d<i32>", self.texture([np.zeros((1, 1, 1, 4), np.int32)], "rgba32sint")),
            "far": (array, self.texture(far, dimension="2d-array")),
            **{
                f"pages{n}": (array, self.texture([one], "r8unorm" if one.shape[3] == 1 else "rgba8unorm", "2d-array"))
                for n, one in enumerate(pages)
            },
            "bilinear": ("sampler", device.create_sampler(**smooth)),
            "farFilter": ("sampler", device.create_sampler(**mipped)),
        }
        self.target = device.create_texture(
            size=(SIDE, SIDE, 1), format="rgba8unorm", usage="RENDER_ATTACHMENT|COPY_SRC"
        )

    def texture(self, levels: list[np.ndarray], form: str = "rgba8unorm", dimension: str = "2d") -> Any:
        """Each level is [slice][y][x][channel]."""
        shape = {"size": levels[0].shape[2::-1], "mip_level_count": len(levels)}
        texture = self.device.create_texture(**shape, format=form, usage="TEXTURE_BINDING|COPY_DST")
        for number, level in enumerate(map(np.ascontiguousarray, levels)):
            rows = {"bytes_per_row": level[0, 0].nbytes, "rows_per_image": level.shape[1]}
            self.device.queue.write_texture({"texture": texture, "mip_level": number}, level, rows, level.shape[2::-1])
        return texture.create_view(dimension=dimension)

    def drawing(self, source: str, body: str, bound: dict[str, tuple[str, Any]]) -> Callable[..., None]:
        """A function that draws frames with this body for its shader, and waits for them."""
        device, kinds = self.device, {"texture_2d<u32>": "uint", "texture_2d<i32>": "sint"}
        head = "@group(0) @binding(0) var<uniform> view: vec4f;\n"
        entries: list[dict[str, Any]] = [{"buffer": {}}]
        for name, (kind, _) in bound.items():
            head += f"@group(0) @binding({len(entries)}) var {name}: {kind};\n"
            texture = {
                "sample_type": kinds.get(kind, "float"),
                "view_dimension": "2d-array" if "array" in kind else "2d",
            }
            entries.append({"sampler": {}} if kind == "sampler" else {"texture": texture})
        layout = device.create_bind_group_layout(
            entries=[entry | {"binding": n, "visibility": "FRAGMENT"} for n, entry in enumerate(entries)]
        )
        resources = [{"buffer": self.view}, *(resource for _, resource in bound.values())]
        group = device.create_bind_group(
            layout=layout, entries=[{"binding": n, "resource": one} for n, one in enumerate(resources)]
        )
        code = source + head + MAIN.replace("BODY", body.replace("TEXTURES", ", ".join(self.bound)))
        module = device.create_shader_module(code=code)
        pipeline = device.create_render_pipeline(
            layout=device.create_pipeline_layout(bind_group_layouts=[layout]),
            vertex={"module": module},
            fragment={"module": module, "targets": [{"format": "rgba8unorm"}]},
        )

        def draw(view: Any, frames: int = self.frames) -> None:
            device.queue.write_buffer(self.view, 0, np.float32([*view, 0, 0]))
            commands = device.create_command_encoder()
            for _ in range(frames):
                onto = {"view": self.target.create_view(), "load_op": "load", "store_op": "store"}
                frame = commands.begin_render_pass(color_attachments=[onto])
                frame.set_pipeline(pipeline)
                frame.set_bind_group(0, group)
                frame.draw(3)
                frame.end()
            device.queue.submit([commands.finish()])
            self.read(1)

        return draw

    def read(self, side: int = SIDE) -> np.ndarray:
        pixels = self.device.queue.read_texture({"texture": self.target}, {"bytes_per_row": 4 * SIDE}, (side, side, 1))
        return np.frombuffer(pixels, np.uint8).reshape(-1, 4)

    def sampling(self, textures: list[Any]) -> Callable[..., None]:
        """One trilinear sample of each of these ordinary textures."""
        bound = {f"plain{n}": ("texture_2d<f32>", one) for n, one in enumerate(textures)}
        samples = " * ".join(f"textureSample({name}, farFilter, uv)" for name in bound)
        return self.drawing("", f"return {samples};", bound | {"farFilter": self.bound["farFilter"]})

    def costs(self, way: str) -> Iterator[list[float]]:
        """At each view: fetches, and seconds over those of plain textures."""
        plain = self.sampling([self.texture([mip[None] for mip in mips]) for mips in self.mips])
        product = " * ".join(f"layers.layer{n}" for n in self.layers)
        call = f"let layers = {CALLS[way]};\n"
        ours = self.drawing(self.source, f"{call}return {product};", self.bound)
        counted = self.drawing(_counting(self.source), call + COUNTS, self.bound)
        for pixels in VIEWS.values():
            counted(view := np.divide(pixels, self.size), frames=1)
            fetches = self.read()[:, :2].mean(axis=0) @ [1, 256]
            rounds = range(ROUNDS[way])
            times = np.min([[self.seconds(partial(draw, view)) for draw in (ours, plain)] for _ in rounds], axis=0)
            yield [fetches, times[0] / times[1]]


def _rgba(pixels: np.ndarray) -> np.ndarray:
    pixels = np.atleast_3d(pixels)
    return np.pad(pixels, [(0, 0)] * (pixels.ndim - 1) + [(0, 4 - pixels.shape[-1])])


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
    if batches_of(material._contents)[-1].layers == 3:
        yield DIRECT_LAYERS, material
    options |= {"psnr": 40, "compact": True}
    yield COMPACT, ge.factor(image, **options)
    material = ge.factor(layer=_material(image), **options)
    if batches_of(material._contents)[-1].layers == 3:
        yield COMPACT_LAYERS, material
    views = ge.factor(_views(image), **options)
    if views._contents.atlases[views._contents.images[-1].atlas].shared:
        yield SHARED, views


def ways(job: Job) -> str:
    import wgpu

    adapter = wgpu.gpu.request_adapter_sync(power_preference="high-performance")
    device = adapter.request_device_sync()
    costs: dict[tuple[str, str], list[list[list[float]]]] = {}  # [image][view][figure]
    for image in job.few:
        for form, factoring in _factorings(image):
            scene = _Scene(device, adapter.info["adapter_type"], factoring)
            for way in ROUNDS if form in (DIRECT, DIRECT_LAYERS) else ["stochastic"]:
                costs.setdefault((form, way), []).append(list(scene.costs(way)))
    rows = []
    for (form, way), found in sorted(costs.items(), key=lambda item: FORMS.index(item[0][0])):
        cells = (f"{fetches.mean():.0f}; {geomean(times):.1f}x" for fetches, times in np.transpose(found, (1, 2, 0)))
        rows.append([form, len(found), way, *cells])
    return f"{table(['form', 'images', 'way', *VIEWS], rows)}\n\nThe device was {adapter.info['device']}."


PARTS = {"ways": ways}
