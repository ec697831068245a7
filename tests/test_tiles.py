"""The cache of tiles in three.js, against plain textures of the reconstruction."""

import numpy as np
import pytest
from browser import chromium_fixture
from PIL import Image
from samples import photo, sprite
from three_runs import WEBGPU_CANVAS, Page, pixels, served

import gpu_epitome as ge

pytestmark = pytest.mark.xdist_group("three")
browser = chromium_fixture(*WEBGPU_CANVAS)
on_both = pytest.mark.parametrize("kind", ["webgl", "webgpu"])
SLOT = 5 * 80 * 80  # bytes
SRGB = "{ colorSpace: THREE.SRGBColorSpace, anisotropy: 8 }"
WALL = f"""
const loader = new EpitomeLoader(renderer), wall = await loader.load("material");
const ours = new THREE.MeshBasicMaterial({{ map: wall.texture("colour") }});
const theirs = new THREE.MeshBasicMaterial({{ map: await plain("material-colour.png", {SRGB}) }});
const both = async (make, options) => [await settled(make(ours), loader, options), draw(make(theirs), options)];
"""


def on_wall(script):
    return WALL + script


@pytest.fixture(scope="module")
def stage(browser, tmp_path_factory):
    root = tmp_path_factory.mktemp("tiles")
    leaf = sprite(64)
    leaf[..., :3] = np.where(leaf[..., 3:] > 0, [0, 200, 0], [255, 0, 0])
    layers = {"colour": photo("astronaut", 256, 256, 30, 100), "ao": photo("camera", 256, 256)}
    factorings = {
        "material": ge.factor(layer=layers, psnr=34, effort="instant", mipmaps=True),
        "odd": ge.factor(photo("astronaut", 67, 131, 60, 150), psnr=34, effort="instant"),
        "whole": ge.factor(layers["colour"], exact=True, compact=False, mipmaps=True),  # which is quick to decode
        "leaf": ge.factor(leaf, exact=True, compact=False, mipmaps=True),
    }
    for name, factoring in factorings.items():
        factoring.export(root / name)
        for index, image in enumerate(factoring.images):
            suffix = f"-{image.name}" if len(factoring.images) > 1 else ""
            Image.fromarray(factoring.reconstruct(image=index)).save(root / f"{name}{suffix}.png")
    with served(root) as address:
        yield Page(browser.new_context(viewport={"width": 100, "height": 100}), f"{address}/stage.html")


def psnr(one, other):
    return 10 * np.log10(255**2 / max(np.square(pixels(one) - pixels(other)).mean(), 1e-9))


def worst(one, other):
    return np.abs(pixels(one) - pixels(other)).max()


@pytest.mark.parametrize("kind", ["webgl", "webgpu", "fallback"])
def test_only_the_tiles_in_view_are_held_and_every_byte_is_counted(stage, kind):
    script = """
    const plainOne = draw(quad(theirs, 256));
    const first = draw(quad(ours, 256), { loader }), before = loader.cachedBytes, taken = watchMemory();
    const drawn = await settled(quad(ours, 256), loader), held = loader.cachedBytes, counted = taken();
    loader.dispose();
    return [ours.map.sampling, first, drawn, plainOne, before, held, counted, [loader.bytes, taken()]];"""
    sampling, first, drawn, plain, before, held, counted, left = stage.run(kind, on_wall(script))
    assert sampling == "cached"
    assert worst(drawn, plain) <= 1  # across the corner of four tiles
    assert 10 < psnr(first, plain) < 25  # the thumbnail
    table = before - SLOT
    assert held - table == counted <= 9 * SLOT  # of 21 and more
    assert left == [0, 0]


@on_both
def test_there_is_no_seam_at_any_wrap_of_an_odd_size(stage, kind):
    script = """
    const loader = new EpitomeLoader(renderer), odd = await loader.load("odd"), pairs = [];
    for (const [wrapS, wrapT] of [["Repeat", "MirroredRepeat"], ["ClampToEdge", "Repeat"]]) {
      const [ours, theirs] = [odd.texture(), await plain("odd.png", SRGB)].map((map) => {
        Object.assign(map, { wrapS: THREE[`${wrapS}Wrapping`], wrapT: THREE[`${wrapT}Wrapping`] });
        map.offset.set(0.9, 0.8);
        map.repeat.set(0.2, 0.4);
        return quad(new THREE.MeshBasicMaterial({ map }));
      });
      pairs.push([await settled(ours, loader), draw(theirs)]);
    }
    return pairs;"""
    for ours, plain in stage.run(kind, script.replace("SRGB", SRGB)):
        assert worst(ours, plain) <= 2 < pixels(plain).std()


