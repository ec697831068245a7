"""Where a `Collection` comes from: batches and their cache, limits, pickles and workers."""

import os
import pickle
from dataclasses import replace
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from collected import cut, random_corners, truth_of, usual_files
from freeze import FROZEN
from random_maps import joined, random_compact
from samples import photo

import gpu_epitome as ge
from gpu_epitome.batches.index import INDEX, Entry, SourceFile, line_of
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.factoring.tables import kernel_tables
from gpu_epitome.resident import cache, loading, sources

SEEDS = {"c": 0, "a": 1, "sub/b": 2}


def add_output(folder, name, seed):
    contents = random_compact(seed)
    (image,) = contents.images
    path = folder / f"{name}.epi"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(to_bytes(replace(contents, images=(replace(image, info=replace(image.info, name=name)),))))
    add_line(
        folder,
        Entry(f"{name}.epi", [SourceFile(f"{name}.png", name, frames=1)], images=1, memory_bytes=contents.memory_bytes),
    )


def add_line(folder, entry):
    with open(folder / INDEX, "ab") as index:
        index.write(line_of(entry))


@pytest.fixture
def batch(tmp_path, monkeypatch):
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(cache, "cache_folder", lambda _: tmp_path / "cache")
    monkeypatch.setattr(sources, "CACHED_FILES", 2)
    for name, seed in SEEDS.items():
        add_output(tmp_path / "batch", name, seed)
    return tmp_path / "batch"


@pytest.fixture
def loads(monkeypatch):
    """The files that have been loaded."""
    loaded, load = [], loading._from_file
    monkeypatch.setattr(loading, "_from_file", lambda file, limit: loaded.append(file) or load(file, limit))
    return loaded


def check(collection, seeds):
    assert [image.name for image in collection.images] == sorted(seeds)
    for name, seed in seeds.items():
        np.testing.assert_array_equal(collection[name], truth_of(to_bytes(random_compact(seed))))


def the_pack(batch):
    (pack,) = batch.with_name("cache").iterdir()
    return pack


def opened(source, **options):
    return ge.Collection(source, backend="cpu", **options)


def test_a_second_use_of_a_batch_loads_no_output(batch, loads):
    first, second = opened(batch), opened(batch)
    assert len(loads) == len(SEEDS)
    check(second, SEEDS)
    assert (first.images, first.memory_bytes, first.notes) == (second.images, second.memory_bytes, ())


def test_processes_pack_a_large_batch_as_one_does_and_name_a_bad_file(batch, loads, monkeypatch):
    monkeypatch.setattr(loading, "RUN_FILES", 1)
    monkeypatch.setattr(loading, "RUNS_FOR_A_PROCESS", 1)
    check(opened(batch, threads=2), SEEDS)
    by_several = the_pack(batch).read_bytes()
    the_pack(batch).unlink()
    assert not loads and opened(batch, threads=1) and the_pack(batch).read_bytes() == by_several
    (batch / "c.epi").write_bytes(b"junk")
    with pytest.raises(ge.InputError, match=r"c\.epi: "):
        opened(batch, threads=2)


def test_the_cache_follows_the_folder(batch):
    before = opened(batch)
    add_output(batch, "d", 5)
    check(opened(batch), SEEDS | {"d": 5})
    index = (batch / INDEX).read_bytes()
    add_output(batch.with_name("other"), "a", 6)
    os.replace(batch.with_name("other") / "a.epi", batch / "a.epi")
    assert (batch / INDEX).read_bytes() == index
    check(opened(batch), SEEDS | {"d": 5, "a": 6})
    check(before, SEEDS)
    (batch / "c.epi").unlink()
    with pytest.raises(ge.InputError, match=r"c\.epi"):
        opened(batch)


@pytest.mark.parametrize(
    "damage",
    [lambda d: d[:9], lambda d: d[1:], lambda d: d[:-99] + b"?" + d[-98:], lambda d: d[:64] + b"?" * 512 + d[576:]],
)
def test_a_damaged_cache_is_made_again(batch, loads, damage):
    opened(batch)
    place = the_pack(batch)
    place.write_bytes(damage(place.read_bytes()))
    check(opened(batch), SEEDS)
    assert len(loads) == 2 * len(SEEDS)


def test_a_batch_opens_without_a_cache_and_says_so(batch, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda _: None)
    check(collection := opened(batch), SEEDS)
    assert "could not be kept in the cache" in collection.notes[0]


