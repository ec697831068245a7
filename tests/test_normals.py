"""Normal maps in two channels."""

import numpy as np
import pytest
from samples import photo, psnr

import gpu_epitome as ge

FAST = {"effort": "fast", "compact": True, "psnr": 38}


def normals(length=1.0):
    down, across = np.gradient(photo("gravel").astype(float) / 50)
    vectors = np.dstack([across, down, np.ones_like(down)])
    return np.rint((length * vectors / np.linalg.norm(vectors, axis=2, keepdims=True) + 1) * 127.5).astype(np.uint8)


def rebuilds_z(factoring):
    return [bool(image.compact and image.compact.rebuilds_z) for image in factoring._contents.images]


@pytest.mark.parametrize("effort", ["instant", "fast"])
def test_unit_normals_take_less_in_two_channels(effort):
    two, three = (ge.factor(normals(), kind=kind, **FAST | {"effort": effort}) for kind in ("normal-gl", "data"))
    assert rebuilds_z(two) == [True] and two.memory_bytes < 0.95 * three.memory_bytes
    assert 38 <= psnr(normals(), ge.load(two.to_bytes()).reconstruct()) < 38.3


def test_shorter_normals_keep_three():
    result = ge.factor(normals(0.85), kind="normal-gl", **FAST)
    assert rebuilds_z(result) == [False] and psnr(normals(0.85), result.reconstruct()) >= 38


def test_a_materials_normal_layer_takes_two():
    result = ge.factor(
        layer={"color": photo(), "normal": {"file": normals(), "kind": "normal-gl"}}, mipmaps=True, **FAST
    )
    assert rebuilds_z(result) == [False, True] and psnr(normals(), result.reconstruct(image="normal")) >= 38


def test_stripes_under_faint_grain_take_no_more_than_in_the_default_form():
    """Taps alone nearly meet the target, at a price at which entries would draw the stripes badly."""
    slope = 60 * np.tanh(6 * np.sin(np.arange(192) / 9)) * (np.arange(192) % 96 < 30)
    flat = np.stack([128 + slope, 128 + 0 * slope, 250 - abs(slope) / 4], axis=1)
    pixels = (flat + np.random.default_rng(0).normal(0, 2.4, (192, 192, 3))).round().clip(0, 255).astype(np.uint8)
    compact, default = (ge.factor(pixels, kind="normal-gl", **FAST | {"compact": own}) for own in (True, False))
    assert compact.memory_bytes <= default.memory_bytes