@on_both
def test_a_floor_and_instances_and_a_sprite_are_filtered_as_plain_textures_are(stage, kind):
    script = """
    const view = new THREE.PerspectiveCamera(70);
    view.position.set(0, -60, 12);
    view.lookAt(0, 0, 0);
    const instances = (material) => {
      const mesh = new THREE.InstancedMesh(new THREE.PlaneGeometry(), material, 2);
      mesh.setMatrixAt(0, new THREE.Matrix4().makeScale(128, 128, 1).setPosition(-64, 0, 0));
      mesh.setMatrixAt(1, new THREE.Matrix4().makeScale(32, 32, 1).setPosition(16, 0, 0));
      return mesh;
    };
    const sprite = ({ map }) => {
      const made = new THREE.Sprite(new THREE.SpriteMaterial({ map }));
      made.scale.setScalar(200);
      return made;
    };
    return [await both((material) => quad(material, 100), { view }), await both(instances), await both(sprite)];"""
    for ours, plain in stage.run(kind, on_wall(script)):
        assert psnr(ours, plain) > 38


def test_an_image_with_no_mip_levels_is_filtered_from_afar(stage):
    script = """
    const loader = new EpitomeLoader(renderer), map = (await loader.load("odd")).texture();
    const maps = [map, await plain("odd.png", SRGB)];
    const [ours, theirs] = maps.map((map) => quad(new THREE.MeshBasicMaterial({ map }), 16));
    return [await settled(ours, loader), draw(theirs)];"""
    ours, plain = stage.run("webgl", script.replace("SRGB", SRGB))
    assert psnr(ours, plain) > 38


@on_both
def test_a_materials_layers_share_one_look_up(stage, kind):
    script = """
    ours.aoMap = wall.texture("ao");
    theirs.aoMap = await plain("material-ao.png");
    const pair = await both((material) => quad(material, 256));
    return [pair, wall.hooks.prepare(ours).length];"""
    (ours, plain), look_ups = stage.run(kind, on_wall(script))
    assert look_ups == 1
    assert worst(ours, plain) <= 2


@on_both
def test_a_view_that_only_a_mirror_has_gets_its_tiles(stage, kind):
    script = """
    const target = new THREE.WebGLRenderTarget(64, 64, { type: THREE.HalfFloatType });
    const behind = camera.clone(), scene = new THREE.Scene();
    behind.position.x = 1000;
    const mirror = quad(new THREE.MeshBasicMaterial({ map: target.texture })), hidden = quad(ours, 256);
    hidden.position.x = 1000;
    const frame = (options) => {
      renderer.setRenderTarget(target);
      renderer.render(scene.add(hidden), behind);
      renderer.setRenderTarget(null);
      return draw(mirror, options);
    };
    loader.update(scene, camera);
    frame({ loader });
    await loader.settle(new THREE.Scene(), camera);
    const drawn = frame({ loader });
    hidden.material = theirs;
    return [drawn, frame()];"""
    ours, plain = stage.run(kind, on_wall(script))
    assert worst(ours, plain) <= 2 < pixels(plain).std()


