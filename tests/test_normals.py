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


def test_each_of_several_normal_maps_takes_its_own_way():
    result = ge.factor([normals(0.85), normals()], kind="normal-gl", psnr=38, effort="instant")
    assert rebuilds_z(result) == [False, True]


def test_shorter_normals_keep_three():
    result = ge.factor(normals(0.85), kind="normal-gl", **FAST)
    assert rebuilds_z(result) == [False] and psnr(normals(0.85), result.reconstruct()) >= 38


def test_a_materials_normal_layer_takes_two():
    result = ge.factor(
        layer={"color": photo(), "normal": {"file": normals(), "kind": "normal-gl"}}, mipmaps=True, **FAST
    )
    assert rebuilds_z(result) == [False, True] and psnr(normals(), result.reconstruct(image="normal")) >= 38