def test_a_batchs_failures_are_noted_and_its_replaced_images_left_out(batch):
    (batch / "group.epi").write_bytes(to_bytes(joined(random_compact(4), random_compact(5))))  # a and b
    add_line(batch, Entry("group.epi", [SourceFile("b.png", "b")], replaced=["a"]))
    add_line(batch, Entry("bad.epi", [SourceFile("bad.png", "bad")], error="bad.png: it is damaged"))
    check(collection := opened(batch), SEEDS | {"b": 5})
    assert "bad.png: it is damaged" in collection.notes[0]


def test_a_list_keeps_its_order(batch):
    stages, files = [], usual_files()
    collection = opened([ge.load(files[2]), batch, batch / "c.epi", files[7]], progress=lambda *at: stages.append(at))
    assert [image.name for image in collection.images] == ["a", "a", "c", "sub/b", "c", "a"]
    for index, file in {0: files[2], 2: files[0], 4: files[0], 5: files[7]}.items():
        np.testing.assert_array_equal(collection[index], truth_of(file))
    assert stages == [("reading", n / 6) for n in (0, 1, 4, 5)]


def test_what_does_not_fit_is_refused_before_loading_with_both_sizes(batch, loads):
    sizes = {name: random_compact(seed).memory_bytes for name, seed in SEEDS.items()}
    for source, size in ((batch, 30 * sum(sizes.values())), (batch / "c.epi", 30 * sizes["c"])):
        with pytest.raises(ge.DeviceError, match=f"needs at least {size:,} bytes, and the option memory allows 65,536"):
            opened([source] * 30, memory="64K")
    assert not loads


def test_block_compressed_pages_count_as_they_are_unpacked():
    factoring = ge.factor(photo(), psnr=30, effort="fast", texture="bc1", backend="cpu")
    collection, (page,) = opened(factoring), factoring.pages
    grown = page.nbytes - page.shape[0] * page.shape[1] // 2
    assert collection.notes == (f"block-compressed pages are unpacked here, which adds {grown:,} bytes",)
    assert 0 < collection.memory_bytes - factoring.memory_bytes - grown - kernel_tables().nbytes < 1500


def test_what_is_no_factoring_is_named(tmp_path):
    (tmp_path / "a.epi").write_bytes(usual_files()[0][:200])
    for source, message in (([], "no input"), (tmp_path / "a.epi", "a.epi"), (tmp_path / "b.epi", "b.epi")):
        with pytest.raises(ge.InputError, match=message):
            opened(source)


def test_a_pickle_holds_all_but_a_workers_maps_the_cache(batch):
    collection = opened(batch)
    whole, light = pickle.dumps(collection), ForkingPickler.dumps(collection)
    assert len(light) < (collection.memory_bytes - kernel_tables().nbytes) / 2 < len(whole)
    check(pickle.loads(light), SEEDS)
    the_pack(batch).unlink()
    for data in (whole, ForkingPickler.dumps(collection)):
        check(again := pickle.loads(data), SEEDS)
        assert (again.images, again.memory_bytes) == (collection.images, collection.memory_bytes)


class Crops:
    def __init__(self, collection, ids, xy):
        self.collection, self.ids, self.xy = collection, ids, xy

    def __len__(self):
        return len(self.ids)

    def __getitem__(self, n):
        return self.collection.crops(self.ids[n], self.xy[n], (16, 8))


@pytest.mark.xdist_group("torch")
@pytest.mark.parametrize(("start", "workers"), [("fork", 2), ("spawn", 1)])
def test_it_works_in_a_data_loaders_workers(batch, start, workers):
    torch = pytest.importorskip("torch")
    truths = [truth_of(to_bytes(random_compact(SEEDS[name]))) for name in sorted(SEEDS)]
    ids, xy = random_corners(truths, 1200, (16, 8))
    crops = Crops(opened(batch, threads=2), ids.reshape(4, -1), xy.reshape(4, -1, 2))
    crops[0]  # so that the parent has threads, which a fork does not bring along
    loader = torch.utils.data.DataLoader(crops, None, num_workers=workers, multiprocessing_context=start, timeout=120)
    np.testing.assert_array_equal(torch.cat(list(loader)), cut(truths, ids, xy, (16, 8)))


def test_a_collection_that_release_0_2_pickled_opens_to_the_same_pixels():
    files = [FROZEN / f"{name}.epi" for name in ("compact-shared", "compact-cutout", "auto", "stored")]
    thawed, fresh = pickle.loads((FROZEN / "pickles/collection.pickle").read_bytes()), opened(files)
    assert thawed.images == fresh.images and any("version 2" in note for note in thawed.notes)
    ids, xy = np.hsplit(np.array([(n, *at) for n, size in enumerate(fresh.sizes) for at in np.ndindex(*size)]), [1])
    np.testing.assert_array_equal(thawed.pixels(ids[:, 0], xy), fresh.pixels(ids[:, 0], xy))
