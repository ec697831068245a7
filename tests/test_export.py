"""An export's manifest, and its texture files as other people's readers see them."""

import json
import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from browser import three_js
from freeze import FROZEN
from PIL import Image
from random_maps import random_compact, random_contents, random_shared
from samples import noise, photo
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.factoring.compact import Compact
from gpu_epitome.factoring.model import Atlas, Contents, ImageInfo, Placed, Worst
from gpu_epitome.images.collect import collect
from gpu_epitome.options import MOST_LAYERS, Compute
from gpu_epitome.render.export import read_export_files
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.formats import FORMATS

NOT_DATA = (".json", ".glsl", ".hlsl", ".wgsl", ".js", ".icc")


def plain(texture):
    form = FORMATS[texture]
    blocks = encode(form, np.dstack([photo(height=20, width=36), photo("camera", 20, 36)])[..., : form.channels])
    page = decode(form, blocks, form.channels)
    atlas = Atlas(page[None], np.zeros(0), None, False, min(form.channels, 3), texture, blocks[None])
    image = Placed(ImageInfo("a", 36, 20, max(form.channels, 3), 8), 0, 0)
    return ge.Factoring([Contents((image,), (atlas,), {})], Compute()), page, blocks


@pytest.mark.parametrize("texture", [name for name, form in FORMATS.items() if form.dxgi])
def test_pillow_reads_the_dds_pages(texture, tmp_path):
    factoring, page, blocks = plain(texture)
    factoring.export(tmp_path)
    factoring.export(tmp_path, container="dds")
    assert [path.name for path in tmp_path.glob("epitome-*")] == ["epitome-0.dds"]
    seen = np.atleast_3d(Image.open(tmp_path / "epitome-0.dds"))[..., : page.shape[2]]
    np.testing.assert_allclose(seen.astype(int), page, atol=1)  # libraries round BC1 to BC5 differently
    name, read = collect(tmp_path / "epitome-0.dds", 36 * 20)[0].blocks
    assert (name, read.tobytes()) == (texture, blocks.tobytes())
    np.testing.assert_array_equal(ge.load(tmp_path).pages[0], page)


def test_dds_is_refused_for_formats_that_it_cannot_hold(tmp_path):
    with pytest.raises(ge.OptionError, match="DDS cannot hold etc2"):
        plain("etc2")[0].export(tmp_path / "out", container="dds")
    assert not (tmp_path / "out").exists()


READ_KTX2 = """
import { readFileSync } from "node:fs";
const [library, three, ...files] = process.argv.slice(1), ktx = await import(library), constants = await import(three);
const names = (module, start, value) => Object.keys(module).filter((key) => start.test(key) && module[key] === value);
console.log(JSON.stringify(files.map((path) => {
  const file = ktx.read(new Uint8Array(readFileSync(path))), [format] = file.dataFormatDescriptor;
  const { gl_format } = JSON.parse(readFileSync(`${path.split("/")[0]}/manifest.json`)).atlases[0];
  return {
    ...file, ...format, gl: names(constants, /_Format$/, gl_format), vulkan: names(ktx, /^VK_FORMAT/, file.vkFormat),
    levels: file.levels.map(({ levelData }) => Buffer.from(levelData).toString("hex")),
  };
})));
"""
# Each format in three.js and in Vulkan; its colour model, and its samples' channels, in Khronos's data format spec.
NAMES = {
    "bc1": ("RGB_S3TC_DXT1", "BC1_RGB", 128, [0]),
    "bc3": ("RGBA_S3TC_DXT5", "BC3", 130, [15, 0]),
    "bc4": ("RED_RGTC1", "BC4", 131, [0]),
    "bc5": ("RED_GREEN_RGTC2", "BC5", 132, [0, 1]),
    "bc7": ("RGBA_BPTC", "BC7", 134, [0]),
    "etc2": ("RGB_ETC2", "ETC2_R8G8B8", 161, [2]),
    "etc2a": ("RGBA_ETC2_EAC", "ETC2_R8G8B8A8", 161, [15, 2]),
} | {name: (f"RGBA_ASTC_{name[4:]}", f"ASTC_{name[4:]}", 162, [0]) for name in FORMATS if name.startswith("astc")}


