"""The texels that a model's triangles cover."""

import numpy as np
import pytest
from model_files import CORNERS, Model
from samples import noise

from gpu_epitome.models.coverage import Geometry, Spans
from gpu_epitome.models.gltf import Gltf
from gpu_epitome.models.uses import CLAMP, MIRROR, REPEAT, drawn_images
from gpu_epitome.search.group import COUNTED, UNSEEN

SIZE = 23, 17


def sampled(triangle, wraps, steps=400):
    """The texels under a fine grid of its points."""
    a, b = (np.indices((steps + 1, steps + 1)).reshape(2, -1) + 0.0) / steps
    weights = np.column_stack([a, b, 1 - a - b])[a + b <= 1]
    places = []
    for at, side, wrap in zip(np.floor(weights @ triangle * SIZE).astype(int).T, SIZE, wraps):
        mirrored = np.minimum(at % (2 * side), 2 * side - 1 - at % (2 * side))
        places.append({CLAMP: at.clip(0, side - 1), REPEAT: at % side, MIRROR: mirrored}[wrap])
    covered = np.zeros(SIZE[::-1], bool)
    covered[places[1], places[0]] = True
    return covered


def test_triangles_cover_the_texels_that_they_touch(device):
    random, wrong, total = np.random.default_rng(0), 0, 0
    for turn in range(27):
        wraps = [(CLAMP, REPEAT, MIRROR)[n] for n in (turn % 3, turn // 3 % 3)]
        triangles = random.uniform(-3, 3, (2, 1, 2)) + random.normal(0, 0.3, (2, 3, 2))
        spans = Spans(device, SIZE)
        assert spans.add(triangles, wraps)
        wanted = sampled(triangles[0], wraps, 150) | sampled(triangles[1], wraps, 150)
        assert (wanted & ~spans.covered()).sum() <= 1  # a corner is rounded to a 64th of a texel
        wrong, total = wrong + (wanted ^ spans.covered()).sum(), total + wanted.sum()
    assert wrong < 0.04 * total


def test_a_road_that_repeats_for_miles_covers_only_its_lane(cpu):
    spans = Spans(cpu, (16, 16))
    assert spans.add(np.array([[[0.25, 0], [0.5, 0], [0.25, 5000]]]), (REPEAT, REPEAT))
    assert np.array_equal(spans.covered(), np.tile(np.arange(16) // 4 == 1, (16, 1)))
    assert not any(spans.add(np.full((1, 3, 2), far), (CLAMP, REPEAT)) for far in (np.nan, np.inf, 1e30))


@pytest.fixture
def model():
    """One rectangle, on the top left quarter of its image."""
    model = Model()
    model.info = model.slot(noise(64, 64, 3))
    model.primitive = model.rectangle(model.painted(model.info), CORNERS / 2, CORNERS / 4 + 0.5)
    return model


@pytest.fixture
def ignored(cpu, tmp_path):
    def ignored(model):
        gltf = Gltf.open(model.save(tmp_path / "a.glb"))
        return Geometry(gltf).ignored(cpu, drawn_images(gltf)[0][0].uses, (64, 64))

    return ignored


def boxes(*each):
    covered = np.zeros((64, 64), bool)
    for x, y, width, height in each:
        covered[y : y + height, x : x + width] = True
    return covered


def test_every_primitive_variant_set_and_transform_counts(model, ignored):
    assert np.array_equal(ignored(model) == COUNTED, boxes((0, 0, 32, 32)))
    turned = {"KHR_texture_transform": {"rotation": np.pi / 2, "scale": [0.25, 0.5], "offset": [0.75, 0.25]}}
    model.variant(model.primitive, model.painted(model.info | {"extensions": turned}))
    model.json["materials"][0]["occlusionTexture"] = model.info | {"texCoord": 1}
    model.rectangle(model.painted(model.info), CORNERS / 8 + [3, -0.125])
    wanted = boxes((0, 0, 32, 32), (48, 8, 16, 8), (32, 32, 16, 16), (0, 56, 8, 8))
    assert np.array_equal(ignored(model) == COUNTED, wanted)


@pytest.mark.parametrize(("mode", "order"), [(5, [0, 1, 2, 3]), (6, [0, 1, 3, 2])], ids=["strip", "fan"])
def test_strips_and_fans_of_packed_coordinates(model, ignored, mode, order):
    del model.primitive["indices"]
    packed = np.uint16(CORNERS[order] * 32767)
    changed = {"bufferView": model.view(packed[3].tobytes())}
    sparse = {"count": 1, "indices": {"bufferView": model.view(b"\3"), "componentType": 5121}, "values": changed}
    packed[3] = 0
    model.primitive["attributes"]["TEXCOORD_0"] = model.accessor(packed, normalized=True, sparse=sparse)
    model.primitive["mode"] = mode
    assert np.array_equal(ignored(model) == COUNTED, boxes((0, 0, 32, 32)))


def test_lines_and_points_cover_what_they_pass(model, ignored):
    model.primitive["indices"] = model.accessor(np.uint8([0, 1]))
    model.primitive["mode"] = 1
    assert np.array_equal(ignored(model) == COUNTED, boxes((0, 0, 32, 1)))
    model.primitive["mode"] = 0
    assert np.array_equal(ignored(model) == COUNTED, boxes((0, 0, 1, 1), (32, 0, 1, 1)))


def draco(model):
    del model.json["accessors"][model.primitive["attributes"]["TEXCOORD_0"]]["bufferView"]


def meshopt(model):
    view = model.json["bufferViews"][model.json["accessors"][model.primitive["indices"]]["bufferView"]]
    view |= {"extensions": {"EXT_meshopt_compression": dict(view)}, "buffer": 1, "byteOffset": 0}
    model.json["buffers"] = [{"byteLength": 12, "extensions": {"EXT_meshopt_compression": {"fallback": True}}}]


def morphed(model):
    model.primitive["targets"] = [{"TEXCOORD_0": model.accessor(CORNERS)}]


def animated(model):
    pointer = "/materials/0/pbrMetallicRoughness/baseColorTexture/extensions/KHR_texture_transform/offset"
    model.add("animations", {"channels": [{"target": {"extensions": {"KHR_animation_pointer": {"pointer": pointer}}}}]})


def a_level_of_detail(model):
    model.add("materials", {"extensions": {"MSFT_lod": {"ids": [0]}}})


@pytest.mark.parametrize("change", [draco, meshopt, morphed, animated, a_level_of_detail])
def test_every_texel_counts_where_the_triangles_cannot_be_told(model, ignored, change):
    change(model)
    assert (ignored(model) == COUNTED).all()


def test_a_material_that_no_primitive_has_leaves_nothing_free(model, ignored):
    assert (ignored(model) == UNSEEN).any()
    model.painted(model.info)
    assert np.array_equal(ignored(model) == COUNTED, boxes((0, 0, 32, 32)))
    assert not (ignored(model) == UNSEEN).any()
