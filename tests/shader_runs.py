"""Runs an export's shaders on its files as an engine would: from the manifest, with no gpu_epitome code."""

import base64
import json
import os
import shutil
import struct
import subprocess
from dataclasses import dataclass, replace
from functools import cache

import imagecodecs
import numpy as np
import pytest

SLOT = 1  # the second, to show that slots work
ACROSS = 64  # points in a row of the target
FLIP_V, FLIP_PAGES, EXACT, TO_LINEAR = range(4)
FETCH, DERIVE = -1, -2  # in place of a level of detail: epitomeFetch at this pixel, or epitomeLod's answer


@dataclass(frozen=True)
class Bound:
    """What is bound to draw one image."""

    uniforms: np.ndarray
    map: np.ndarray  # [y][x][4]
    pages: np.ndarray  # [page][y][x][4], or the bytes of compressed ones
    atlas: dict
    version: int
    rows: int  # of a slot

    @property
    def start(self):
        """Of its slot."""
        return 4 * self.rows * SLOT

    def switched(self, switch, value):
        uniforms = self.uniforms.copy()
        uniforms[self.start + switch] = value
        return replace(self, uniforms=uniforms)


def as_rgba(pixels):
    """As image loaders widen them."""
    pixels = np.atleast_3d(pixels)
    opaque = np.full_like(pixels[..., :1], np.iinfo(pixels.dtype).max)
    return np.dstack([pixels, opaque])[
        ..., [[0, 0, 0, 1], [0, 0, 0, 1], [0, 1, 2, 3], [0, 1, 2, 3]][pixels.shape[2] - 1]
    ]


def _page(name, data):
    if name.endswith(".png"):
        return as_rgba(imagecodecs.png_decode(data))
    start, size = struct.unpack_from("<2Q", data, 80)
    return np.frombuffer(data, np.uint8, size, start)


def bind(files, index=0):
    """From the bytes of an export's files, by name."""
    manifest = json.loads(files["manifest.json"])
    image = manifest["images"][index]
    atlas = manifest["atlases"][image["atlas"]]
    numbers = image["uniforms"] + atlas["uniforms"]
    words = np.zeros((1, 1, 4), np.uint8)
    if "map_file" in atlas:
        words = np.frombuffer(files[atlas["map_file"]], np.uint8).reshape(atlas["map_height"], atlas["map_width"], 4)
    rows = manifest.get("slot_rows", 57)
    length = 4 * rows
    uniforms = np.pad(np.array(numbers, np.int32), (length * SLOT, length - len(numbers)))
    pages = np.stack([_page(name, files[name]) for name in atlas["page_files"]])
    return Bound(uniforms, words, pages, atlas, manifest["version"], rows)


def _grid(points):
    """(u, v, level of detail) as RGBA32F texels."""
    return np.pad(points.astype(np.float32), ((0, -len(points) % ACROSS), (0, 1))).reshape(-1, ACROSS, 4)


_GLSL = f"""
uniform highp sampler2D map, points;
uniform highp sampler2DArray pages;
out vec4 colour;
void main() {{
    vec4 p = texelFetch(points, ivec2(gl_FragCoord.xy), 0);
    float lod = epitomeLod({SLOT}, dFdx(p.xy), dFdy(p.xy));
    if (p.z == -1.0) colour = epitomeFetch(map, pages, {SLOT}, ivec2(p.xy));
    else colour = epitomeSampleLod(map, pages, {SLOT}, p.xy, p.z < 0.0 ? lod : p.z);
}}"""
# Typed arrays cross to a page and back as base64.
BASE64 = """() => {
  window.view = (Type, text) => {
    const letters = atob(text), bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    return new Type(bytes.buffer);
  };
  window.text = ({ buffer }) => {
    const bytes = new Uint8Array(buffer), parts = [];
    for (let n = 0; n < bytes.length; n += 8192) parts.push(String.fromCharCode.apply(0, bytes.subarray(n, n + 8192)));
    return btoa(parts.join(""));
  };
}"""
_WEBGL = """source => {
  const gl = document.createElement("canvas").getContext("webgl2"), program = gl.createProgram();
  for (const name of gl.getSupportedExtensions()) if (/compress|color_buffer_float/.test(name)) gl.getExtension(name);
  const vertex = "void main() { gl_Position = vec4(gl_VertexID / 2 * 4 - 1, gl_VertexID % 2 * 4 - 1, 0, 1); }";
  for (const [stage, text] of [[gl.VERTEX_SHADER, vertex], [gl.FRAGMENT_SHADER, source]]) {
    const shader = gl.createShader(stage);
    gl.shaderSource(shader, `#version 300 es\\n${text}`);
    gl.compileShader(shader);
    if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) throw new Error(gl.getShaderInfoLog(shader));
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  gl.useProgram(program);
  gl.bindFramebuffer(gl.FRAMEBUFFER, gl.createFramebuffer());
  return { run: ({ uniforms, map, pages, points, size, mapSize, pageSize, format, deep }) => {
    const flat = gl.TEXTURE_2D, array = gl.TEXTURE_2D_ARRAY, made = [];
    const texture = (name, target, filter) => {
      gl.uniform1i(gl.getUniformLocation(program, name), made.length);
      gl.activeTexture(gl.TEXTURE0 + made.length);
      made.push(gl.createTexture());
      gl.bindTexture(target, made.at(-1));
      for (const key of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER]) gl.texParameteri(target, key, filter);
    };
    texture("map", flat, gl.NEAREST);
    gl.texImage2D(flat, 0, gl.RGBA8, ...mapSize, 0, gl.RGBA, gl.UNSIGNED_BYTE, view(Uint8Array, map));
    texture("pages", array, deep ? gl.NEAREST : gl.LINEAR);
    if (format) gl.compressedTexImage3D(array, 0, format, ...pageSize, 0, view(Uint8Array, pages));
    else if (deep) gl.texImage3D(array, 0, gl.RGBA32F, ...pageSize, 0, gl.RGBA, gl.FLOAT, view(Float32Array, pages));
    else gl.texImage3D(array, 0, gl.RGBA8, ...pageSize, 0, gl.RGBA, gl.UNSIGNED_BYTE, view(Uint8Array, pages));
    for (const [name, texels] of [["points", view(Float32Array, points)], ["target", null]]) {
      texture(name, flat, gl.NEAREST);
      gl.texImage2D(flat, 0, gl.RGBA32F, ...size, 0, gl.RGBA, gl.FLOAT, texels);
    }
    gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, flat, made.at(-1), 0);
    gl.uniform4iv(gl.getUniformLocation(program, "epitomeUniforms"), view(Int32Array, uniforms));
    gl.viewport(0, 0, ...size);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
    const out = new Float32Array(4 * size[0] * size[1]);
    gl.readPixels(0, 0, ...size, gl.RGBA, gl.FLOAT, out);
    const error = gl.getError();
    if (error) throw new Error(`WebGL error ${error}`);
    made.forEach((one) => gl.deleteTexture(one));
    return text(out);
  } };
}"""


