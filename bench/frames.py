"""Draws WGSL on the best device that wgpu finds, and gives what a pixel costs: its fetches, and its time.

A software device takes minutes over one frame of the dearest samples. So where a frame is slow there, only a grid of
small squares is drawn, which lie evenly over all of it. Times are for one pixel either way.
"""

import re
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

SIDE = 512  # of a frame
Box = tuple[int, int, int, int]  # left, top, width and height
WHOLE = [(0, 0, SIDE, SIDE)]
SQUARES = [(left, top, 8, 8) for top in range(28, SIDE, 64) for left in range(28, SIDE, 64)]
LEAST_SECONDS = 0.02  # of a submission that is timed, so that its fixed cost does not count
ROUNDS, ROUNDS_SECONDS = 5, 0.5  # the fastest of so many counts, or of as many as are begun in this time

# The image is turned by `TURN`, so that samples fall anywhere between its texels.
_FRAME = """
const TURN = mat2x2f(0.96, 0.28, -0.28, 0.96);
var<private> fetches: f32;
fn tally() -> i32 {{ fetches += 1; return 0; }}
// All of the value is needed for the last channel.
fn counted(value: vec4f, isCut: bool) -> vec4f {{
    return vec4f(fetches % 256 / 255, floor(fetches / 256) / 255, f32(isCut), dot(value, vec4f(0.25)));
}}
@vertex fn corner(@builtin(vertex_index) n: u32) -> @builtin(position) vec4f {{
    return vec4f(vec2f(vec2u(n >> 1, n & 1)) * 4 - 1, 0, 1);
}}
@fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {{
    {body}
}}
"""


class Binding(NamedTuple):
    declaration: str  # in WGSL, with {} for its name
    layout: dict[str, Any]
    resource: Any


class Cost(NamedTuple):
    fetches: float
    seconds: float
    is_cut: bool  # the device ended some pixel's loops early, so both are too low


def counting(source: str) -> str:
    """Counts in the shader's own text, so that the figures cannot drift from it. Each fetch then costs an addition."""
    source = re.sub(r"textureLoad\(\w+, ", r"\g<0>tally() + ", source)
    return re.sub(r"textureSample(Level|Grad)\(\w+, \w+, ", r"\g<0>f32(tally()) + ", source)


def padded_to_rgba(pixels: np.ndarray) -> np.ndarray:
    return np.pad(pixels, [(0, 0)] * (pixels.ndim - 1) + [(0, 4 - pixels.shape[-1])])


class Renderer:
    def __init__(self) -> None:
        import wgpu

        adapter = wgpu.gpu.request_adapter_sync(power_preference="high-performance")
        self.name, self.device = adapter.info["device"], adapter.request_device_sync()
        self.is_software = adapter.info["adapter_type"] == "CPU"
        usage = "RENDER_ATTACHMENT|COPY_SRC"
        self.target = self.device.create_texture(size=(SIDE, SIDE, 1), format="rgba8unorm", usage=usage)
        self.module = cache(lambda code: self.device.create_shader_module(code=code))

    def texture(self, levels: Sequence[np.ndarray], form: str = "rgba8unorm", is_array: bool = False) -> Binding:
        """Each level is [slice][y][x][channel]."""
        size, usage = levels[0].shape[2::-1], "TEXTURE_BINDING|COPY_DST"
        texture = self.device.create_texture(size=size, mip_level_count=len(levels), format=form, usage=usage)
        for number, level in enumerate(map(np.ascontiguousarray, levels)):
            rows = {"bytes_per_row": level[0, 0].nbytes, "rows_per_image": level.shape[1]}
            self.device.queue.write_texture({"texture": texture, "mip_level": number}, level, rows, level.shape[2::-1])
        sample_type, scalar = {"r32uint": ("uint", "u32"), "rgba32sint": ("sint", "i32")}.get(form, ("float", "f32"))
        dimension = "2d-array" if is_array else "2d"
        return Binding(
            f"var {{}}: texture_{dimension.replace('-', '_')}<{scalar}>",
            {"texture": {"sample_type": sample_type, "view_dimension": dimension}},
            texture.create_view(dimension=dimension),
        )

    def sampler(self, **settings: str) -> Binding:
        sampler = self.device.create_sampler(mag_filter="linear", min_filter="linear", **settings)
        return Binding("var {}: sampler", {"sampler": {}}, sampler)

    def uniform(self, kind: str, numbers: np.ndarray) -> Binding:
        buffer = self.device.create_buffer_with_data(data=numbers, usage="UNIFORM|COPY_DST")
        return Binding(f"var<uniform> {{}}: {kind}", {"buffer": {}}, {"buffer": buffer})