@on_both
def test_a_cut_out_shows_no_hidden_colour_and_what_is_behind_it_and_its_shadow_get_tiles(stage, kind):
    script = """
    const map = (await loader.load("leaf")).texture(undefined, { sampling: "cached" });
    const cutOut = (map) => quad(new THREE.MeshBasicMaterial({ map, alphaTest: 0.5, side: THREE.DoubleSide }));
    const leaf = cutOut(map), small = cutOut(map);
    small.scale.setScalar(0.37);
    const alone = await settled(small, loader);
    leaf.position.z = 1;
    const before = await both((material) => [leaf, quad(material, 256)]);

    const lit = new THREE.DirectionalLight(0xffffff, 3), floor = quad(new THREE.MeshLambertMaterial());
    Object.assign(lit, { castShadow: true }).position.set(100, 0, 100);
    Object.assign(lit.shadow.camera, { left: -40, right: 40, top: 40, bottom: -40 });
    lit.shadow.mapSize.set(128, 128);
    floor.receiveShadow = true;
    loader.dispose();
    const [own, plainOne] = [map, await plain("leaf.png")].map((map) => {
      const mesh = Object.assign(cutOut(map), { castShadow: true });
      mesh.position.set(70, 0, 70);  // out of view
      return [floor, mesh];
    });
    return [alone, before, [await settled(own, loader, { lit }), draw(plainOne, { lit })]];"""
    alone, before, shadows = stage.run(kind, on_wall(script))
    assert pixels(alone)[..., 0].max() == 0 < pixels(alone)[..., 1].max()
    assert worst(*before) <= 2
    assert psnr(*shadows) > 30 < pixels(shadows[1]).std()


def test_a_small_budget_makes_all_coarser_alike_and_then_holds_still(stage):
    script = """
    renderer.setSize(512, 256);
    const loader = new EpitomeLoader(renderer, { sampling: "cached" }), whole = await loader.load("whole");
    const [ours, twin] = [0, 1].map(() => new THREE.MeshBasicMaterial({ map: whole.texture() }));
    const wide = new THREE.OrthographicCamera(-256, 256, 128, -128, 1, 200);
    twin.map.wrapS = THREE.RepeatWrapping;
    const pair = [quad(ours, 256).translateX(-128), quad(twin, 256).translateX(128)], view = wide.translateZ(100);
    const copy = new OffscreenCanvas(512, 256).getContext("2d", { willReadFrequently: true }), steps = [];
    for (const budget of [9e6, 1e6, 9e6]) {
      loader.budget = budget;
      await settled(pair, loader, { view });
      const before = loader.tiles.work;
      await settled(pair, loader, { view });
      copy.drawImage(renderer.domElement, 0, 0);
      const [left, right] = [8, 264].map((x) => copy.getImageData(x, 0, 240, 256).data);
      const apart = left.reduce((most, value, n) => Math.max(most, Math.abs(value - right[n])), 0);
      steps.push([loader.tiles.bias, loader.cachedBytes, loader.tiles.work - before, apart]);
    }
    renderer.setSize(64, 64);
    return steps;"""
    biases, held, decoded_again, apart = zip(*stage.run("webgl", script))
    assert biases[0] == biases[2] == 0 < biases[1] <= 1.5
    assert held[1] <= 1e6 < held[0]
    assert decoded_again == (0, 0, 0)
    assert max(apart) <= 2


@on_both
def test_without_update_the_first_frame_is_already_right(stage, kind):
    script = """
    ours.map.sampling = "anisotropic";
    return [draw(quad(ours, 256)), draw(quad(theirs, 256)), loader.tiles.bytes, loader.cachedBytes];"""
    ours, plain, tiles, cached = stage.run(kind, on_wall(script))
    assert worst(ours, plain) <= 1
    assert tiles == 0 < cached


def test_a_reflector_shows_what_is_behind_the_camera(stage):
    script = """
    const { Reflector } = await import("three/addons/objects/Reflector.js");
    const view = new THREE.PerspectiveCamera(30).translateZ(50), size = { textureWidth: 64, textureHeight: 64 };
    const mirror = new Reflector(new THREE.PlaneGeometry(99, 99), { ...size, multisample: 0 });
    return both((material) => [mirror, quad(material, 200).translateZ(60).rotateY(Math.PI)], { view });"""
    ours, plain = stage.run("webgl", on_wall(script))
    assert worst(ours, plain) <= 2 < pixels(plain).std()


@pytest.mark.parametrize("seed", range(6))
def test_whatever_is_seen_the_table_points_at_the_right_texels_within_the_budget(stage, seed):
    found = stage.page.evaluate("async (seed) => (await import('/tile_histories.js')).history(seed)", seed)
    assert found["faults"] == []
    assert found["evicted"] > 0 < found["biased"]


def test_slivers_give_way_before_what_is_well_seen(stage):
    script = "async () => (await import('/tile_histories.js')).slivers()"
    assert stage.page.evaluate(script) == {"bias": 0, "well": [0] * 8, "slivers": [True] * 56}
