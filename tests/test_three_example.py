"""The three.js runtime and examples/three in the browser, mostly against plain textures of the reconstruction.

A new shader takes a second to compile, so the tests share their renderers, and the exports that they draw.
"""

import base64
import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from browser import EXAMPLE, chromium_fixture, screenshot
from PIL import Image
from random_maps import random_shared
from samples import noise, photo, sprite
from three_runs import WEBGPU_CANVAS, Page, pixels, served

import gpu_epitome as ge
from gpu_epitome.options import Compute

pytestmark = pytest.mark.xdist_group("three")  # so that each page is opened once
browser = chromium_fixture(*WEBGPU_CANVAS)
on_both = pytest.mark.parametrize("kind", ["webgl", "webgpu"])
CITY_FACTS = r"1 facades, [\d.]+ ms a frame\n[\d.]+ MB in all, of which [\d.]+ MB is the cache\nAs UASTC"
SPRITES = {"crate": (16, 16), "hero/walk 1": (32, 16), "hero/walk 2": (24, 14), "gem": (6, 10)}


def layers():
    slopes = np.gradient(photo("camera", 64, 64).astype(float))
    normals = np.dstack([-slopes[1], slopes[0], np.full((64, 64), 8)])
    normals = np.rint(127.5 + 127.5 * normals / np.linalg.norm(normals, axis=2, keepdims=True)).astype(np.uint8)
    return {
        "colour": {"file": photo(height=64, width=64), "texture": "bc1"},
        "bumps": {"file": normals, "kind": "normal-gl"},
        "orm": photo("astronaut", 64, 64, 150, 150) // np.uint8([2, 3, 1]) + np.uint8([0, 70, 0]),
        "emissive": photo("chelsea", 64, 64) // 3,
    }


def sprite_folder(folder):
    """Three repeat one cell, and so share an atlas. The gem is noise with no alpha, in a batch of its own."""
    (folder / "hero").mkdir(parents=True)
    cell = np.dstack([noise(4, 4, 3), np.where(noise(4, 4, seed=9) > 60, 255, 0)]).astype(np.uint8)
    for turns, (name, (height, width)) in enumerate(SPRITES.items()):
        image = noise(height, width, 3) if name == "gem" else np.tile(np.rot90(cell, turns), (8, 8, 1))[:height, :width]
        Image.fromarray(image).save(folder / f"{name}.png")
    return folder


def write_model(path, materials, textures):
    """A glTF file with a rectangle for each material, side by side. Its v runs from 1 to 2, as some models' does."""
    corners = np.float32([[0, 0], [1, 0], [0, 1], [1, 1]])
    width = 64 / len(materials)
    positions = np.pad(corners * [width, -64] + [-32, 32], ((0, 0), (0, 1))).astype("<f4")
    arrays = {"VEC3": positions, "VEC2": corners + np.float32([0, 1]), "SCALAR": np.uint32([0, 2, 1, 1, 2, 3])}
    encoded = [base64.b64encode(array.tobytes()).decode() for array in arrays.values()]
    sizes = [array.nbytes for array in arrays.values()]
    accessors = [
        {"bufferView": n, "type": name, "count": len(array), "componentType": 5125 if name == "SCALAR" else 5126}
        for n, (name, array) in enumerate(arrays.items())
    ]
    accessors[0] |= {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}
    rectangle = {"attributes": {"POSITION": 0, "TEXCOORD_0": 1}, "indices": 2}
    model = {
        "asset": {"version": "2.0"},
        "extensionsUsed": ["KHR_materials_unlit"],
        "buffers": [{"uri": f"data:;base64,{data}", "byteLength": size} for data, size in zip(encoded, sizes)],
        "bufferViews": [{"buffer": n, "byteLength": size} for n, size in enumerate(sizes)],
        "accessors": accessors,
        "images": [{"uri": uri} for uri in textures],
        "samplers": [{"magFilter": 9728, "minFilter": 9728}],  # nearest
        "textures": [{"source": n, "sampler": 0} for n in range(len(textures))],
        "materials": materials,
        "meshes": [{"primitives": [rectangle | {"material": n}]} for n in range(len(materials))],
        "nodes": [{"mesh": n, "translation": [n * width, 0, 0]} for n in range(len(materials))],
        "scenes": [{"nodes": list(range(len(materials)))}],
        "scene": 0,
    }
    path.write_text(json.dumps(model))


