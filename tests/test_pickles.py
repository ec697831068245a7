"""Pickles that a release made must load, so new ones name as little of ours as they can."""

import json
import pickle
import pickletools

import numpy as np
import pytest
from freeze import CHECKSUMS, FROZEN, checksum

import gpu_epitome as ge

PICKLES = FROZEN / "pickles"
STORED = ["auto.epi", "added.epi", "material.epi", "progressive.epi", "exact.epi", "stored.epi", "set-views.epz"]


@pytest.mark.parametrize("form", ["records", "bytes"])
@pytest.mark.parametrize("name", STORED)
def test_frozen_pickles_load_whole(name, form):
    loaded = pickle.loads((PICKLES / f"{name}.{form}.pickle").read_bytes())
    assert checksum(loaded) == json.loads(CHECKSUMS.read_text())[name]
    again, original = ge.load(loaded.to_bytes()), ge.load(FROZEN / name)
    assert (again.images, again.settings) == (original.images, original.settings)
    assert (loaded._compute.backend, loaded._compute.threads) == ("cpu", 3)


def test_the_first_releases_other_results_load():
    found = pickle.loads((PICKLES / "others.pickle").read_bytes())
    assert isinstance(found["learned"], ge.LearnedEpitome) and found["learned"].means.shape == (8, 8, 1)
    assert isinstance(found["batch"], ge.BatchResult) and found["batch"].written == 1
    assert repr(found["batch"]) and isinstance(found["error"], ge.TargetError)
    assert found["image"] == ge.load(FROZEN / "auto.epi").images[0]


@pytest.mark.parametrize("name", ["progressive.epi", "set-views.epz"])
def test_a_new_pickle_names_only_one_function_of_ours(name):
    stored = ge.load(FROZEN / name, threads=1)
    data = pickle.dumps(stored, protocol=2)
    named = {argument for opcode, argument, _ in pickletools.genops(data) if opcode.name == "GLOBAL"}
    assert {one for one in named if "gpu_epitome" in one or "numpy" in one} == {f"{type(stored).__module__} _unpickle"}
    again = pickle.loads(data)
    assert (again.to_bytes(), again._compute) == (stored.to_bytes(), stored._compute)


def test_a_pickle_keeps_the_notes():
    factoring = ge.factor(np.random.default_rng(0).integers(0, 256, (20, 20, 3), np.uint8), exact=True)
    assert pickle.loads(pickle.dumps(factoring)).notes == factoring.notes != ()
