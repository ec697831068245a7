"""What a `Collection` reads, against the second decoder."""

from dataclasses import replace

import fake_cupy
import numpy as np
import pytest
from collected import collection_on, cut, on_host, pixels_of, random_corners, truth_of, usual_files
from random_maps import random_compact, random_contents, random_shared
from samples import noise

import gpu_epitome as ge
from gpu_epitome.device import Buffer
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.resident.pack import Packer, joined
from gpu_epitome.resident.reads import Resident

FILES = usual_files()
TRUTHS = list(map(truth_of, FILES))


@pytest.fixture(scope="module")
def usual():
    return ge.Collection(FILES, backend="cpu")


def check_reads(collection, truths):
    for image, truth in zip(collection, truths, strict=True):
        np.testing.assert_array_equal(on_host(image), truth)
    ids, xy = random_corners(truths, 3001)
    np.testing.assert_array_equal(on_host(collection.pixels(ids, xy)), pixels_of(truths, ids, xy))
    ids, xy = random_corners(truths, 20, (19, 13))
    wanted = cut(truths, ids, xy, (19, 13))
    shares = wanted / np.float32(np.iinfo(wanted.dtype).max)
    for dtype, expected in ((None, wanted), ("float16", shares.astype(np.float16)), (np.float32, shares)):
        for layout, axes in (("nhwc", (0, 1, 2, 3)), ("nchw", (0, 3, 1, 2))):
            crops = on_host(collection.crops(ids.astype(np.int32), xy, (19, 13), dtype=dtype, layout=layout))
            np.testing.assert_array_equal(crops, expected.transpose(axes), strict=True)


def check_samples(collection, files):
    random = np.random.default_rng(0)
    ids, xy = np.arange(len(files)).repeat(50), random.uniform(-30, 100, (50 * len(files), 2))
    wanted = [ge.load(file, backend="cpu").sample(xy[ids == n]) for n, file in enumerate(files)]
    for positions in (xy, xy.astype(np.float32)):
        np.testing.assert_allclose(on_host(collection.sample(ids, positions)), np.concatenate(wanted), atol=0.02)


def test_every_back_end_reads_both_versions(device):
    collection = collection_on(device, FILES)
    check_reads(collection, TRUTHS)
    check_samples(collection, FILES)


def widened(truth):
    colour, alpha = np.split(truth.astype(np.uint16) * (257 if truth.dtype == np.uint8 else 1), [3], axis=2)
    return np.dstack([colour * np.uint16([1, 1, 1]), alpha if alpha.size else np.full(truth.shape[:2], 65535, "u2")])


@pytest.mark.parametrize("device", ["cpu", "cuda-standin"], indirect=True)
def test_shared_pages_mix_with_other_depths_and_channels(device):
    made = [*(random_shared(seed, wild=seed == 4) for seed in range(5)), random_contents(1, 1)]
    files = list(map(to_bytes, [random_compact(0, 4, 4, 16, True), *made]))
    collection = collection_on(device, files)
    check_reads(collection, [widened(truth_of(file)) for file in files])
    assert collection.notes == ("the images differ in channels or depth, so all are given as 4 channel(s) of uint16",)


def test_scattered_pixels_take_several_kinds():
    files = list(map(to_bytes, [*(random_compact(seed, 4, 4, 16, True) for seed in range(3)), random_compact(0, 1)]))
    truths = [widened(truth_of(file)) for file in files]
    ids, xy = random_corners(truths, 5000)
    np.testing.assert_array_equal(ge.Collection(files, backend="cpu").pixels(ids, xy), pixels_of(truths, ids, xy))


def test_a_call_is_one_launch_however_many_images_it_reads(cpu):
    collection = collection_on(cpu, FILES)
    ids, xy = random_corners(TRUTHS, 1000, (2, 2))
    collection.pixels(ids, xy), collection.sample(ids, xy), collection.crops(ids, xy, (2, 2))
    assert cpu.counters.launches == {"points": 2, "crops": 1}


def test_memory_bytes_is_all_that_was_uploaded(device):
    collection = collection_on(device, FILES)
    assert collection.memory_bytes == device.counters.bytes_uploaded
    assert collection.memory_bytes > sum(ge.load(file).memory_bytes for file in FILES)


@pytest.mark.parametrize("device", ["cpu", "cuda-standin"], indirect=True)
def test_there_is_no_limit_on_the_whole(device, tmp_path):
    """The file is sparse, and the table repeats its rows."""
    packs, start, copies = [], 0, 60_000
    with open(tmp_path / "pack", "w+b") as file:
        for contents in (random_compact(0), random_contents(0), random_compact(1)):
            file.seek(start + (1 << 31))
            (packer := Packer(file, size=1 << 31)).add(contents)
            packs.append(packer.pack([np.broadcast_to(np.uint8(0), packer.size)]))
            start += packer.size
    pack, data = joined(packs), np.memmap(tmp_path / "pack", np.uint8, "r")
    assert pack.table["map"].max() > 3 << 31
    if device.backend == "cuda":  # a real copy would fill this machine
        device.upload_parts = lambda _: Buffer(fake_cupy.ndarray(data, data), data.shape, data.dtype)
    resident = Resident(device, replace(pack, table=np.tile(pack.table, copies), parts=[data]))
    truths = [truth_of(to_bytes(c)) for c in (random_compact(0), random_contents(0), random_compact(1))]
    assert copies * sum(truth[..., 0].size for truth in truths) > 1 << 28
    ids, xy = random_corners(truths, 300, (3, 2))
    last = ids + 3 * (copies - 1)
    np.testing.assert_array_equal(on_host(resident.points(device, last, xy, False)), pixels_of(truths, ids, xy))
    np.testing.assert_array_equal(on_host(resident.crops(device, last, xy, (3, 2))), cut(truths, ids, xy, (3, 2)))


