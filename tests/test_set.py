import io
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from epz_files import coded_on, frozen, survives, variants
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from samples import noise, photo, psnr
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.codecs import set as codec
from gpu_epitome.codecs.entropy import EntropyWriter
from gpu_epitome.codecs.pipeline import decode
from gpu_epitome.codecs.quadtree import Quadtree
from gpu_epitome.codecs.set import stream as set_stream
from gpu_epitome.codecs.set.pages import StoredPage
from gpu_epitome.codecs.set.patch_map import PatchMap
from gpu_epitome.codecs.set.quadtree_map import QuadtreeMap
from gpu_epitome.codecs.set.residual import Quantiser, Residual

QUICK = {"size": 24, "iterations": 3}


def views(name="astronaut", count=3, height=72, width=90):
    """Turned, moved and dimmed a little more each time."""
    scene = np.atleast_3d(photo(name, height + 40, width + 40, 60, 160)).astype(float)
    turned = (ndimage.rotate(scene, 2.5 * n, reshape=False) * (1 - 0.06 * n) for n in range(count))
    return [own[20 - n :, 20 + 2 * n :][:height, :width].clip(0, 255).astype(np.uint8) for n, own in enumerate(turned)]


def size_of(images, **options):
    return len(ge.compress(images, codec="set", **options).to_bytes())


def test_views_of_one_scene_share_their_bits_and_each_decodes_alone(cpu):
    images = views()
    coded = coded_on(cpu, images, "set")
    assert len(coded.shared) + sum(len(s) for (s,) in coded.streams) < 0.65 * size_of(images, param={"family": 1})
    for image, streams in zip(images, coded.streams):
        assert psnr(image, codec.decode(cpu, coded.shared, streams, image.shape, 1)) >= 36


def test_each_scene_gets_a_page_and_a_stranger_costs_nothing(cpu):
    images = [*views(count=2), noise(40, 50, 3), *views("coffee", 2), *views("camera", 2)]
    coded = coded_on(cpu, images, "set", psnr=33)
    predictors = [codec.settings(coded.shared, streams)["predictor"] for streams in coded.streams]
    assert sorted(predictors) == ["affine"] * 3 + ["none"] + ["the page itself"] * 3
    assert coded.streams[2] == coded_on(cpu, images[2:3], "set", psnr=33).streams[0]


def test_one_image_needs_fewer_bytes_than_jpeg():
    image, file = photo("astronaut", 192, 192), io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=80, optimize=True)
    assert size_of(image, psnr=psnr(image, np.asarray(Image.open(file)))) < 0.75 * file.tell()


@settings(max_examples=25)
@given(
    st.integers(1, 70), st.integers(1, 70), st.sampled_from([1, 3]), st.sampled_from([1, 20, 45, 200]), st.booleans()
)
def test_any_size_meets_any_target(height, width, channels, target, slides):
    images = [noise(height + 1, width, channels)[n:][:height] for n in range(2)]
    options = {"method": "paper", "param": QUICK | {"spacing": 4 + 2 * (width % 3)}} if slides else {}
    loaded = ge.load(ge.compress(images, codec="set", psnr=target, **options).to_bytes())
    for index, image in enumerate(images):
        assert psnr(image, np.atleast_3d(loaded.reconstruct(image=index))) >= target


