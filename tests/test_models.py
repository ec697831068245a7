"""`model`: glTF in, and the same model out."""

import io
import json
import os
import shutil
import socket
import subprocess

import numpy as np
import pytest
from browser import EXAMPLE
from in_process import without_dask
from model_files import CORNERS, Model, Written, data_uri, encoded
from PIL import Image
from samples import noise, photo, psnr, sprite
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.models import extension

QUICK = {"psnr": 36, "effort": "instant"}
NAME = "EPITOME_textures"
COLOUR, OTHER = photo(height=64, width=64), photo("astronaut", 64, 64)
VALIDATE = """
const validator = require("gltf-validator"), { readFileSync } = require("fs");
const reports = process.argv.slice(1).map((path) => validator.validateBytes(new Uint8Array(readFileSync(path))));
Promise.all(reports).then((all) => console.log(JSON.stringify(all.map(({ issues }) => issues.messages))));"""


def simple(pixels=COLOUR, **material):
    model = Model()
    model.rectangle(model.painted(model.slot(pixels), **material))
    return model


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return done.stdout


@pytest.fixture
def factored(tmp_path):
    return lambda model, **options: ge.factor_model(model.save(tmp_path / "a.glb"), **QUICK | options)


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    """A .gltf with an image of each sort, and things that must be kept."""
    folder, model = tmp_path_factory.mktemp("house"), Model()
    (folder / "art").mkdir()
    (folder / "art" / "wall \xe9.jpg").write_bytes(encoded(COLOUR, "JPEG", quality=95))
    model.add("images", {"uri": "art/wall%20%C3%A9.jpg", "name": "wall", "extras": {"credit": "someone"}})
    model.add("images", {"uri": data_uri(encoded(OTHER), "image/png")})
    model.image(sprite(64), "WEBP", lossless=True)
    model.image(sprite(64))
    model.add("images", {"uri": data_uri(encoded(noise(8, 8, 3)), "image/png")})  # that no texture has
    webp = {"source": 3, "extensions": {"EXT_texture_webp": {"source": 2}}}
    model.json["textures"] = [{"source": 0}, {"source": 1}, webp]
    model.rectangle(model.painted({"index": 0}, occlusionTexture={"index": 1}), CORNERS / 2)
    model.rectangle(model.painted({"index": 2}, alphaMode="BLEND"))
    model.uses("EXT_texture_webp", "VENDOR_notes")
    model.json["extensions"] = {"VENDOR_notes": {"bufferView": model.view(b"kept as it is"), "big": 2**60 + 1}}
    model.json["asset"] |= {"copyright": "\xa9 someone", "extras": {"licence": "CC BY"}}
    times = model.accessor(np.float32([0, 1]), min=[0], max=[1])
    sampler = {"input": times, "output": model.accessor(np.float32([[0, 0, 0], [0.1, 0, 0]]))}
    channel = {"sampler": 0, "target": {"node": 0, "path": "translation"}}
    model.add("animations", {"samplers": [sampler], "channels": [channel]})
    model.path = model.save(folder / "house.gltf")
    return model


def test_the_commands_take_a_model_and_its_output(house, tmp_path):
    out = tmp_path / "house.glb"
    result = json.loads(run("model", house.path, "-o", out, "--psnr", 38, "--effort", "instant", "--json"))
    assert [image["name"] for image in result["images"]] == ["image-0", "image-1", "image-2"]
    assert result["notes"][0].endswith("images[4] stays as it is: no material draws it")
    assert json.loads(run("info", out, "--json"))["memory_bytes"] == result["memory_bytes"]
    run("export", out, "-o", tmp_path / "export")
    run("reconstruct", out, "-o", tmp_path / "images")
    decoded = np.asarray(Image.open(tmp_path / "images" / "image-1.png"))
    assert 38 <= psnr(OTHER[:32, :32], decoded[:32, :32]) < 38.5
    assert np.array_equal(ge.load(tmp_path / "export").reconstruct(image="image-1"), decoded)
    assert psnr(sprite(64), ge.load(out).reconstruct(image="image-2")) >= 38
    assert ge.load(out.read_bytes()).reconstruct(image="image-0", mip=5).shape == (2, 2, 3)

    with pytest.raises(ge.OutputError, match="it exists"):
        run("model", house.path, "-o", out)
    with pytest.raises(ge.OptionError, match="would replace an input"):
        run("model", house.path, "-o", house.path.with_suffix(".bin"), "--overwrite")
    with pytest.raises(ge.InputError, match="factored already"):
        ge.factor_model(out)


