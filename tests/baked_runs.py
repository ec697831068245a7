"""Runs an export's baked shaders on the textures that its own epitome.js makes."""

import base64
import json
import re
from itertools import count

import numpy as np
from shader_runs import ACROSS, BASE64, VERTEX, drawn, spirv, vulkan_device

STOCHASTIC, ANISOTROPIC = -1, -2  # in place of a mip to unpack
_ORIGIN = "http://127.0.0.1:9"  # the test answers for it, so nothing is sent

_HELPERS = """async (origin) => {
  window.runtime = await import(`${origin}/0/epitome.js`);
  window.gl = document.createElement("canvas").getContext("webgl2");
  gl.getExtension("EXT_color_buffer_float");
  window.read = (texture, level, [width, height], Type) => {
    gl.bindFramebuffer(gl.READ_FRAMEBUFFER, gl.createFramebuffer());
    gl.framebufferTexture2D(gl.READ_FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, level);
    const out = new Type(4 * width * height), error = gl.getError();
    if (error) throw new Error(`WebGL error ${error}`);
    gl.readPixels(0, 0, width, height, gl.RGBA, Type === Uint8Array ? gl.UNSIGNED_BYTE : gl.FLOAT, out);
    return text(out);
  };
}"""
_CACHED = """([number, lod]) => {
  const image = textures.images[number], levels = [];
  textures.cache.want(image, lod);
  textures.cache.update();
  const { texture, level } = textures.cache.get(image);
  for (let mip = level; mip <= runtime.lastMip(image); mip++) {
    const size = runtime.mipSize(image, mip);
    levels.push([size, read(texture, mip - level, size, Uint8Array)]);
  }
  return levels;
}"""
_TEXELS = """async () => {
  const [batch] = runtime.batchesOf(files.manifest), words = await files.map(batch.mapOwner);
  const far = runtime.farTexels(batch, words), all = [runtime.mapTexels(batch, words), runtime.tableTexels(batch), far];
  for (const atlas of batch.pageOwners) all.push(runtime.pageTexels(atlas, (await files.pages(atlas)).samples));
  const sent = (texels) => (texels.levels ?? [texels])
    .map(({ data, width, height }) => [text(data), width, height, texels.slices ?? 1]);
  return [all.map((texels) => [texels.format, sent(texels)]), far.repeats];
}"""
_WEBGL = """([main, points, width, height]) => {
  const [batch] = textures.batches, { declarations, textures: names } = runtime.glslBindings(batch);
  batch.program ??= runtime.fillingProgram(gl, batch.source + declarations + main.replaceAll("TEXTURES", names));
  gl.useProgram(batch.program);
  const unit = textures.bind(batch.program, batch);
  const floats = view(Float32Array, points);
  gl.activeTexture(gl.TEXTURE0 + unit);
  gl.uniform1i(gl.getUniformLocation(batch.program, "points"), unit);
  const [target] = [null, floats].map((data) => {
    const texture = gl.createTexture();
    gl.bindTexture(gl.TEXTURE_2D, texture);
    gl.texStorage2D(gl.TEXTURE_2D, 1, gl.RGBA32F, data ? 3 * width : width, height);
    for (const key of ["MIN", "MAG"]) gl.texParameteri(gl.TEXTURE_2D, gl[`TEXTURE_${key}_FILTER`], gl.NEAREST);
    if (data) gl.texSubImage2D(gl.TEXTURE_2D, 0, 0, 0, 3 * width, height, gl.RGBA, gl.FLOAT, data);
    return texture;
  });
  gl.bindFramebuffer(gl.FRAMEBUFFER, gl.createFramebuffer());
  gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, target, 0);
  gl.viewport(0, 0, width, height);
  gl.drawArrays(gl.TRIANGLES, 0, 3);
  return read(target, 0, [width, height], Float32Array);
}"""