@pytest.mark.parametrize("spacing", [4, 6, 8])
def test_the_slides_prediction_is_the_mean_of_the_nearest_patches(cpu, spacing):
    image, page, margin = photo("coffee", 24, 48), photo("coffee", 20, 20, 110, 170), (8 - spacing) // 2
    mapping, patches = (
        PatchMap.find(cpu, image, page, spacing),
        sliding_window_view(page, (8, 8, 3)).reshape(-1, 8, 8, 3),
    )
    wide = np.pad(image, ((margin,) * 2,) * 2 + ((0, 0),), "edge").astype(int)
    sums, counts = np.zeros(wide.shape), np.zeros(wide.shape)
    for y, x in np.ndindex(24 // spacing, 48 // spacing):
        part = np.s_[y * spacing : y * spacing + 8, x * spacing : x * spacing + 8]
        sums[part] += patches[((patches - wide[part]) ** 2).sum(axis=(1, 2, 3)).argmin()]
        counts[part] += 1
    expected = (sums / counts)[margin : margin + 24, margin : margin + 48]
    assert abs(cpu.download(mapping.draw(cpu, cpu.upload(page))) - expected).max() <= 0.51


def test_the_slides_knobs_act():
    images, sizes = views(count=2), {}
    for name, value in [("store", "png"), ("store", "jpeg"), ("residual", "wavelet"), ("threshold", 2), ("spacing", 4)]:
        compressed = ge.compress(images, codec="set", method="paper", param=QUICK | {name: value})
        assert compressed.settings["store"] == (value if name == "store" else "png")
        sizes[value] = len(compressed.to_bytes())
    assert len(set(sizes.values())) == 5 and sizes["wavelet"] < sizes["png"]
    with pytest.raises(ge.OptionError, match="4, 6 or 8"):
        ge.compress(images, codec="set", method="paper", param={"spacing": 5})


@pytest.mark.parametrize(("name", "checksum"), [("set", 2601828713), ("set-png", 1753356780), ("set-jpeg", 2933649365)])
def test_frozen_files_decode_to_the_same_bits_everywhere(device, name, checksum):
    package = frozen(name)
    assert zlib.crc32(b"".join(decode(device, package, n, 0, 1).tobytes() for n in range(2))) == checksum


@pytest.mark.parametrize("name", ["set", "set-png", "set-jpeg"])
def test_damage_gives_an_image_or_an_input_error(cpu, name):
    package = frozen(name)
    shared, (stream,) = package.coded.shared, max(package.coded.streams, key=lambda own: len(own[0]))
    shape = package.images[0].height, package.images[0].width, 3
    assert survives(cpu, "set", shared, stream, shape)
    assert not all([survives(cpu, "set", shared, damaged, shape) for damaged in variants(stream, 60)])
    assert not all([survives(cpu, "set", damaged, stream, shape) for damaged in variants(shared, 60)])
    huge = shared[:2] + struct.pack("<II", 60_000, 60_000) + shared[10:]
    assert not survives(cpu, "set", huge, stream, shape)


@pytest.mark.parametrize("name", ["set", "set-png"])
@pytest.mark.parametrize("padding", [0, 5000])
def test_a_small_file_that_claims_a_huge_image_is_refused_in_little_memory(cpu, name, padding):
    coded = frozen(name).coded
    tracemalloc.start()
    try:
        for (stream,) in coded.streams:
            assert not survives(cpu, "set", coded.shared, stream + noise(padding).tobytes(), (16384, 16384, 3))
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()


def test_the_checks_on_a_streams_length_pass_the_shortest_that_are_true(cpu, monkeypatch):
    monkeypatch.setattr(set_stream, "_SMALL_PIXELS", 1)
    assert zlib.crc32(b"".join(decode(cpu, frozen("set-png"), n, 0, 1).tobytes() for n in range(2))) == 1753356780
    flat = np.full((2048, 2048, 1), 128, np.uint8)
    stream = set_stream.write_image(cpu, cpu.upload(flat), 36, Quantiser())
    assert len(stream) < 100
    assert np.array_equal(codec.decode(cpu, b"", [stream], flat.shape, 1), flat)


def test_a_map_of_extreme_values_stays_inside_its_page(device):
    page, image = StoredPage.of_texels(noise(5, 3, 3), "png", 0), noise(70, 70, 3)
    tree = Quadtree.pruned(
        (70, 70), 64, [np.random.default_rng(n).random((2 << n, 2 << n)) / 3.5**n for n in range(4)], 0
    )
    codes = np.random.default_rng(0).choice([-(1 << 24), -255, 0, 255, 1 << 24], (len(tree.blocks()), 10))
    writer = EntropyWriter()
    writer.put([2, 0], model="header")
    QuadtreeMap(tree, codes.astype(np.int32)).write(writer)
    limits = np.repeat([1 << 22, 255], [2, 8])
    prediction = QuadtreeMap(tree, codes.clip(-limits, limits)).draw(device, page.decode(device))
    Residual(device, image.shape, prediction).write(writer, device.upload(image), 30, Quantiser())
    assert psnr(image, codec.decode(device, page.to_bytes(), [writer.finish()], image.shape, 1)) >= 30