def test_all_else_is_kept(house):
    after = Written(ge.factor_model(house.path, fallback=16, **QUICK).to_bytes())
    for key in house.json.keys() - {"images", "textures", "bufferViews", "extensions", "extensionsUsed"}:
        assert after.json[key] == house.json[key]
    assert after.json["extensions"]["VENDOR_notes"] == house.json["extensions"]["VENDOR_notes"]
    assert after.json["images"][0]["extras"] == {"credit": "someone"}
    assert "extensionsRequired" not in after.json
    replaced = {image.get("bufferView") for image in house.json["images"]}
    for index, view in enumerate(house.json["bufferViews"]):
        old = house.binary[view["byteOffset"] :][: view["byteLength"]]
        assert old[8:-8] not in after.binary if index in replaced else after.view(index) == old
    assert after.image(4) == encoded(noise(8, 8, 3))
    fallbacks = [Image.open(io.BytesIO(after.image(n))) for n in range(4)]
    assert [(one.format, one.size) for one in fallbacks] == [
        (form, (16, 16)) for form in ("JPEG", "PNG", "WEBP", "PNG")
    ]
    assert abs(np.asarray(fallbacks[1]) - OTHER.reshape(16, 4, 16, 4, 3).mean(axis=(1, 3))).mean() < 4


def test_it_passes_the_validator_with_each_fallback(house, tmp_path):
    if not (EXAMPLE / "node_modules" / "gltf-validator").is_dir():
        pytest.skip("gltf-validator is not installed; run `npm ci` in examples/three")
    made = {how: ge.factor_model(house.path, fallback=how, **QUICK) for how in (16, "keep", "none")}
    for how, one in made.items():
        one.save(tmp_path / f"{how}.glb")
    (tmp_path / "bad.glb").write_bytes(made[16].to_bytes().replace(b'"image/jpeg"', b'"image/png" '))
    paths = [tmp_path / f"{how}.glb" for how in (*made, "bad")]
    done = subprocess.run(["node", "-e", VALIDATE, *paths], cwd=EXAMPLE, capture_output=True, check=True)
    *good, bad = ([one for one in messages if one["severity"] < 2] for messages in json.loads(done.stdout))
    assert good == [[], [], []]
    assert bad
    assert Written(made["keep"].to_bytes()).image(1) == encoded(OTHER)
    assert Written(made["none"].to_bytes()).json["extensionsRequired"] == [NAME]


def test_compressed_geometry_and_further_buffers_keep_their_bytes(factored):
    model = simple()
    packed = {"buffer": 0, "byteOffset": len(model.binary) + 3, "byteLength": 7, "count": 4, "byteStride": 8}
    model.binary += b"...meshopt"
    model.json["buffers"] = [
        {"byteLength": 32, "extensions": {"EXT_meshopt_compression": {"fallback": True}}},
        {"byteLength": 6, "uri": data_uri(b".draco")},
    ]
    meshopt = model.add(
        "bufferViews", {"buffer": 1, "byteLength": 32, "extensions": {"EXT_meshopt_compression": packed}}
    )
    draco = model.add("bufferViews", {"buffer": 2, "byteOffset": 1, "byteLength": 5})
    after = Written(factored(model).to_bytes())
    view = after.json["bufferViews"][meshopt]
    assert after.at(view["extensions"]["EXT_meshopt_compression"]) == b"meshopt"
    assert after.json["buffers"][view["buffer"]] == model.json["buffers"][0]
    assert after.view(draco) == b"draco"


def test_the_model_says_what_each_image_is(factored):
    model, cut = Model(), sprite(32)
    slots = [model.slot(cut), model.slot(cut, wrapS=33071, magFilter=9728), *(model.slot(cut) for _ in range(4))]
    specular = {"KHR_materials_specular": {"specularTexture": slots[3]}}
    materials = [
        model.painted(slots[0], normalTexture=slots[2], extensions=specular),
        model.painted(slots[1], alphaMode="MASK", alphaCutoff=0.25),
        model.painted(slots[4], alphaMode="BLEND"),
        model.painted(slots[5], alphaMode="BLEND", emissiveTexture=slots[5]),
    ]
    for material in materials:
        model.rectangle(material)
    images = factored(model).textures._contents.images
    found = [(one.info.kind, one.info.channels, one.compact.alpha_curve[:1]) for one in images]
    assert found == [
        ("color", 3, ()),
        ("color", 4, (64,)),
        ("normal-gl", 3, ()),
        ("data", 4, ()),
        ("color", 4, ()),
        ("color", 4, ()),
    ]
    assert [(one.wrap, one.filter) for one in images[:2]] == [("repeat", "linear"), ("clamp", "nearest")]


