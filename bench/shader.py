"""What the exported shader costs, as WGSL on the best device that wgpu finds: fetches, and time beside a texture."""

import time
from collections.abc import Callable
from functools import cache, partial
from timeit import timeit

import numpy as np
from common import Job, geomean, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.factoring.mips import last_mip, mip_size
from gpu_epitome.factoring.model import Contents
from gpu_epitome.render.export import for_renderers
from gpu_epitome.render.shaders import Needs, needs, slot_rows
from gpu_epitome.render.shaders import shader as source

SIDE = 256
FORMS = {"direct, 32 dB": {"compact": False, "psnr": 32}, "compact, 40 dB": {"compact": True, "psnr": 40}}
MIPS = range(5)  # the last is stored
FETCH = "epitomeFetch(map, pages, bilinear, 0, vec2i(uv * size))"
SAMPLE = "epitomeSampleLod(map, pages, bilinear, 0, uv, lod)"
PLAIN = "textureSampleLevel(plain, bilinear, uv, lod)"
TEXELS = SAMPLE.replace("uv", "at.xy / vec2f(epitomeLevelSize(epitomeImage(0), i32(lod)))")
COUNTS = "vec4f(fetches % 256, floor(fetches / 256), 0, value.w) / 255"
CASES = {"`epitomeFetch`": (FETCH, 0.0), "bilinear, level 0": (SAMPLE, 0.0)} | {
    f"trilinear, levels {n} and {n + 1}": (SAMPLE, n + 0.5) for n in range(4)
}
# The image is turned, so that samples fall anywhere between texels, and mirrored beyond its edge.
MAIN = """
@group(0) @binding(0) var<uniform> epitomeUniforms: array<vec4i, EPITOME_ROWS>;
@group(0) @binding(1) var<uniform> lod: f32;
@group(0) @binding(2) var map: texture_2d<f32>;
@group(0) @binding(3) var plain: texture_2d<f32>;
@group(0) @binding(4) var pages: texture_2d_array<f32>;
@group(0) @binding(5) var bilinear: sampler;
var<private> fetches: f32;
fn tally() -> i32 { fetches += 1; return 0; }
@vertex fn corner(@builtin(vertex_index) n: u32) -> @builtin(position) vec4f {
    return vec4f(vec2f(vec2u(n >> 1, n & 1)) * 4 - 1, 0, 1);
}
@fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {
    let size = vec2f(epitomeImage(0).size);
    let uv = 1 - abs(1 - 2 * fract((mat2x2f(0.96, 0.28, -0.28, 0.96) * at.xy * exp2(lod) / size + 0.4) / 2));
    let value = CALL;
    return RESULT;
}
"""


def _counting(text: str) -> str:
    """Counts in the shader's own text, so that the figures cannot drift from it."""
    text = text.replace("textureLoad(map, ", "textureLoad(map, tally() + ")
    text = text.replace("textureLoad(pages, ", "textureLoad(pages, tally() + ")
    return text.replace("Level(pages, bilinear, ", "Level(pages, bilinear, f32(tally()) + ")


def timing(adapter_type: str) -> tuple[int, Callable[..., float]]:
    """The frames of a draw, and what times one. A software device is charged its CPU time, whatever else runs."""
    frames, clock = (1, time.process_time) if adapter_type == "CPU" else (200, time.perf_counter)
    return frames, partial(timeit, timer=clock, number=1)


