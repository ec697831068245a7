"""The plugin for three's GLTFLoader, against the same model with its own images; and `fit` on a model."""

import re

import numpy as np
import pytest
from browser import chromium_fixture, screenshot
from model_files import CORNERS, Model
from samples import photo, psnr, sprite
from three_runs import WEBGPU_CANVAS, Page, pixels, served

import gpu_epitome as ge

pytestmark = pytest.mark.xdist_group("three models")
browser = chromium_fixture(*WEBGPU_CANVAS)
SIDE = 32  # of each image, so that a texel is a pixel
TO_THE_VARIANT = """
const toVariant = async ({ scene, parser }) => {
  scene.children[3].material = await parser.getDependency("material", 4);
};"""


def every_sort_of_slot():
    model = Model()
    names = "coffee", "astronaut", "chelsea"
    colour, packed, other = (model.slot(photo(name, SIDE, SIDE)) for name in names)
    slopes = np.dstack([*np.gradient(photo("camera", SIDE, SIDE).astype(float)), np.full((SIDE, SIDE), 20)])
    normals = model.slot(np.uint8(127.5 + 127.5 * slopes / np.linalg.norm(slopes, axis=2, keepdims=True)))
    mirrored = {"source": 0, "sampler": model.add("samplers", {"wrapS": 33648, "wrapT": 33071})}
    moved = {"KHR_texture_transform": {"offset": [0.5, 0.25]}}
    webp = {
        "source": 2,
        "extensions": {"EXT_texture_webp": {"source": model.image(sprite(SIDE), "WEBP", lossless=True)}},
    }
    pbr = {"baseColorTexture": colour, "metallicRoughnessTexture": packed, "metallicFactor": 0.2}
    sheen = {"KHR_materials_sheen": {"sheenColorTexture": other | {"texCoord": 1}, "sheenColorFactor": [1, 1, 1]}}
    sheen["KHR_materials_sheen"]["sheenRoughnessFactor"] = 1
    model.rectangle(model.add("materials", {"pbrMetallicRoughness": pbr, "normalTexture": normals}))
    model.rectangle(model.add("materials", {"extensions": sheen, "occlusionTexture": packed}), CORNERS, CORNERS[::-1])
    model.rectangle(model.painted({"index": model.add("textures", webp)}, alphaMode="BLEND"))
    last = model.rectangle(model.painted({"index": model.add("textures", mirrored), "extensions": moved}))
    model.variant(last, model.painted(other))
    model.uses("KHR_materials_sheen", "KHR_texture_transform", "EXT_texture_webp")
    for material in model.json["materials"]:
        material.setdefault("pbrMetallicRoughness", {}).setdefault("metallicFactor", 0)
    return model


@pytest.fixture(scope="module")
def open_page(browser, tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    made = ge.factor_model(every_sort_of_slot().save(root / "source.glb"), effort="instant", fallback=2)
    made.save(root / "factored.glb")
    simple = Model()  # for the example, since every sort of material is a shader to compile
    simple.rectangle(simple.painted(simple.slot(photo(height=SIDE, width=SIDE))))
    ge.factor_model(simple.save(root / "simple.glb"), effort="instant").save(root / "model.glb")
    for name in ("material", "export"):  # where the stage and the example find the module
        made.textures.export(root / name)
    ge.factor([photo(height=8, width=8, left=n) for n in range(2)], effort="instant").export(root / "unnamed")
    with served(root) as address:
        yield lambda name: Page(browser.new_context(viewport={"width": 96, "height": 96}), f"{address}/{name}")


@pytest.fixture(scope="module")
def stage(open_page):
    return open_page("stage.html")


def decibels(one, other):
    return psnr(np.uint8(pixels(one)), np.uint8(pixels(other)))


@pytest.mark.parametrize("kind", ["webgl", "webgpu"])
def test_a_model_and_its_variant_draw_as_their_originals(stage, kind):
    script = """
    const loader = new EpitomeLoader(renderer), drawn = [];
    const source = await new GLTFLoader().loadAsync("source.glb");
    const unaware = await new GLTFLoader().loadAsync("factored.glb");
    const ours = await new GLTFLoader().register(loader.gltfPlugin).loadAsync("factored.glb");
    drawn.push(draw(unaware.scene), draw(source.scene), await settled(ours.scene, loader));
    await Promise.all([source, ours].map(toVariant));
    drawn.push(draw(source.scene), await settled(ours.scene, loader));
    ours.epitome.dispose();
    return [drawn, loader.bytes];"""
    (fallback, source, ours, variant, our_variant), held = stage.run(kind, TO_THE_VARIANT + script)
    assert min(decibels(source, ours), decibels(variant, our_variant)) >= 38
    assert 12 < decibels(source, fallback) < 30
    assert decibels(source, variant) < 30
    assert held == 0


def test_fit_finds_unnamed_images_in_every_slot_and_variant(stage):
    script = """
    const model = await new GLTFLoader().loadAsync("source.glb"), loader = new EpitomeLoader(renderer);
    (await loader.load("material")).fit(model, {}, { sampling: "stochastic" });
    const slotsOf = ({ material }) => Object.entries(material).filter(([, one]) => one?.isTexture)
      .map(([slot, one]) => `${slot} ${one.record?.name}`).sort();
    const slots = model.scene.children.map(slotsOf);
    await toVariant(model);
    return [...slots, slotsOf(model.scene.children[3])];"""
    assert stage.run("webgl", TO_THE_VARIANT + script) == [
        ["map image-0", "metalnessMap image-1", "normalMap image-3", "roughnessMap image-1"],
        ["aoMap image-1", "sheenColorMap image-2"],
        ["map image-4"],
        ["map image-0"],
        ["map image-2"],
    ]


def test_fit_never_guesses(stage):
    script = """
    const model = await new GLTFLoader().loadAsync("source.glb");
    const loaded = await new EpitomeLoader(renderer).load("unnamed");
    const materials = model.scene.children.map(({ material }) => material), said = [];
    for (const call of [[model], [materials[0]], [model, { map: "image-0000" }]]) {
      try { loaded.fit(...call); } catch (error) { said.push(error.message); }
    }
    loaded.fit(model, { normalMap: "image-0001" });
    return [said, materials.map(({ map, normalMap }) => [map, normalMap].map((one) => Boolean(one?.record)))];"""
    said, changed = stage.run("webgl", script)
    assert ["say which image is which texture" in message for message in said] == [True] * 3
    assert changed == [[False, True], *[[False, False]] * 3]


def test_the_example_draws(open_page):
    example = open_page("model.html")
    example.page.wait_for_function("document.body.innerText.includes('cache')", timeout=90_000)
    text, drawn = example.page.inner_text("body"), screenshot(example.page, timeout=90_000, style="p { display: none }")
    example.page.close()
    assert not example.complaints
    assert re.match(r"Textures: [\d.]+ MB", text)
    assert (np.ptp(drawn, axis=2) > 40).mean() > 0.05