def test_colour_under_alpha_0_is_kept_since_a_renderer_filters_it_in(factored):
    source = np.dstack([COLOUR, np.where(noise(64, 64) > 127, 255, 0).astype(np.uint8)])
    textures = factored(simple(source, alphaMode="BLEND")).textures
    assert np.array_equal(textures.reconstruct()[..., 3], source[..., 3])
    assert psnr(source, textures.reconstruct()) >= 36
    assert psnr(COLOUR, textures.reconstruct()[..., :3]) > 30
    source[..., :3] *= source[..., 3:] // 255
    darkened = factored(simple(source, alphaMode="BLEND")).textures.reconstruct(mip=2)
    assert darkened[..., 0].mean() < 0.85 * COLOUR[..., 0].mean()


def test_images_are_read_as_a_renderer_has_them(factored):
    model, exif, deep = Model(), Image.Exif(), noise(16, 16, dtype=np.uint16)
    exif[0x0112], exif[0x013B] = 6, "an artist's address"
    model.add("textures", {"source": model.image(COLOUR[:16], exif=exif)})
    for slot in ({"index": 0}, model.slot(deep), model.slot(sprite(16)[..., 2:])):
        model.rectangle(model.painted(slot, alphaMode="BLEND"))
    made = factored(model, psnr=None, exact=True)
    assert np.array_equal(made.textures.reconstruct(image=0), COLOUR[:16])
    assert np.array_equal(made.textures.reconstruct(image=1), np.rint(deep / 257))
    assert np.array_equal(made.textures.reconstruct(image=2), sprite(16)[..., [2, 2, 2, 3]])
    assert b"address" not in made.to_bytes()


def test_basis_and_unknown_uses_stay_as_they_are(factored):
    model, ktx2 = simple(), b"\xabKTX 20\xbb\r\n\x1a\n and so on"
    basis, shared, named = (model.slot(OTHER) for _ in range(3))
    own = model.add("images", {"uri": data_uri(ktx2)})
    model.json["textures"][basis["index"]]["extensions"] = {"KHR_texture_basisu": {"source": own}}
    unknown = {"VENDOR_fur": {"length": shared}}
    model.rectangle(model.painted(basis, emissiveTexture=dict(shared), occlusionTexture=named, extensions=unknown))
    model.json["extensions"] = {
        "VENDOR_avatar": {"thumbnailImage": 3, "vertex": 0, "index": 0, "sound": {"uri": "hello.mp3"}}
    }
    made = factored(model)
    after = Written(made.to_bytes())
    assert [image.name for image in made.textures.images] == ["image-0"]
    assert [after.image(n) for n in range(1, 5)] == [encoded(OTHER)] * 3 + [ktx2]
    assert after.json["textures"][1:] == model.json["textures"][1:]
    assert after.json["images"][own]["mimeType"] == "image/ktx2"
    assert len(made.notes) == 5
    assert made.notes[-1].endswith("an extension points to hello.mp3, which is not copied")


def test_a_models_images_share_what_repeats(factored):
    model = simple(photo("astronaut", 192, 192))
    model.rectangle(model.painted(model.slot(photo("astronaut", 192, 192, left=155))))
    shared, apart = (factored(model, effort="fast", method=method).textures for method in ("auto", "residual"))
    assert shared.memory_bytes < 0.85 * apart.memory_bytes


def test_a_uri_never_leaves_the_folder(tmp_path):
    (tmp_path / "private.png").write_bytes(encoded(COLOUR))
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "link.png").symlink_to(tmp_path / "private.png")
    with socket.create_server(("127.0.0.1", 0)) as server:
        served = f"http://127.0.0.1:{server.getsockname()[1]}/a.png"
        outside = tmp_path / "private.png"
        for uri in ("../private.png", "%2e%2e/private.png", "link.png", str(outside), outside.as_uri(), served, "a%00"):
            for kind in ("images", "buffers"):
                model = simple()
                model.add(kind, {"uri": uri, "byteLength": 1})
                with pytest.raises(ge.InputError, match=r"a\.gltf: .*leads outside the model's folder"):
                    ge.factor_model(model.save(tmp_path / "in" / "a.gltf"))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def members(value):
    for key, member in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(member, dict | list):
            yield from members(member)