class WebGl:
    def __init__(self, page, folder):
        page.evaluate(BASE64)
        source = f"#define EPITOME_SLOTS 2\n{(folder / 'epitome.glsl').read_text()}{_GLSL}"
        self._program = page.evaluate_handle(_WEBGL, source)

    def __call__(self, bound, points):
        grid, atlas = _grid(points), bound.atlas
        deep = atlas["depth"] == 16
        arrays = {"uniforms": bound.uniforms, "map": bound.map, "points": grid}
        arrays["pages"] = bound.pages / np.float32(65535) if deep else bound.pages
        job = {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()}
        job |= {"size": grid.shape[1::-1], "mapSize": bound.map.shape[1::-1], "deep": deep}
        job |= {"pageSize": [atlas[key] for key in ("width", "height", "pages")], "format": atlas.get("gl_format")}
        data = base64.b64decode(self._program.evaluate("({ run }, job) => run(JSON.parse(job))", json.dumps(job)))
        return np.frombuffer(data, np.float32).reshape(-1, 4)[: len(points)]


def wgsl_complaints(page, code):
    """Of the browser's own compiler, which is stricter than wgpu's. The page needs an origin that is trusted."""
    compile_it = """async (code) => {
      window.device ??= await (await navigator.gpu.requestAdapter()).requestDevice();
      const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
      return messages.map(({ lineNum, message }) => `${lineNum}: ${message}`);
    }"""
    return page.evaluate(compile_it, code)


VERTEX = """@vertex fn main(@builtin(vertex_index) n: u32) -> @builtin(position) vec4f {
    return vec4f(f32(n / 2) * 4 - 1, f32(n % 2) * 4 - 1, 0, 1);
}"""
WGSL_MAIN = f"""
@group(0) @binding(0) var<uniform> epitomeUniforms: array<vec4i, {SLOT + 1} * EPITOME_ROWS>;
@group(0) @binding(1) var map: texture_2d<f32>;
@group(0) @binding(2) var pages: texture_2d_array<f32>;
@group(0) @binding(3) var bilinear: sampler;
@group(0) @binding(4) var points: texture_2d<f32>;
@fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {{
    let p = textureLoad(points, vec2i(at.xy), 0);
    let lod = epitomeLod({SLOT}, dpdx(p.xy), dpdy(p.xy));
    if (p.z == -1.0) {{ return epitomeFetch(map, pages, bilinear, {SLOT}, vec2i(p.xy)); }}
    return epitomeSampleLod(map, pages, bilinear, {SLOT}, p.xy, select(p.z, lod, p.z < 0.0));
}}"""
_HLSL = f"""
#define EPITOME_SLOTS 2
SOURCE
Texture2D<float4> map : register(t1);
Texture2DArray<float4> pages : register(t2);
SamplerState bilinear : register(s3);
Texture2D<float4> points : register(t4);
float4 main(float4 at : SV_Position) : SV_Target {{
    float4 p = points.Load(int3(at.xy, 0));
    float lod = epitomeLod({SLOT}, ddx(p.xy), ddy(p.xy));
    if (p.z == -1.0) return epitomeFetch(map, pages, bilinear, {SLOT}, int2(p.xy));
    return epitomeSampleLod(map, pages, bilinear, {SLOT}, p.xy, p.z < 0.0 ? lod : p.z);
}}"""