def test_ktx_parse_reads_the_ktx2_pages(tmp_path):
    if not shutil.which("node"):
        pytest.skip("node is not installed")
    made = {texture: plain(texture) for texture in FORMATS}
    for texture, (factoring, _, _) in made.items():
        factoring.export(tmp_path / texture, plain=True)
    modules = [(three_js() / name).as_uri() for name in ("examples/jsm/libs/ktx-parse.module.js", "src/constants.js")]
    paths = [f"{texture}/{name}-0.ktx2" for texture in made for name in ("epitome", "plain")]
    line = ["node", "--input-type=module", "-e", READ_KTX2, *modules, *paths]
    files = json.loads(subprocess.run(line, cwd=tmp_path, capture_output=True, check=True, timeout=60).stdout)
    for (texture, (_, page, blocks)), file, ordinary in zip(made.items(), files[::2], files[1::2], strict=True):
        (opengl, vulkan, model, channels), form = NAMES[texture], FORMATS[texture]
        assert (file["gl"], file["vulkan"]) == ([f"{opengl}_Format"], [f"VK_FORMAT_{vulkan}_UNORM_BLOCK"])
        assert (file["pixelHeight"], file["pixelWidth"], file["levels"]) == (*page.shape[:2], [blocks.tobytes().hex()])
        assert (file["colorModel"], file["transferFunction"], file["bytesPlane"][0]) == (model, 1, form.block_bytes)
        assert [side + 1 for side in file["texelBlockDimension"]] == [*form.block, 1, 1]
        assert [sample["channelType"] for sample in file["samples"]] == channels
        assert sum(sample["bitLength"] + 1 for sample in file["samples"]) == 8 * form.block_bytes
        is_srgb = texture not in ("bc4", "bc5")
        assert ordinary["vulkan"] == [f"VK_FORMAT_{vulkan}_{'SRGB' if is_srgb else 'UNORM'}_BLOCK"]
        assert ordinary["transferFunction"] == 1 + is_srgb
        linear_alpha = [channel + 16 * (channel == 15) for channel in channels]
        assert [sample["channelType"] for sample in ordinary["samples"]] == linear_alpha
        sizes = [form.size(max(36 >> mip, 1), max(20 >> mip, 1)) for mip in range(6)]
        assert [len(level) // 2 for level in ordinary["levels"]] == sizes


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize(("layers", "copies"), [(MOST_LAYERS, 1), (1, 100)])
def test_the_manifest_stays_small_for_the_largest_material_and_for_a_collection(layers, copies, version, tmp_path):
    contents = next(c for seed in range(99) if (c := random_contents(seed, 4, 4)).atlases[0].layout.splits == 3)
    (image,), atlas = contents.images, replace(contents.atlases[0], pages=contents.atlases[0].pages[:1])
    info = replace(image.info, rms=100 / 7, worst=Worst(255, 4000, 4000, 3), kind="normal-gl")
    if version == 3:
        far = 12_345_678
        image = replace(image, start=far, mips=far, compact=Compact(far, far, (65535,) * 4))
    images = [
        replace(image, info=replace(info, name=f"a-rather-long-name-for-an-image-{layer}-{copy}"), atlas=layer)
        for layer in range(layers)
        for copy in range(copies)
    ]
    atlases = [replace(atlas, shares_map=layer > 0) for layer in range(layers)]
    settings = ge.factor(photo(height=16, width=16), effort="fast", mipmaps=True).settings
    settings["atlases"] *= layers
    files = ge.Factoring([Contents(tuple(images), tuple(atlases), settings, version)], Compute()).export(tmp_path)
    data = [path for path in files if path.suffix not in NOT_DATA and path.name != "tables.bin"]
    assert len(data) == layers + 1
    assert (tmp_path / "manifest.json").stat().st_size <= 4096 + 512 * (len(images) + len(data))


@pytest.mark.parametrize("seed", range(10))
def test_the_uniforms_hold_the_whole_layout(seed, tmp_path):
    contents = random_contents(seed, wild=seed % 2)
    ge.Factoring([contents], Compute()).export(tmp_path)
    assert ge.load(tmp_path)._contents.atlases[0].layout == contents.atlases[0].layout


@pytest.mark.parametrize("uniforms", [None, [], [0] * 67, [0.5] * 68, [-1] * 68, [1 << 70] * 68, [0, 0, 1] * 200])
def test_impossible_uniforms_are_refused(uniforms, tmp_path):
    ge.Factoring([random_contents(0)], Compute()).export(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["atlases"][0]["uniforms"] = uniforms
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ge.InputError, match=r"manifest\.json: the description has a missing or impossible"):
        ge.load(tmp_path)


@pytest.mark.parametrize("uniforms", [None, [0] * 16, [1] * 29, [0.5] * 28, [-3] * 28, [1 << 70] * 28], ids=str)
def test_impossible_uniforms_of_a_compact_image_are_refused(uniforms, tmp_path):
    ge.Factoring([random_compact(0)], Compute()).export(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["images"][0]["uniforms"] = uniforms
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ge.InputError, match=r"manifest\.json: the description has a missing or impossible"):
        ge.load(tmp_path)


@pytest.mark.parametrize("seed", range(8))
def test_the_uniforms_hold_all_of_compact(seed, tmp_path):
    contents = random_compact(seed, 4, 4)
    ge.Factoring([contents], Compute()).export(tmp_path)
    assert ge.load(tmp_path)._contents.images == contents.images


@pytest.mark.parametrize("seed", range(4))
def test_the_uniforms_hold_a_shared_page_and_the_manifest_stays_small(seed, tmp_path):
    contents = random_shared(seed, 4, 4)
    ge.Factoring([contents], Compute()).export(tmp_path)
    (read,), (atlas,) = ge.load(tmp_path)._contents.atlases, contents.atlases
    assert (read.layout, read.shared) == (atlas.layout, atlas.shared)
    assert (tmp_path / "manifest.json").stat().st_size <= 4096


def test_a_users_own_script_is_kept_beside_an_export_of_the_first_release(tmp_path):
    shutil.copytree(FROZEN / "auto.epi-export", tmp_path, dirs_exist_ok=True)
    (tmp_path / "epitome.js").write_text("mine")
    with pytest.raises(ge.OutputError, match=r"epitome\.js: it is not from an export"):
        ge.load(tmp_path).export(tmp_path)


def plain_mips(file, texture, planes):
    """A KTX2 file's header, and its levels as they decode."""
    data, form = file.read_bytes(), FORMATS[texture]
    header, mips = struct.unpack_from("<9I", data, 12), []
    for mip in range(header[7]):
        start, size = struct.unpack_from("<2Q", data, 80 + 24 * mip)
        width, height = (max(side >> mip, 1) for side in header[2:4])
        assert start % form.block_bytes == 0
        blocks = np.frombuffer(data, np.uint8, size, start).reshape(*form.grid(width, height), -1)
        mips.append(decode(form, blocks, planes)[:height, :width])
    return header, mips


def whole(texture, pixels, kind="color", premultiplied=False, compact=None):
    """An image that is a compressed page and nothing more."""
    (height, width, channels), form = pixels.shape, FORMATS[texture]
    blocks = encode(form, pixels)
    pages, colours = decode(form, blocks, channels)[None], 3 if channels > 2 else 1
    atlas = Atlas(pages, np.zeros(0), None, premultiplied, colours, texture, blocks[None])
    image = Placed(ImageInfo("a", width, height, channels, 8, kind=kind), 0, 0, compact=compact)
    return ge.Factoring([Contents((image,), (atlas,), {}, 3 if compact else 1)], Compute())


@pytest.mark.parametrize(
    ("texture", "channels", "kind", "vulkan"),
    [("bc7", 3, "color", 146), ("bc1", 3, "data", 131), ("bc3", 4, "color", 138), ("bc4", 1, "color", 139)],
)
def test_an_ordinary_ktx2_has_the_image_and_mips_that_keep_its_light(texture, channels, kind, vulkan, tmp_path):
    stripes = noise(21, 38) // 8 + np.tile(np.uint8([0, 160]), 19)
    pixels = np.dstack([stripes] * 3 + [np.full_like(stripes, 200)])[..., :channels]
    factoring, file = whole(texture, pixels, kind, premultiplied=channels == 4), tmp_path / "plain-0.ktx2"
    assert file in factoring.export(tmp_path, plain=True)
    header, mips = plain_mips(file, texture, channels)
    assert header == (vulkan, 1, 38, 21, 0, 0, 1, 6, 0)
    decoded = np.atleast_3d(factoring.reconstruct()).astype(int)
    assert np.abs(mips[0] - decoded).mean() <= (5 if channels == 4 else 0)  # premultiplied colour is encoded again
    power = 2.2 if kind == "color" else 1
    for mip in mips[1:]:
        assert mip[..., 0].mean() == pytest.approx(np.mean(decoded[..., 0] ** power) ** (1 / power), abs=5)
    read = np.atleast_3d(collect(file, 38 * 21)[0].pixels)[..., :channels]
    np.testing.assert_allclose(read.astype(int), mips[0], atol=1)
    np.testing.assert_array_equal(ge.load(tmp_path).reconstruct(), factoring.reconstruct())


def test_an_ordinary_ktx2_keeps_a_cut_outs_coverage(tmp_path):
    whole("bc3", noise(64, 64, 4), compact=Compact(alpha_curve=(200,) * 4)).export(tmp_path, plain=True)
    shares = [(mip[..., 3] >= 200).mean() for mip in plain_mips(tmp_path / "plain-0.ktx2", "bc3", 4)[1]]
    assert shares[:3] == pytest.approx([0.22] * 3, abs=0.05)


@pytest.mark.parametrize("compact", [False, True])
def test_where_the_plain_codec_wins_the_command_offers_an_ordinary_ktx2(compact, tmp_path):
    factoring = ge.factor(noise(16, 16), psnr=26, texture="bc4", effort="fast", mipmaps=True, compact=compact)
    factoring.save(tmp_path / "a.epi")
    line, file = ["export", str(tmp_path / "a.epi"), "-o", str(tmp_path / "out")], tmp_path / "out" / "plain-0.ktx2"
    assert CliRunner().invoke(app, [*line, "--plain"]).exit_code == 0
    np.testing.assert_array_equal(plain_mips(file, "bc4", 1)[1][0][..., 0], factoring.reconstruct())
    assert "--plain also writes" in CliRunner().invoke(app, line).output
    assert not file.exists()


def test_an_image_that_is_factored_gets_no_ordinary_ktx2(tmp_path):
    done = CliRunner().invoke(app, ["export", str(FROZEN / "bc1.epi"), "-o", str(tmp_path / "out"), "--plain"])
    assert "--plain adds no file" in done.output
    assert not list((tmp_path / "out").glob("plain*"))


@pytest.mark.parametrize("name", ["auto.epi", "bc1.epi"])
def test_an_export_only_adds_to_the_first_releases(name, tmp_path):
    ge.load(FROZEN / name).export(tmp_path)
    for path in (FROZEN / f"{name}-export").iterdir():
        if path.suffix != ".json":
            assert (tmp_path / path.name).read_bytes() == path.read_bytes()
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["checksums"], manifest["batches"], manifest["images"][0]["batch"]
    assert manifest == json.loads((FROZEN / f"{name}-export" / "manifest.json").read_text())


def test_an_export_with_a_changed_byte_is_refused(tmp_path):
    ge.factor(photo(), effort="instant").export(tmp_path / "out")
    data = bytearray((tmp_path / "out/map-0.bin").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "out/map-0.bin").write_bytes(data)
    with pytest.raises(ge.InputError, match=r"map-0\.bin: it has a wrong checksum"):
        ge.load(tmp_path / "out")


def test_a_reader_that_needs_checksums_refuses_an_export_without_them():
    with pytest.raises(ge.InputError, match="it has no checksums"):
        read_export_files(
            lambda name, _: (FROZEN / "auto.epi-export" / name).read_bytes(), 1 << 20, needs_checksums=True
        )