# A point is three texels: (u, v, index, mode), the derivatives, and (layer, frame, a pixel for the random numbers).
_GLSL = """
uniform highp sampler2D points;
out vec4 colour;
void main() {
    ivec2 at = ivec2(gl_FragCoord.xy) * ivec2(3, 1);
    vec4 p = texelFetch(points, at, 0), d = texelFetch(points, at + ivec2(1, 0), 0);
    ivec4 q = ivec4(texelFetch(points, at + ivec2(2, 0), 0));
    Epitome0Layers layers;
    if (p.w == -1.0) layers = epitome0Stochastic(TEXTURES, int(p.z), p.xy, d.xy, d.zw, epitome0Random(q.zw, q.y));
    else if (p.w == -2.0) layers = epitome0Anisotropic(TEXTURES, int(p.z), p.xy, d.xy, d.zw, 8);
    else layers = epitome0Unpack(TEXTURES, int(p.z), ivec2(p.xy), int(p.w));
    colour = layers.layer0;
    if (q.x > 0) colour = layers.LAST;
}"""
_HLSL = """
float4 main(float4 at : SV_Position) : SV_Target {
    int3 first = int3(3 * int(at.x), int(at.y), 0);
    float4 p = points.Load(first), d = points.Load(first + int3(1, 0, 0));
    int4 q = int4(points.Load(first + int3(2, 0, 0)));
    Epitome0Layers layers;
    if (p.w == -1.0) layers = epitome0Stochastic(TEXTURES, int(p.z), p.xy, d.xy, d.zw, epitome0Random(q.zw, q.y));
    else if (p.w == -2.0) layers = epitome0Anisotropic(TEXTURES, int(p.z), p.xy, d.xy, d.zw, 8);
    else layers = epitome0Unpack(TEXTURES, int(p.z), int2(p.xy), int(p.w));
    return q.x > 0 ? layers.LAST : layers.layer0;
}"""
_WGSL = """
@fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {
    let first = vec2i(at.xy) * vec2i(3, 1);
    let p = textureLoad(points, first, 0);
    let d = textureLoad(points, first + vec2i(1, 0), 0);
    let q = vec4i(textureLoad(points, first + vec2i(2, 0), 0));
    var layers: Epitome0Layers;
    if (p.w == -1.0) { layers = epitome0Stochastic(TEXTURES, i32(p.z), p.xy, d.xy, d.zw, epitome0Random(q.zw, q.y)); }
    else if (p.w == -2.0) { layers = epitome0Anisotropic(TEXTURES, i32(p.z), p.xy, d.xy, d.zw, 8); }
    else { layers = epitome0Unpack(TEXTURES, i32(p.z), vec2i(p.xy), i32(p.w)); }
    return select(layers.layer0, layers.LAST, q.x > 0);
}"""
# Each kind of binding in WGSL, in HLSL, and for wgpu.
_UINT = "texture_2d<u32>", "Texture2D<uint4> {} : register(t{});", {"texture": {"sample_type": "uint"}}
_SINT = "texture_2d<i32>", "Texture2D<int4> {} : register(t{});", {"texture": {"sample_type": "sint"}}
_ARRAY = (
    "texture_2d_array<f32>",
    "Texture2DArray<float4> {} : register(t{});",
    {"texture": {"view_dimension": "2d-array"}},
)
_SAMPLER = "sampler", "SamplerState {} : register(s{});", {"sampler": {}}
_FLOAT = "texture_2d<f32>", "Texture2D<float4> {} : register(t{});", {"texture": {"sample_type": "unfilterable-float"}}


def points(uv, mode, index=0, across=(0, 0), down=(0, 0), last_layer=False, frame=0, seed=0):
    rows = np.zeros((len(uv), 12), np.float32)
    columns = {0: uv, 4: across, 6: down}
    for start, pair in columns.items():
        rows[:, start : start + 2] = pair
    for column, value in {2: index, 3: mode, 8: last_layer, 9: frame, 10: seed}.items():
        rows[:, column] = value
    return rows


def _grid(rows):
    return np.pad(rows, ((0, -len(rows) % ACROSS), (0, 0))).reshape(-1, 3 * ACROSS, 4)