def write_models(root):
    pbr = {"baseColorTexture": {"index": 0}, "metallicRoughnessTexture": {"index": 2}}
    others = {"normalTexture": {"index": 1}, "occlusionTexture": {"index": 2}, "emissiveTexture": {"index": 3}}
    lit = {"pbrMetallicRoughness": pbr, **others, "emissiveFactor": [1, 0.5, 1]}
    write_model(root / "lit.gltf", [lit], [f"material-{name}.png" for name in layers()])
    unlit = {"extensions": {"KHR_materials_unlit": {}}, "alphaMode": "MASK"}
    pair = [unlit | {"pbrMetallicRoughness": {"baseColorTexture": {"index": n}}} for n in range(2)]
    write_model(root / "pair.gltf", pair, ["art/crate.png", "art/hero/walk%201.png"])


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Each export's folder, and beside it each image's reconstruction, as EXPORT-IMAGE.png."""
    root = tmp_path_factory.mktemp("three")
    compact = {"colour": photo(height=64, width=64), "height": photo("camera", 64, 64)}
    frozen = Path(__file__).parent / "frozen" / "auto.epi-export"
    factorings = {
        "material": ge.factor(layer=layers(), psnr=27, effort="fast", compact=False, mipmaps=True),
        "cutout": ge.factor(sprite(64), psnr=30, effort="fast", compact=False, mipmaps=True),
        "compact": ge.factor(layer=compact, psnr=36, effort="instant"),
        "shared": ge.Factoring([random_shared(0)], Compute()),
        "sheet": ge.factor(sprite_folder(root / "art"), exact=True, filter="nearest", compact=False),
    }
    for name, factoring in factorings.items():
        factoring.export(root / name)
        for index, image in enumerate(factoring.images if name != "sheet" else ()):
            suffix = f"-{image.name}" if len(factoring.images) > 1 else ""
            Image.fromarray(factoring.reconstruct(image=index)).save(root / f"{name}{suffix}.png")
    shutil.copytree(frozen, root / "released")
    write_models(root)
    return root


@pytest.fixture(scope="module")
def open_page(browser, root):
    context = browser.new_context(viewport={"width": 200, "height": 200}, reduced_motion="reduce")
    with served(root) as address:
        yield lambda name: Page(context, f"{address}/{name}")


@pytest.fixture(scope="module")
def stage(open_page):
    return open_page("stage.html")


def difference(one, other):
    return np.abs(pixels(one) - pixels(other)).mean()


def picture(path):
    return np.asarray(Image.open(path)).astype(int)


def batches(folder):
    return len(json.loads((folder / "manifest.json").read_text())["batches"])


SRGB = "{ colorSpace: THREE.SRGBColorSpace }"
PLAIN_MATERIAL = f"""
const orm = await plain("material-orm.png");
const reference = new THREE.MeshStandardMaterial({{
  map: await plain("material-colour.png", {SRGB}), normalMap: await plain("material-bumps.png"),
  aoMap: orm, roughnessMap: orm, metalnessMap: orm, metalness: 1,
  emissiveMap: await plain("material-emissive.png", {SRGB}), emissive: 0xffffff,
}});"""


@on_both
def test_every_layer_of_a_material_and_of_its_clone_is_drawn(stage, root, kind):
    assert batches(root / "material") == 4  # the most textures that four layers can take
    script = """
    const material = await loadEpitomeMaterial(renderer, "material", { map: "colour", aoMap: "orm" });
    const clone = material.clone(), plainOne = draw(quad(reference)), ours = [draw(quad(material)), draw(quad(clone))];
    const afar = [reference, material].map((one) => draw(quad(one, 4)));
    const changes = [{ aoMapIntensity: 0 }, { roughness: 0.4 }, { metalness: 0 }, { emissiveIntensity: 0 }, {}];
    const changed = changes.map((change, n) => [reference, clone].map((one) => {
      one.normalScale.setScalar(n < 4 ? 1 : -1);
      return draw(quad(Object.assign(one, change)));
    }));
    return [plainOne, [...ours, draw(quad(material))], afar, changed];"""
    before, ours, afar, changed = stage.run(kind, PLAIN_MATERIAL + script)
    assert max(difference(before, one) for one in ours) < 0.3
    assert np.abs(pixels(afar[0]) - pixels(afar[1]))[30:34, 30:34].mean() < 8  # three's mips are means of light
    for plain, clone in changed:  # each layer shows, and is scaled as three scales it
        assert difference(plain, before) > 1
        assert difference(plain, clone) < 0.3
        before = plain


def test_one_look_up_serves_all_layers_until_one_is_moved(stage):
    script = """
    const names = { aoMap: "height" }, counts = [];
    const material = await loadEpitomeMaterial(renderer, "compact", names, { sampling: "stochastic" });
    material.onBeforeCompile = (shader) => counts.push(shader);  // the user's own hook still runs
    const lookUps = () => {
      const shader = { fragmentShader: THREE.ShaderLib.standard.fragmentShader, uniforms: {} };
      material.map.owner.hooks.prepare(material);
      material.onBeforeCompile(shader);
      return shader.fragmentShader.match(/= epitomeLookUp/g).length;
    };
    const together = lookUps();
    material.map.repeat.set(2, 2);
    return [together, lookUps(), counts.length];"""
    assert stage.run("webgl", script) == [1, 2, 2]


def test_two_exports_in_one_material_declare_no_name_twice(stage):
    script = """
    const loader = new EpitomeLoader(renderer, { sampling: "stochastic" });
    const [map, aoMap] = [(await loader.load("compact")).texture(), (await loader.load("shared")).texture()];
    const material = new THREE.MeshBasicMaterial({ map, aoMap }), shader = { fragmentShader: "", uniforms: {} };
    map.owner.hooks.prepare(material);
    material.onBeforeCompile(shader);
    return shader.fragmentShader;"""
    names = re.findall(r"(?m)^(?:const )?\w+ (\w+)", stage.run("webgl", script))
    ours = [name for name in names if name.lower().startswith("epitome")]
    assert {"EPITOME0_TABLES", "EPITOME1_TABLES"} < set(ours)
    assert len(set(ours)) == len(ours)


def test_a_gltf_material_keeps_its_orientation_wraps_and_factors(stage):
    script = """
    const model = await new GLTFLoader().loadAsync("lit.gltf"), before = draw(model.scene);
    const [material] = (await new EpitomeLoader(renderer).load("material")).fit(model, {}, { sampling: "stochastic" });
    const slots = Object.keys(material).filter((slot) => material[slot]?.isEpitomeTexture);
    return [before, draw(model.scene), slots];"""
    before, fitted, slots = stage.run("webgl", script)
    assert set(slots) == {"map", "normalMap", "aoMap", "roughnessMap", "metalnessMap", "emissiveMap"}
    assert difference(before, fitted) < 0.3 < 10 < np.abs(pixels(before) - pixels(before)[::-1]).mean()


@on_both
def test_a_gltf_models_textures_are_matched_by_name(stage, kind):
    script = """
    const model = await new GLTFLoader().loadAsync("pair.gltf"), drawn = [draw(model.scene)];
    const loader = new EpitomeLoader(renderer, { budget: 1e5 }), sheet = await loader.load("sheet");
    for (const sampling of ["anisotropic", "cached"]) {
      sheet.fit(model.scene, {}, { sampling });
      drawn.push(draw(model.scene, { loader }));
    }
    return [drawn, model.scene.children.map(({ material }) => material.map.record.name)];"""
    (before, *fitted), names = stage.run(kind, script)
    assert names == ["crate", "hero/walk 1"]
    assert max(difference(before, one) for one in fitted) < 0.3


@on_both
def test_a_cut_out_casts_its_own_shadow_from_the_first_frame(stage, root, kind):
    script = """
    const lit = new THREE.DirectionalLight(0xffffff, 3), floor = quad(new THREE.MeshLambertMaterial());
    Object.assign(lit, { castShadow: true }).position.set(100, 0, 100);
    Object.assign(lit.shadow.camera, { left: -40, right: 40, top: 40, bottom: -40 });
    lit.shadow.mapSize.set(128, 128);
    floor.receiveShadow = true;
    const ours = (await new EpitomeLoader(renderer).load("cutout")).texture();
    return [ours, await plain("cutout.png")].map((map) => {
      const leaf = quad(new THREE.MeshBasicMaterial({ map, alphaTest: 0.5, side: THREE.DoubleSide }));
      Object.assign(leaf, { castShadow: true }).position.set(70, 0, 70);  // out of view
      return draw([floor, leaf], { lit });
    });"""
    ours, plain = stage.run(kind, script)
    covered = (picture(root / "cutout.png")[..., 3] > 127).mean()
    assert (pixels(ours)[..., 0] < 100).mean() == pytest.approx(covered, abs=0.07)
    assert difference(ours, plain) < 1.5


@on_both
def test_an_atlas_is_uploaded_once_and_freed_with_its_last_material(stage, root, kind):
    shutil.copytree(root / "sheet", root / f"sheet-{kind}")
    script = """
    await new EpitomeLoader(renderer).load("cutout");  // a renderer's first export brings one white texel
    draw([]);
    const taken = watchMemory(), names = NAMES, held = [];
    const materials = await Promise.all(names.map((map) => loadEpitomeMaterial(renderer, `sheet-${kind}`, { map })));
    const counted = materials[0].map.owner.bytes;
    held.push(taken());
    // A cheaper shader than the standard material's, which an earlier test has compiled.
    const last = new THREE.MeshBasicMaterial({ map: materials[0].map }), first = draw(quad(last));
    materials.forEach((material) => material.dispose());
    held.push(taken());
    last.dispose();
    held.push(taken());
    return [counted, held, first, draw(quad(last)), taken()];"""
    counted, held, first, again, at_last = stage.run(kind, script.replace("NAMES", json.dumps([*SPRITES] * 3)))
    assert held == [counted, counted, 0]
    assert sum(url.endswith(f"/sheet-{kind}/epitome-0.png") for url in stage.requests) == 1
    assert (again, at_last) == (first, counted)  # as with three's own textures, drawing uploads it again
    assert pixels(first).std() > 20


@on_both
def test_the_cache_holds_the_levels_in_view_within_its_budget(stage, root, kind):
    script = """
    await new EpitomeLoader(renderer).load("cutout");  // a renderer's first export brings one white texel
    draw([]);
    const taken = watchMemory(), loader = new EpitomeLoader(renderer, { budget: 22000, keepFrames: 1 });
    const cutout = await loader.load("cutout"), steps = [];
    const near = quad(new THREE.MeshBasicMaterial({ map: cutout.texture(), transparent: true }));
    const upended = quad(near.material.clone());
    upended.material.map = cutout.texture(undefined, { flipY: false });
    const step = (objects, scale = 1, x = 0) => {
      near.scale.setScalar(scale);
      near.position.x = x;
      steps.push({ drawn: draw(objects, { loader }), cached: loader.cachedBytes, uncounted: taken() - loader.bytes });
    };
    step(near, 0.24);
    step(near);
    step([near, upended]);
    step(near, 1, 500);
    step(near, 1, 500);
    step(near);
    const sprite = new THREE.Sprite(new THREE.SpriteMaterial({ map: near.material.map }));
    const byDepth = [2.2, 1.1, 0.6].map((depth) => {
      loader.cache.clear();
      sprite.position.z = -depth;  // where it covers 32 / depth pixels
      loader.update(new THREE.Scene().add(sprite), new THREE.PerspectiveCamera(90));
      return loader.cachedBytes;
    });
    loader.dispose();
    near.material.map = await plain("cutout.png", SRGB);
    return [steps, byDepth, taken(), draw(near)];"""
    steps, by_depth, left, plain = stage.run(kind, script.replace("SRGB", SRGB, 1))
    level = [4 * sum(4**n for n in range(7 - first)) for first in range(3)]
    assert [step["cached"] for step in steps] == [level[2], level[0], 2 * level[1], 2 * level[1], 0, level[0]]
    assert [step["uncounted"] for step in steps] == [0] * 6
    assert by_depth == level[::-1]
    assert left == 0
    assert max(difference(steps[n]["drawn"], plain) for n in (1, 5)) < 0.3


def test_stochastic_frames_average_to_the_anisotropic_picture(stage):
    script = """
    const loader = new EpitomeLoader(renderer), map = (await loader.load("cutout")).texture();
    const mesh = quad(new THREE.MeshBasicMaterial({ map }));
    map.offset.set(0.3, 0.3);
    map.repeat.set(0.4, 0.4);
    map.colorSpace = THREE.NoColorSpace;
    const filtered = draw(mesh);
    map.sampling = "stochastic";
    return [filtered, Array.from({ length: 16 }, () => draw(mesh, { loader }))];"""
    filtered, frames = stage.run("webgl", script)
    errors = np.array([pixels(frame) - pixels(filtered) for frame in frames])[:, 12:-12, 12:-12]
    assert np.abs(errors.mean(axis=0)).mean() < 0.4 * np.abs(errors).mean()
    assert np.abs(errors).mean() > 0.5


def test_it_reads_the_layers_of_the_compact_form(stage, root):
    script = """
    const loader = new EpitomeLoader(renderer, { budget: 1e5 }), compact = await loader.load("compact");
    const map = await plain("compact-colour.png"), aoMap = await plain("compact-height.png");
    const mesh = quad(new THREE.MeshBasicMaterial({ map, aoMap })), drawn = [draw(mesh)];
    for (const sampling of ["stochastic", "cached"]) {
      compact.fit(mesh, { aoMap: "height" }, { sampling });
      drawn.push(draw(mesh, { loader }));
    }
    return drawn;"""
    plain, *ours = stage.run("webgpu", script)
    assert max(difference(plain, one) for one in ours) < 0.3 < 5 < pixels(plain).std()
    assert batches(root / "compact") == 1


def test_it_reads_a_shared_page(stage, root):
    script = """
    const map = (await new EpitomeLoader(renderer).load("shared")).texture(undefined, { sampling: "stochastic" });
    const mesh = quad(new THREE.MeshBasicMaterial({ map }), 1), { width, height } = map.record;
    mesh.scale.set(width, height, 1);
    mesh.position.set(width / 2 - 32, 32 - height / 2, 0);
    return draw(mesh);"""
    drawn, expected = pixels(stage.run("webgl", script)), picture(root / "shared.png")[:64, :64]
    assert np.abs(drawn[: expected.shape[0], : expected.shape[1]] - expected).mean() < 0.5


@pytest.mark.parametrize("kind", ["webgl", "webgpu", "fallback"])
def test_sprites_are_exact_and_take_one_draw(stage, root, kind):
    script = """
    const sprites = (await new EpitomeLoader(renderer).load("sheet")).sprites(4);
    draw(sprites.set([{ name: "gem" }]));
    sprites.set([
      { name: "crate", x: -16, y: 16, scale: 2 }, { name: "hero/walk 2", x: 7, y: 20, flipX: true },
      { name: "gem", x: -29, y: 7, rotation: Math.PI / 2 }, { name: "hero/walk 1", x: -20, y: 16 },
    ]);
    return [draw(sprites), sprites.children.length];"""
    drawn, meshes = stage.run(kind, script)
    crate, walk, other, gem = (np.asarray(Image.open(root / "art" / f"{name}.png").convert("RGBA")) for name in SPRITES)
    expected = np.zeros((64, 64, 3), int)
    placed = [(crate.repeat(2, 0).repeat(2, 1), 0, 0), (other[:, ::-1], 0, 32), (np.rot90(gem), 20, 0), (walk, 0, 4)]
    for image, top, left in placed:
        area = expected[top : top + image.shape[0], left : left + image.shape[1]]
        np.copyto(area, image[..., :3], where=image[..., 3:] > 0)
    np.testing.assert_array_equal(pixels(drawn), expected)
    assert (meshes, batches(root / "sheet")) == (1, 2)


LOADED = '(await new EpitomeLoader(renderer).load("material"))'
MISTAKES = {
    'new EpitomeLoader(renderer).load("nowhere")': "nowhere: .*manifest.json: 404",
    'new EpitomeLoader(renderer).load("released")': "released: the export is older than this code",
    'new EpitomeLoader(renderer, { budget: "64 MB" })': "budget must be a number of bytes",
    'new EpitomeLoader(renderer, { sampling: "best" })': "sampling must be one of",
    f'{LOADED}.material({{ map: "color" }})': "no image called color",
    f'{LOADED}.material({{ ambientMap: "orm" }})': "a MeshStandardMaterial has no ambientMap",
    f'{LOADED}.fit(await new GLTFLoader().loadAsync("pair.gltf"))': "say which image is which texture",
    f"{LOADED}.sprites(1).set([{{}}, {{}}])": "2 sprites are more than 1",
}


def test_mistakes_are_named(stage):
    for call, message in MISTAKES.items():
        script = f"try {{ await {call}; }} catch (error) {{ return error.message; }}"
        assert re.search(message, stage.run("webgl", script, complaints="nowhere" in call)), call


def test_what_would_be_drawn_wrong_is_not_silent(stage):
    script = """
    const loader = new EpitomeLoader(renderer, { budget: 100 }), compact = await loader.load("compact");
    compact.material();
    const mesh = quad(new THREE.MeshBasicMaterial({ map: compact.texture() }));
    draw(mesh, { loader });"""
    stage.run("webgl", script, complaints=2)
    for said, words in zip(stage.said, ["layer height is not drawn", "does not fit"]):
        assert words in said


@pytest.mark.parametrize(
    ("name", "export"), [("index.html", "cutout"), ("sprites.html", "sheet"), ("city.html", "cutout")]
)
def test_the_examples_draw(open_page, root, name, export):
    shutil.copytree(root / export, root / "export", dirs_exist_ok=True)
    example = open_page(name)
    example.page.wait_for_selector("canvas", timeout=60_000)
    if name == "city.html":  # its text is empty at first, and then says that it is decoding
        example.page.wait_for_function(r"/ms a frame\n/.test(document.body.innerText)", timeout=60_000)
    text = example.page.inner_text("body")
    drawn = screenshot(example.page, timeout=90_000, style="p { display: none }")
    example.page.close()
    assert not example.complaints
    assert (np.ptp(drawn, axis=2) > 40).mean() > 0.05  # the page itself is grey
    assert re.match({"sprites.html": "200 sprites of 4 images in 1 draw.", "city.html": CITY_FACTS}.get(name, ""), text)


def test_facades_differ_and_are_never_enlarged():
    make = runpy.run_path(str(EXAMPLE / "facades.py"))["facades"]
    facades = list(make([noise(20, 50, 3), noise(40, 40, 3)], 6, 32))
    assert {facade.shape for facade in facades} == {(32, 32, 3)}
    assert len({facade.tobytes() for facade in facades}) == 6
    assert min(np.abs(np.diff(facade.astype(int), axis=0)).mean() for facade in facades) > 50
