"""The batches in frozen/batch/, which release 0.1.0 made from the inputs beside them."""

import json
import shutil

import numpy as np
import pytest
from freeze import FROZEN
from in_process import without_dask
from PIL import Image
from samples import called, psnr

import gpu_epitome as ge

NAMES = {"a.bmp": "a.bmp", "a.png": "a.png", "sub/b": "sub/b.png"}
MADE_IN = "/tmp/example"  # as their indexes have it
BATCHES = {
    "images": {"exact": True},
    "folders": {"group": "folder", "psnr": 30, "effort": "fast", "mipmaps": True},
    "coded": {"codec": "set", "psnr": 38, "param": {"family": 4}, "strip": True},
}


@pytest.fixture
def thawed(tmp_path):
    return shutil.copytree(FROZEN / "batch", tmp_path / "batch")


def as_if_made_here(folder):
    index = folder / "index.jsonl"
    index.write_text(index.read_text().replace(MADE_IN, json.dumps(str(folder.parent))[1:-1]))


def outputs(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*.ep?")}


@pytest.mark.parametrize("name", BATCHES)
def test_it_opens_whole(name, tmp_path):
    assert called("reconstruct", FROZEN / "batch" / name, "-o", tmp_path).returncode == 0
    assert len(list(tmp_path.rglob("*.png"))) == len(NAMES)
    for image, file in NAMES.items():
        source, restored = (Image.open(path) for path in (FROZEN / "batch/inputs" / file, tmp_path / f"{image}.png"))
        assert psnr(np.asarray(source), np.asarray(restored)) >= BATCHES[name].get("psnr", np.inf)


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("name", BATCHES)
def test_a_rerun_knows_the_inputs_and_brings_each_output_up_to_date_once(name, moved, thawed, monkeypatch):
    without_dask(monkeypatch)
    if not moved:
        as_if_made_here(thawed / name)
    before = outputs(thawed / name)
    for written in (len(before), 0):
        result = ge.batch(thawed / "inputs", thawed / name, **BATCHES[name])
        assert (result.written, result.kept, result.failures) == (written, len(before) - written, ())
        assert outputs(thawed / name).keys() == before.keys()
    assert str(thawed) not in (thawed / name / "index.jsonl").read_text()


@pytest.mark.parametrize("name", ["images", "folders"])
def test_it_opens_as_a_collection(name):
    collection = ge.Collection(FROZEN / "batch" / name, backend="cpu")
    assert (collection.names, collection.labels.tolist()) == (tuple(NAMES), [-1, -1, 0])


def test_a_batch_of_release_0_2_opens_whole_and_a_rerun_brings_it_to_version_3(tmp_path, monkeypatch):
    """It is in the compact form of version 2, and of two of the inputs that 0.3's batch has."""
    without_dask(monkeypatch)
    folder, names = shutil.copytree(FROZEN / "batch-0.2", tmp_path / "out"), ("ant/0", "bee/1")
    inputs = shutil.copytree(FROZEN / "0.3/inputs", tmp_path / "inputs")
    for version in (2, 3):
        collection = ge.Collection(folder, backend="cpu", names=names)
        for name in names:
            assert (folder / f"{name}.epi").read_bytes()[8] == version
            stored = ge.load(folder / f"{name}.epi").reconstruct()
            assert psnr(np.asarray(Image.open(inputs / f"{name}.png")), stored) >= 36
            np.testing.assert_array_equal(collection[name][..., :3], stored[..., :3])
        ge.batch(inputs, folder, psnr=36, effort="instant")
