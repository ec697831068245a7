"""Crops that are resized, flipped, padded and normalised, beside Pillow's."""

from functools import cache

import numpy as np
import pytest
from collected import collection_on, on_host
from PIL import Image
from random_maps import random_compact, random_shared
from samples import noise, photo, sprite

import gpu_epitome as ge
from gpu_epitome.factoring.epi import to_bytes

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.3, 0.25)


@cache
def photographs():
    """One is wider than the kernel's scratch, and one a single pixel."""
    images = [photo(), np.tile(noise(37, 120, 3), (1, 10, 1)), photo("chelsea", 131, 33), noise(1, 1, 3)]
    return [ge.factor(image, effort="instant", psnr=36, backend="cpu") for image in images]


def random_boxes(sizes, count):
    random = np.random.default_rng(0)
    ids = np.arange(count) % len(sizes)
    extent = random.integers(1, sizes[ids], endpoint=True)
    extent[: len(sizes)] = sizes
    return ids, random.integers(0, sizes[ids] - extent, endpoint=True), extent, random.random(count) < 0.5


def by_pillow(images, boxes, size, how=Image.BILINEAR):
    """In floats, so that nothing is rounded between the passes."""

    def one(n, xy, extent, flip):
        planes = np.moveaxis(np.atleast_3d(images[n]).astype(np.float32), 2, 0)
        crops = [Image.fromarray(plane).crop((*xy, *(xy + extent))).resize(size, how) for plane in planes]
        return np.dstack(crops)[:, :: -1 if flip else 1]

    return np.stack(list(map(one, *boxes)))


@pytest.mark.parametrize("size", [(37, 21), (300, 3), (2, 70)])
def test_boxes_are_resized_as_pillow_does(device, size):
    collection = collection_on(device, photographs())
    ids, xy, extent, flip = boxes = random_boxes(collection.sizes, 12)
    truth = by_pillow([one.reconstruct() for one in photographs()], boxes, size)
    samples = on_host(collection.crops(ids, xy, size, extent=extent, flip=flip))
    assert samples.dtype == np.uint8 and np.abs(samples - truth).max() < 0.55
    floats = on_host(collection.crops(ids, xy, size, extent=extent, flip=flip, mean=MEAN, std=STD, layout="nchw"))
    np.testing.assert_allclose(floats.transpose(0, 2, 3, 1), (truth / 255 - MEAN) / STD, atol=1e-3)


@pytest.mark.parametrize("device", [pytest.param("cpu", marks=pytest.mark.thorough), "cuda-standin"], indirect=True)
def test_shared_pages_and_deep_channels_mix(device):
    files = [to_bytes(contents) for contents in (random_shared(0), random_compact(0, 4, 4, 16, True))]
    collection = collection_on(device, files)
    ids, xy, extent, _ = random_boxes(collection.sizes, 6)
    for n, corner, size in zip(ids, xy, extent):
        flipped = on_host(collection.crops([n], [corner], size, flip=True))
        np.testing.assert_array_equal(flipped[:, :, ::-1], on_host(collection.crops([n], [corner], size)))


def test_a_small_image_is_padded_where_the_box_leaves_it(device):
    collection, pixels = collection_on(device, photographs()), photographs()[2].reconstruct()
    truth = np.empty((140, 50, 3), np.uint8)
    truth[...], truth[3:134, 10:43] = (1, 2, 255), pixels
    np.testing.assert_array_equal(on_host(collection.crops([2], [[-10, -3]], (50, 140), pad=(1, 2, 255)))[0], truth)
    halved = on_host(collection.crops([2], [[-10, -3]], (25, 70), extent=[[50, 140]], pad=(1, 2, 255)))
    assert np.abs(halved - by_pillow([truth], ([0], [np.zeros(2, int)], [(50, 140)], [False]), (25, 70))).max() < 0.55


