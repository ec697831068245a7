"""What release 0.3 stored, in format version 3, must open whole in every later one. freeze.py made the samples."""

import json
import pickle
import shutil

import numpy as np
import pytest
import spec_decoder
from freeze import BATCH, FROZEN, INPUTS, PICKLED, checksum, checksum_of_collection
from in_process import without_dask

import gpu_epitome as ge

FOLDER = FROZEN / "0.3"
PROMISED = json.loads((FOLDER / "checksums.json").read_text())
FILES = sorted(name for name in PROMISED if name.endswith(".epi"))
BATCHES = "batch", "batch-settled"


def test_the_samples_use_every_part_of_the_format():
    contents = [ge.load(FOLDER / name)._contents for name in FILES]
    atlases = [atlas for one in contents for atlas in one.atlases]
    compact = [image.compact for one in contents for image in one.images if image.compact]
    assert {(FOLDER / name).read_bytes()[8] for name in FILES} == {3}
    assert any(atlas.shared and atlas.layout.holes for atlas in atlases)
    assert any(one.rebuilds_z for one in compact) and any(one.alpha_curve for one in compact)
    assert any(one.base is None and one.residual is not None for one in compact)
    assert ge.load(FOLDER / "runs.epi").settings["runs"] == 3
    assert ge.load(FOLDER / "batch/wall.glb").images
    assert "settled" in (FOLDER / "batch-settled/index.jsonl").read_text()


@pytest.mark.parametrize("name", [*FILES, "model.glb"])
def test_a_file_decodes_as_it_did(name):
    assert checksum(ge.load(FOLDER / name)) == PROMISED[name]


@pytest.mark.parametrize("name", sorted(set(FILES) - {"progressive.epi"}))
def test_so_does_its_export(name):
    assert checksum(ge.load(FOLDER / f"{name}-export")) == PROMISED[name]


@pytest.mark.parametrize("name", FILES)
def test_the_specification_alone_gives_the_same_pixels(name):
    factoring = ge.load(FOLDER / name)
    decoded = spec_decoder.decode((FOLDER / name).read_bytes())
    for image in factoring.images:
        np.testing.assert_array_equal(np.atleast_3d(factoring.reconstruct(image=image.name)), decoded[image.name])


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_opens_as_a_collection(name):
    assert checksum_of_collection(ge.Collection(FOLDER / name, backend="cpu")) == PROMISED["batch"]


@pytest.mark.parametrize("name", BATCHES)
def test_a_rerun_keeps_all_of_a_batchs_images(name, tmp_path, monkeypatch):
    without_dask(monkeypatch)
    monkeypatch.chdir(tmp_path)
    for folder in ("inputs", name):
        shutil.copytree(FOLDER / folder, folder)
    result = ge.batch(INPUTS, name, **BATCH)
    assert (result.written, len(result.failures)) == (0, 1)
    assert checksum_of_collection(ge.Collection(name, backend="cpu")) == PROMISED["batch"]


def test_pickles_load():
    loaded = pickle.loads((FOLDER / "pickles.pickle").read_bytes())
    assert [checksum(loaded[name]) for name in PICKLED] == [PROMISED[name] for name in PICKLED]
    assert checksum_of_collection(loaded["collection"]) == PROMISED["batch"]
    assert isinstance(loaded["result"], ge.BatchResult) and len(loaded["result"].failures) == 1