def test_any_wrong_member_gives_a_model_or_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(extension, "export_files", lambda *_: {})  # its shaders would take most of the time
    model, refusals = simple(noise(4, 4, 4), alphaMode="MASK", alphaCutoff=0.5), []
    model.json["textures"][0]["sampler"] = model.add("samplers", {"wrapS": 33071})
    model.json |= {"extensionsUsed": [], "extensions": {}}
    wrong = [None, -1, 1 << 40, "text", [], {}, 0.5]
    for turn, (owner, key) in enumerate(list(members(model.json))):
        kept = owner[key]
        owner[key] = wrong[turn % len(wrong)]
        try:
            ge.factor_model(model.save(tmp_path / "a.glb"), **QUICK)
        except ge.InputError as error:
            refusals.append(str(error))
        owner[key] = kept
    assert len(refusals) > 30
    assert all(message.startswith(str(tmp_path / "a.glb")) for message in refusals)


def test_damaged_files_are_named(tmp_path, factored):
    whole, made = simple().save(tmp_path / "whole.glb").read_bytes(), factored(simple()).to_bytes()
    cases = {
        "cut short": whole[:-9],
        "JSON is damaged": whole.replace(b'"asset"', b"'asset'"),
        "only 2 is read": whole[:4] + b"\1" + whole[5:],
        r"images\[0\]": whole.replace(b"IDAT", b"IDA\0"),
        "not a glTF model": encoded(COLOUR),
    }
    for message, data in cases.items():
        (tmp_path / "bad.glb").write_bytes(data)
        with pytest.raises(ge.InputError, match=rf"bad\.glb: .*{message}"):
            ge.factor_model(tmp_path / "bad.glb")
    with pytest.raises(ge.InputError, match="not factored"):
        ge.load(whole)
    words = Written(made).view(Written(made).json["extensions"][NAME]["files"]["map-0.bin"]["bufferView"])
    with pytest.raises(ge.InputError, match="wrong checksum"):
        ge.load(made.replace(words, words[:-1] + bytes([words[-1] ^ 1])))


def test_batch_takes_a_folder_of_models(house, tmp_path, monkeypatch):
    without_dask(monkeypatch)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(house.path.parent, "in/town")
    simple().save(tmp_path / "in" / "crate.glb")
    bare = Model()
    bare.rectangle(bare.add("materials", {}))
    bare.save(tmp_path / "in" / "bare.glb")
    Image.fromarray(OTHER).save("in/loose.png")

    def again(**options):
        done = ge.batch("in", "out", **QUICK | options)
        return done.written, done.kept, done.failures

    assert again() == (4, 0, ())
    outputs = {path.as_posix() for path in (tmp_path / "out").rglob("*.*") for path in [path.relative_to(tmp_path)]}
    assert outputs == {
        f"out/{name}" for name in ("town/house.glb", "crate.glb", "bare.glb", "loose.epi", "index.jsonl")
    }
    assert (tmp_path / "out/town/house.glb").read_bytes() == ge.factor_model(house.path, **QUICK).to_bytes()
    assert again() == (0, 4, ())
    Image.fromarray(OTHER).save("in/town/art/wall \xe9.jpg")
    assert again() == (1, 3, ())
    assert json.loads(run("info", "out", "--json"))["images"] == 5
    run("reconstruct", "out", "-o", "images")
    assert sorted(os.listdir("images/town/house")) == [f"image-{n}.png" for n in range(3)]
    assert list(ge.Collection("out").names) == ["loose"]
    os.remove("in/town/house.bin")
    assert "house.bin" in again()[2][0]
    # Options that a model does not take leave the models out, and their files are images like any others.
    assert ge.batch("in", "plain", wrap="repeat", **QUICK).written == 2


def test_shrinking_keeps_the_colour_that_a_renderers_filter_would_show(factored):
    leaf = np.full((128, 128, 4), (60, 200, 60, 0), np.uint8)
    leaf[32:96, 32:96, 3] = 255
    shrunk = factored(simple(leaf, alphaMode="MASK"), max_side=64).textures.reconstruct()
    assert abs(shrunk[..., :3] - np.array([60, 200, 60])).max() <= 8


def test_one_image_of_a_batchs_model_can_be_picked(tmp_path, monkeypatch):
    without_dask(monkeypatch)
    ge.batch(simple().save(tmp_path / "crate.glb"), tmp_path / "out", **QUICK)
    run("reconstruct", tmp_path / "out", "--image", "crate/image-0", "-o", tmp_path / "a.png")
    assert psnr(COLOUR, np.asarray(Image.open(tmp_path / "a.png"))) >= 36