@pytest.mark.parametrize("peak", [21, 60_000])
def test_labels_are_never_blended(cpu, peak):
    labels = np.random.default_rng(0).integers(0, peak, (50, 61)).astype(np.min_scalar_type(peak))
    collection = collection_on(cpu, ge.factor(labels, kind="labels", effort="instant", backend="cpu"))
    ids, xy, extent, flip = random_boxes(collection.sizes, 20)
    got = collection.crops(ids, xy, (23, 40), extent=extent, flip=flip)[..., 0]
    for crop, (x, y), (width, height), is_flipped in zip(got, xy, extent, flip):
        rows, columns = (
            np.arange(1, 2 * count, 2) * side // (2 * count) for count, side in ((40, height), (23, width))
        )
        np.testing.assert_array_equal(crop, labels[y + rows][:, x + columns[:: -1 if is_flipped else 1]])


def test_hidden_colour_does_not_bleed_unless_alpha_is_data(cpu):
    pixels = sprite()
    pixels[pixels[..., 3] == 0, :3] = 255, 0, 255
    files = [
        ge.factor(pixels, exact=True, effort="instant", alpha=alpha, backend="cpu") for alpha in ("coverage", "data")
    ]
    size, box = pixels.shape[1::-1], (np.zeros(1, int), np.zeros((1, 2), int), np.array([pixels.shape[1::-1]]), [False])
    covering, plain = (collection_on(cpu, file) for file in files)
    np.testing.assert_array_equal(covering.crops([0], [[0, 0]], size, flip=True)[0], pixels[:, ::-1])
    assert np.abs(plain.crops(*box[:2], 19, extent=box[2]) - by_pillow([pixels], box, (19, 19))).max() < 0.55
    alpha = pixels[..., 3:].astype(float)
    weighted, coverage = (by_pillow([planes], box, (19, 19)) for planes in (pixels[..., :3] * alpha, alpha))
    got, is_seen = covering.crops(*box[:2], 19, extent=box[2])[..., :3], coverage[..., 0] > 1
    assert np.abs(got[is_seen] - weighted[is_seen] / coverage[is_seen]).max() < 0.8


def test_threads_and_neighbours_change_nothing():
    one, many = (ge.Collection(photographs(), backend="cpu", threads=threads) for threads in (1, 4))
    ids, xy, extent, _ = random_boxes(one.sizes, 8)
    whole = one.crops(ids, xy, (50, 200), extent=extent, dtype="float32")
    for n in range(8):
        alone = many.crops(ids[n:][:1], xy[n:][:1], (50, 200), extent=extent[n:][:1], dtype="float32")
        np.testing.assert_array_equal(alone[0], whole[n])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extent": [[129, 5]]}, "extent is empty or leaves image, which is 128x96"),
        ({"extent": [[0, 5]]}, "extent is empty"),
        ({"extent": [5, 5]}, r"extent must be \(1, 2\)"),
        ({"extent": [[5.5, 5]]}, "whole numbers"),
        ({"flip": [0.5]}, "booleans"),
        ({"mean": (1, 2)}, "mean has 2 values, and the images 3"),
        ({"std": 0}, "std must be"),
        ({"mean": 0.5, "dtype": "uint8"}, "need a dtype of floats"),
        ({"pad": 256}, "pad must be"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ge.OptionError, match=message):
        ge.Collection(photographs(), backend="cpu").crops([0], [[0, 0]], 8, **options)


@pytest.mark.xdist_group("torch")
@pytest.mark.parametrize("name", ["float16", "bfloat16"])
def test_narrow_floats_round_as_pytorchs_do_in_either_order_of_memory(name):
    torch = pytest.importorskip("torch")
    collection, dtype = ge.Collection(photographs(), device=torch.device("cpu")), getattr(torch, name)
    ids, xy, extent, flip = map(torch.from_numpy, random_boxes(collection.sizes, 6))
    options = {"extent": extent, "flip": flip, "mean": MEAN, "std": (1e-5, 1, 3e4), "layout": "nchw"}
    truth = torch.from_dlpack(collection.crops(ids, xy, 20, **options)).to(dtype)
    got = torch.from_dlpack(collection.crops(ids, xy, 20, dtype=dtype, **options))
    torch.testing.assert_close(got, truth, rtol=0, atol=2**-24)
    for form in (torch.contiguous_format, torch.channels_last):
        out = torch.empty(6, 3, 20, 20, dtype=dtype, memory_format=form)
        assert collection.crops(ids, xy, 20, out=out, **options) is out and torch.equal(out, got)