class Runtime:
    """A page that loads exports with epitome.js. The latest is `files` and `textures` there."""

    def __init__(self, browser, root, first):
        self.page, self._root, self._numbers = browser.new_page(), root, count(1)
        first.export(root / "0")
        (root / "index.html").write_text("")

        def answer(route):
            path = root / route.request.url.removeprefix(f"{_ORIGIN}/")
            route.fulfill(path=path) if path.exists() else route.fulfill(status=404)

        self.page.route("**/*", answer)
        self.page.goto(f"{_ORIGIN}/index.html")
        self.page.evaluate(BASE64)
        self.page.evaluate(_HELPERS, _ORIGIN)

    def load(self, factoring, container="ktx2", **options):
        self.folder = self._root / str(next(self._numbers))
        factoring.export(self.folder, container=container)
        self.manifest = json.loads((self.folder / "manifest.json").read_text())
        load = """async ([folder, options]) => {
          window.textures?.dispose();
          window.files = await runtime.openExport(folder);
          window.textures = await runtime.EpitomeTextures.load(gl, files, options);
        }"""
        self.page.evaluate(load, [f"/{self.folder.name}", {"budget": 1e9} | options])
        return self

    def cached(self, image=0, lod=0):
        """The levels of the cache's texture."""
        levels = self.page.evaluate(_CACHED, [image, lod])
        return [np.frombuffer(base64.b64decode(data), np.uint8).reshape(*size[::-1], 4) for size, data in levels]

    def _bindings(self):
        pages = {f"pages{n}": _ARRAY for n in range(self.manifest["batches"][0]["layers"])}
        textures = {"map": _UINT, "table": _SINT, "far": _ARRAY} | pages
        return textures | {"bilinear": _SAMPLER, "farFilter": _SAMPLER, "points": _FLOAT}

    def _main(self, text):
        return text.replace("LAST", f"layer{self.manifest['batches'][0]['layers'] - 1}")

    def program(self, language):
        """The whole of the first batch's shader, in HLSL or WGSL."""
        lines = [(self.folder / f"baked-0.{language}").read_text()]
        for n, (name, (wgsl, hlsl, _)) in enumerate(self._bindings().items()):
            lines.append(hlsl.format(name, n) if language == "hlsl" else f"@group(0) @binding({n}) var {name}: {wgsl};")
        main = self._main(_HLSL if language == "hlsl" else _WGSL)
        return "\n".join([*lines, main.replace("TEXTURES", ", ".join(list(self._bindings())[:-1]))])

    def sampler(self, language, only_unpacks=False):
        """A function from points to the values that the first batch's shader gives."""
        draw = self._webgl if language == "glsl" else self._wgpu(language, only_unpacks)
        return lambda rows: np.frombuffer(draw(_grid(rows)), np.float32).reshape(-1, 4)[: len(rows)].astype(float)

    def _webgl(self, grid):
        job = [self._main(_GLSL), base64.b64encode(grid).decode(), ACROSS, len(grid)]
        return base64.b64decode(self.page.evaluate(_WEBGL, job))

    def _wgpu(self, language, only_unpacks):
        device, code = vulkan_device(), self.program(language)
        if only_unpacks:  # which leaves a third to compile
            code = re.sub(r"layers = epitome0(Stochastic|Anisotropic).*;", "", code)

        def view(form, levels, dimension):
            shape = {"size": tuple(levels[0][1:]), "mip_level_count": len(levels)}
            texture = device.create_texture(**shape, format=form, usage="TEXTURE_BINDING|COPY_DST")
            for mip, (data, *size) in enumerate(levels):
                data = base64.b64decode(data)
                rows = {"bytes_per_row": len(data) // (size[1] * size[2]), "rows_per_image": size[1]}
                device.queue.write_texture({"texture": texture, "mip_level": mip}, data, rows, tuple(size))
            return texture.create_view(dimension=dimension)

        textures, repeats = self.page.evaluate(_TEXELS)
        # wgpu cannot read the size of an array in SPIR-V.
        size = "width = {}, height = {}, slices = {}".format(*textures[2][1][0][1:])
        code = code.replace("far.GetDimensions(width, height, slices)", size)
        smooth = dict.fromkeys(("mag_filter", "min_filter"), "linear")
        wraps = dict.fromkeys(("address_mode_u", "address_mode_v"), "repeat" if repeats else "clamp-to-edge")
        resources = [view(*texture, "2d" if n < 2 else "2d-array") for n, texture in enumerate(textures)]
        resources += [device.create_sampler(**smooth), device.create_sampler(**smooth, **wraps, mipmap_filter="linear")]
        kinds = [kind for _, _, kind in self._bindings().values()]
        layout = device.create_bind_group_layout(
            entries=[{"binding": n, "visibility": "FRAGMENT", **kind} for n, kind in enumerate(kinds)]
        )
        module = device.create_shader_module(code=spirv(self.folder, code) if language == "hlsl" else code)
        pipeline = device.create_render_pipeline(
            layout=device.create_pipeline_layout(bind_group_layouts=[layout]),
            vertex={"module": device.create_shader_module(code=VERTEX)},
            fragment={"module": module, "targets": [{"format": "rgba32float"}]},
        )

        def draw(grid):
            size, tall = (ACROSS, len(grid), 1), np.pad(grid, ((0, (len(grid) + 2 | 1) - len(grid)), (0, 0), (0, 0)))
            given = view("rgba32float", [(base64.b64encode(tall), 3 * ACROSS, len(tall), 1)], "2d")
            entries = [{"binding": n, "resource": one} for n, one in enumerate([*resources, given])]
            return drawn(device, pipeline, device.create_bind_group(layout=layout, entries=entries), size)

        return draw