class Drawing:
    """A fragment shader: `body` after `source`, with these bindings by name. It also has `view`, which a draw sets."""

    def __init__(self, renderer: Renderer, source: str, body: str, bindings: dict[str, Binding]) -> None:
        self._renderer, device = renderer, renderer.device
        self._view = renderer.uniform("vec2f", np.zeros(4, np.float32))
        layouts, resources = [], []
        for number, (name, binding) in enumerate((bindings | {"view": self._view}).items()):
            source += f"\n@group(0) @binding({number}) {binding.declaration.format(name)};"
            layouts.append({"binding": number, "visibility": "FRAGMENT", **binding.layout})
            resources.append({"binding": number, "resource": binding.resource})
        layout = device.create_bind_group_layout(entries=layouts)
        module = renderer.module(source + _FRAME.format(body=body))
        self._group = device.create_bind_group(layout=layout, entries=resources)
        self._pipeline = device.create_render_pipeline(
            layout=device.create_pipeline_layout(bind_group_layouts=[layout]),
            vertex={"module": module},
            fragment={"module": module, "targets": [{"format": renderer.target.format}]},
        )

    def _seconds(self, view: Sequence[float], boxes: Sequence[Box], frames: int = 1) -> float:
        """Draws them. A software device is charged its CPU time, whatever else runs."""
        device, target = self._renderer.device, self._renderer.target
        device.queue.write_buffer(self._view.resource["buffer"], 0, np.float32(view))
        commands, onto = device.create_command_encoder(), {"view": target.create_view()}
        for _ in range(frames):
            frame = commands.begin_render_pass(color_attachments=[onto | {"load_op": "load", "store_op": "store"}])
            frame.set_pipeline(self._pipeline)
            frame.set_bind_group(0, self._group)
            for box in boxes:
                frame.set_scissor_rect(*box)
                frame.draw(3)
            frame.end()
        finished, clock = commands.finish(), time.process_time if self._renderer.is_software else time.perf_counter
        start = clock()
        device.queue.submit([finished])
        device.queue.read_texture({"texture": target}, {"bytes_per_row": 4 * SIDE}, (1, 1, 1))  # which waits
        return clock() - start

    def _drawn(self, boxes: Sequence[Box]) -> np.ndarray:
        """[pixel][channel], of one box after another."""
        queue, target = self._renderer.device.queue, self._renderer.target
        data = queue.read_texture({"texture": target}, {"bytes_per_row": 4 * SIDE}, target.size)
        frame = np.frombuffer(data, np.uint8).reshape(SIDE, SIDE, 4)
        return np.concatenate([frame[y : y + height, x : x + width].reshape(-1, 4) for x, y, width, height in boxes])

    def picture(self, view: Sequence[float], width: int, height: int) -> np.ndarray:
        """The frame's top left."""
        self._seconds(view, [(0, 0, width, height)])
        return self._drawn([(0, 0, width, height)]).reshape(height, width, 4)

    def cost(self, view: Sequence[float]) -> Cost:
        """Of one pixel. Its fetches mean something only if the body returns them `counted`."""
        self._seconds(view, SQUARES[:1])  # a software device compiles now
        boxes, frames, times = SQUARES, 1, [self._seconds(view, SQUARES)]
        if times[0] < LEAST_SECONDS or not self._renderer.is_software:
            boxes = WHOLE
            while self._seconds(view, boxes, frames) < LEAST_SECONDS:
                frames *= 2
            times = []
        while len(times) < ROUNDS and sum(times) < ROUNDS_SECONDS:
            times.append(self._seconds(view, boxes, frames))
        pixels = self._drawn(boxes)
        low, high, cut_share, _ = pixels.mean(axis=0)
        return Cost(low + 256 * high, min(times) / frames / len(pixels), cut_share > 0)