def spirv(folder, source):
    if not shutil.which("glslangValidator"):
        pytest.skip("glslangValidator is not installed")
    # glslang would copy all of a constant array at each read, which lavapipe takes minutes to compile.
    (folder / "main.hlsl").write_text(source.replace("static const uint4", "static uint4"))
    line = ["glslangValidator", "-D", "-V", "-S", "frag", "-e", "main", "--auto-map-bindings", "main.hlsl"]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout
    return (folder / "frag.spv").read_bytes()


def _odd(texels):
    """Lavapipe compiles the shader anew for each mix of sides that are powers of two. Fetches do not see padding."""
    return np.pad(texels, [(0, (side + 2 | 1) - side) for side in texels.shape[:-1]] + [(0, 0)])


@cache
def vulkan_device():
    os.environ.setdefault("GALLIVM_PERF", "nopt")  # lavapipe then compiles in half the time, and the draws are small
    import wgpu

    adapters = [a for a in wgpu.gpu.enumerate_adapters_sync() if a.info["backend_type"] == "Vulkan"]
    if not adapters:
        pytest.skip("there is no Vulkan device; Mesa's lavapipe would do")
    return adapters[0].request_device_sync(required_features=["float32-filterable"])


def drawn(device, pipeline, bindings, size):
    """The bytes of an RGBA32F target."""
    target = device.create_texture(size=size, format="rgba32float", usage="RENDER_ATTACHMENT|COPY_SRC")
    encoder = device.create_command_encoder()
    drawing = encoder.begin_render_pass(
        color_attachments=[{"view": target.create_view(), "load_op": "clear", "store_op": "store"}]
    )
    drawing.set_pipeline(pipeline)
    drawing.set_bind_group(0, bindings)
    drawing.draw(3)
    drawing.end()
    device.queue.submit([encoder.finish()])
    return device.queue.read_texture({"texture": target}, {"bytes_per_row": 16 * ACROSS}, size)


class Wgpu:
    """WGSL, or HLSL by way of SPIR-V, on Vulkan and raw pages."""

    def __init__(self, language, folder):
        self._device = device = vulkan_device()
        source = (folder / f"epitome.{language}").read_text()
        code = spirv(folder, _HLSL.replace("SOURCE", source)) if language == "hlsl" else source + WGSL_MAIN
        kinds = [{"buffer": {}}, {"texture": {}}, {"texture": {"view_dimension": "2d-array"}}, {"sampler": {}}]
        entries = [{"binding": n, "visibility": "FRAGMENT", **kind} for n, kind in enumerate([*kinds, kinds[1]])]
        self._layout = device.create_bind_group_layout(entries=entries)
        self._pipeline = device.create_render_pipeline(
            layout=device.create_pipeline_layout(bind_group_layouts=[self._layout]),
            vertex={"module": device.create_shader_module(code=VERTEX)},
            fragment={"module": device.create_shader_module(code=code), "targets": [{"format": "rgba32float"}]},
        )

    def _texture(self, data, size, form, dimension="2d"):
        texture = self._device.create_texture(size=size, format=form, usage="TEXTURE_BINDING|COPY_DST")
        layout = {"bytes_per_row": data.nbytes // (size[1] * size[2]), "rows_per_image": size[1]}
        self._device.queue.write_texture({"texture": texture}, np.ascontiguousarray(data), layout, size)
        return texture.create_view(dimension=dimension)

    def __call__(self, bound, points):
        device, grid, atlas, pages = self._device, _grid(points), bound.atlas, bound.pages
        size, form = (ACROSS, len(grid), 1), "rgba8unorm"
        page_size, words, grid = (atlas["width"], atlas["height"], atlas["pages"]), _odd(bound.map), _odd(grid)
        is_exact = bound.uniforms[bound.start + EXACT]
        if is_exact:
            pages = _odd(pages)
            page_size = pages.shape[2::-1]
        if is_exact or bound.version > 1:  # each format costs a compile
            pages, form = pages / np.float32((1 << atlas["depth"]) - 1), "rgba32float"
        resources = [
            {"buffer": device.create_buffer_with_data(data=bound.uniforms, usage="UNIFORM")},
            self._texture(words, (*words.shape[1::-1], 1), "rgba8unorm"),
            self._texture(pages, page_size, form, "2d-array"),
            device.create_sampler(mag_filter="linear", min_filter="linear"),
            self._texture(grid, (*grid.shape[1::-1], 1), "rgba32float"),
        ]
        entries = [{"binding": n, "resource": resource} for n, resource in enumerate(resources)]
        data = drawn(device, self._pipeline, device.create_bind_group(layout=self._layout, entries=entries), size)
        return np.frombuffer(data, np.float32).reshape(-1, 4)[: len(points)]