class _Renderer:
    def __init__(self) -> None:
        import wgpu

        adapter = wgpu.gpu.request_adapter_sync(power_preference="high-performance")
        self.name, self.device = adapter.info["device"], adapter.request_device_sync()
        self.pipeline = cache(self._pipeline)
        self.frames, self.seconds = timing(adapter.info["adapter_type"])
        arrayed = {"texture": {"view_dimension": "2d-array"}}
        kinds = [*[{"buffer": {}}] * 2, *[{"texture": {}}] * 2, arrayed, {"sampler": {}}]
        self.layout = self.device.create_bind_group_layout(
            entries=[kind | {"binding": n, "visibility": "FRAGMENT"} for n, kind in enumerate(kinds)]
        )
        self.target = self.device.create_texture(
            size=(SIDE, SIDE, 1), format="rgba8unorm", usage="RENDER_ATTACHMENT|COPY_SRC"
        )

    def _pipeline(self, needed: Needs, call: str, counting: bool = False) -> object:
        main = MAIN.replace("CALL", call).replace("RESULT", COUNTS if counting else "value")
        text = source("wgsl", *needed)
        module = self.device.create_shader_module(code=(_counting(text) if counting else text) + main)
        return self.device.create_render_pipeline(
            layout=self.device.create_pipeline_layout(bind_group_layouts=[self.layout]),
            vertex={"module": module},
            fragment={"module": module, "targets": [{"format": self.target.format}]},
        )

    def _texture(self, levels: list[np.ndarray], dimension: str = "2d") -> object:
        """Each level is uint8[layer][y][x][channel]."""
        shape = {"size": levels[0].shape[2::-1], "mip_level_count": len(levels)}
        texture = self.device.create_texture(**shape, format="rgba8unorm", usage="TEXTURE_BINDING|COPY_DST")
        for number, level in enumerate(levels):
            rgba = np.pad(level, [(0, 0)] * 3 + [(0, 4 - level.shape[3])])
            rows = {"bytes_per_row": 4 * rgba.shape[2], "rows_per_image": rgba.shape[1]}
            self.device.queue.write_texture({"texture": texture, "mip_level": number}, rgba, rows, rgba.shape[2::-1])
        return texture.create_view(dimension=dimension)

    def drawing(self, image: np.ndarray, contents: Contents) -> Callable[[object, float], np.ndarray]:
        """A function that draws the image's factoring, or the image, with a pipeline at a level of detail."""
        size = image.shape[1::-1]
        described, (atlas,), device = for_renderers(contents), contents.atlases, self.device
        numbers = np.int32(described["images"][0]["uniforms"] + described["atlases"][0]["uniforms"])
        numbers[3] = 0  # stored values, as the plain texture gives
        chain = [Image.fromarray(image).resize(mip_size(*size, n)) for n in range(last_mip(*size) + 1)]
        textures = [
            self._texture([atlas.map.view(np.uint8).reshape(1, *atlas.map_shape, 4)]),
            self._texture([np.asarray(level)[None] for level in chain]),
            self._texture([atlas.pages], "2d-array"),
            device.create_sampler(mag_filter="linear", min_filter="linear", mipmap_filter="linear"),
        ]

        def draw(pipeline: object, lod: float) -> np.ndarray:
            uniforms = (
                np.pad(numbers, (0, 4 * slot_rows(contents.version, bool(atlas.shared)) - len(numbers))),
                np.full(4, lod, np.float32),
            )
            buffers = [{"buffer": device.create_buffer_with_data(data=data, usage="UNIFORM")} for data in uniforms]
            bound = [{"binding": n, "resource": one} for n, one in enumerate(buffers + textures)]
            group, commands = (
                device.create_bind_group(layout=self.layout, entries=bound),
                device.create_command_encoder(),
            )
            for _ in range(self.frames):
                onto = {"view": self.target.create_view(), "load_op": "load", "store_op": "store"}
                frame = commands.begin_render_pass(color_attachments=[onto])
                frame.set_pipeline(pipeline)
                frame.set_bind_group(0, group)
                frame.draw(3)
                frame.end()
            device.queue.submit([commands.finish()])
            rows = {"bytes_per_row": 4 * SIDE}
            pixels = device.queue.read_texture({"texture": self.target}, rows, self.target.size)
            return np.frombuffer(pixels, np.uint8).reshape(-1, 4)

        return draw


def _measured(renderer: _Renderer, image: np.ndarray, options: dict) -> tuple[list[list[float]], list[list[float]]]:
    """For each case, fetches and time over a plain texture's. For each mip, the mean error and the largest."""
    factoring = ge.factor(image, mipmaps=True, effort="fast", **options)
    draw, costs, errors = renderer.drawing(image, factoring._contents), [], []
    pipeline = partial(renderer.pipeline, needs([factoring._contents]))
    for call, lod in CASES.values():
        draw(pipeline(call), MIPS[-1])  # which compiles it
        ours = renderer.seconds(partial(draw, pipeline(call), lod))
        plain = min(renderer.seconds(partial(draw, pipeline(PLAIN), lod)) for _ in range(9))
        costs.append([draw(pipeline(call, True), lod)[:, :2].mean(axis=0) @ [1, 256], ours / plain])
    for mip in MIPS:
        truth = factoring.reconstruct(mip=mip)[:SIDE, :SIDE].astype(int)
        drawn = draw(pipeline(TEXELS), mip).reshape(SIDE, -1, 4)[: len(truth), : truth.shape[1], :3]
        errors.append([abs(drawn - truth).mean(), abs(drawn - truth).max()])
    return costs, errors


def shader(job: Job) -> str:
    renderer, costs, errors = _Renderer(), [list(CASES)], [list(map(str, MIPS))]
    for options in FORMS.values():
        by_case, by_mip = (
            np.stack(one, axis=-1) for one in zip(*(_measured(renderer, one, options) for one in job.few))
        )
        costs.append([f"{fetches.mean():.0f}; {geomean(times):.0f}x" for fetches, times in by_case])
        errors.append([f"{means.mean():.2f}; {largest.max():.0f}" for means, largest in by_mip])
    tables = table(["fetches; time", *FORMS], zip(*costs)), table(["mip: mean error; largest", *FORMS], zip(*errors))
    return "\n\n".join([*tables, f"The device was {renderer.name}."])


PARTS = {"shader": shader}