def test_a_crop_of_many_items_and_a_grey_image():
    pixels = np.tile(np.arange(60, dtype=np.uint8).reshape(6, 10), (25, 29))
    collection = ge.Collection(ge.factor(pixels, exact=True, backend="cpu"), backend="cpu")
    np.testing.assert_array_equal(collection["image"], pixels, strict=True)
    np.testing.assert_array_equal(collection.crops([0], [[7, 9]], (270, 131))[0, ..., 0], pixels[9:140, 7:277])


def test_out_is_filled_and_given_back_and_sets_the_type(usual):
    ids, xy = random_corners(TRUTHS, 5, (4, 3))
    out = np.zeros((5, 3, 4, 3), np.float32)
    assert usual.crops(ids, xy, (4, 3), out=out) is out
    np.testing.assert_array_equal(out, cut(TRUTHS, ids, xy, (4, 3)) / np.float32(255))
    assert usual.pixels([], []).shape == usual.sample([], []).shape == (0, 3)
    assert usual.crops([], [], (4, 3)).shape == (0, 3, 4, 3)


HEIGHT, WIDTH = TRUTHS[0].shape[:2]
MISTAKES = {
    r"ids\[1\] is 10, .* from 0 to 9": lambda c: c.pixels([0, 10], [[0, 0]] * 2),
    r"ids\[0\] is -1": lambda c: c.crops([-1], [[0, 0]], (1, 1)),
    r"ids\[0\] is 4294967296": lambda c: c.pixels([1 << 32], [[0, 0]]),
    rf"xy\[1\] is \({WIDTH}, 0\), outside a, which is {WIDTH}x{HEIGHT}": lambda c: c.pixels(
        [0, 0], [[0, 0], [WIDTH, 0]]
    ),
    r"xy\[0\] is \(0, 4294967296\)": lambda c: c.pixels([0], [[0, 1 << 32]]),
    "from where .* pixels leave a": lambda c: c.crops([0], [[0, 1]], (1, HEIGHT)),
    "not finite": lambda c: c.sample([0], [[np.nan, 0]]),
    "xy must hold whole numbers": lambda c: c.pixels([0], [[0.5, 0]]),
    r"xy \(n, 2\), not \(2,\) and \(1, 2\)": lambda c: c.pixels([0, 0], [[0, 0]]),
    "xy cannot be taken as an array": lambda c: c.pixels([0, 0], [[0, 0], [0]]),
    r"size must be \(width, height\)": lambda c: c.crops([0], [[0, 0]], (4, 4, 4)),
    "dtype": lambda c: c.crops([0], [[0, 0]], (1, 1), dtype="uint16"),
    "layout": lambda c: c.crops([0], [[0, 0]], (1, 1), layout="chw"),
    r"out must be a contiguous \(1, 3\) of uint8": lambda c: c.pixels([0], [[0, 0]], out=np.zeros((1, 3), "f4")),
    "with gaps": lambda c: c.pixels([0], [[0, 0]], out=np.zeros((1, 6), "u1")[:, ::2]),
    "read-only": lambda c: c.pixels([0], [[0, 0]], out=np.broadcast_to(np.uint8(0), (1, 3))),
    "stream goes with the cuda back end": lambda c: c.pixels([0], [[0, 0]], stream=0),
    "from 0 to 9": lambda c: c[10],
    "there is no image 'b'": lambda c: c["b"],
    "several files have an image 'a'": lambda c: c["a"],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_from_the_host_is_named(usual, message):
    with pytest.raises(ge.OptionError, match=message):
        MISTAKES[message](usual)


def test_labels_of_8_bits_keep_their_numbers_beside_16(device):
    small, large = noise(20, 18), noise(20, 18, dtype=np.uint16)
    parts = [
        ge.factor(pixels, exact=True, kind=kind)
        for pixels, kind in ((small, "labels"), (small, "data"), (large, "labels"))
    ]
    collection = collection_on(device, [part.to_bytes() for part in parts])
    wanted, ids = np.stack([small, small * np.uint16(257), large]), [0, 1, 2]
    assert np.array_equal(on_host(collection.crops(ids, [[0, 0]] * 3, (18, 20)))[..., 0], wanted)
    assert np.array_equal(on_host(collection.pixels(ids, [[5, 7]] * 3))[:, 0], wanted[:, 7, 5])
