"""A batch as a training set: what its `Collection` holds, what is kept aside, and what its index gives away."""

import io
import json
import os
import shutil
import tarfile
from pathlib import Path

import av
import pytest
from in_process import batch, picture, restored, without_dask
from PIL import Image
from samples import called, noise, photo

import gpu_epitome as ge
from gpu_epitome.batches import folder, places, work

LOSSY = {"effort": "instant", "psnr": 30}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        places, "cache_folder", lambda _: (tmp_path / "places").mkdir(exist_ok=True) or tmp_path / "places"
    )
    without_dask(monkeypatch)


def pictures(*names):
    return {name: picture(f"in/{name}.png", seed) for seed, name in enumerate(names)}


def opened(**options):
    return ge.Collection("out", backend="cpu", **options)


def images(**options):
    collection = opened(**options)
    assert len(set(collection.names)) == len(collection)
    return {name: image.tobytes() for name, image in zip(collection.names, collection)}


def kept_aside():
    return {image.tobytes() for file in Path("out/replaced").rglob("*.epi") for image in ge.Collection(file)}


@pytest.mark.parametrize("group", ["image", "folder"])
def test_an_exact_image_is_kept_aside_unless_the_same_replaces_it(group):
    os.mkdir("in")
    Image.fromarray(first := photo(height=48, width=48)).save("in/a.png")
    exact = {"exact": True, "effort": "instant"}
    ge.batch("in", "out", **exact)
    assert ge.batch("in", "out", group=group, mipmaps=True, **exact).written == 1 and not kept_aside()
    Image.fromarray(second := photo(height=48, width=48, top=0)).save("in/a.png")
    ge.batch("in", "out", group=group, **exact)
    assert kept_aside() == {first.tobytes()}
    assert "may be the only copy" in ge.batch("in", "out", **LOSSY).notes[0]
    ge.batch("in", "out", effort="instant", psnr=31)
    assert kept_aside() == {first.tobytes(), second.tobytes()} and opened().names == ("a",)


@pytest.mark.parametrize("group", ["image", "folder"])
def test_an_unfinished_batch_is_refused_whatever_else_is_run(group, monkeypatch, caplog):
    expected = pictures("cat/1", "dog/2") | {"x": picture("other/x.png", 9)}
    batch("in", group=group, sample=1)
    batch("other", group=group)
    with pytest.raises(ge.InputError, match=r"unfinished: 1 input\(s\), such as \w+/\d"):
        opened()
    assert len(opened(partial=True)) == 2 and "no run has come to" in caplog.text
    os.rename("in", "moved")
    batch("moved", group=group)
    assert images() == expected
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(work, "_read", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        batch("moved", group=group, bpp=65)
    with pytest.raises(ge.InputError, match="unfinished: 2"):
        opened()


@pytest.mark.parametrize("line", ["info out", "reconstruct out -o back --overwrite"])
def test_the_commands_say_that_a_batch_is_unfinished(line):
    pictures("a", "b", "c")
    batch("in", sample=1)
    assert "unfinished: no run has come to 2 input(s)" in called(*line.split(), cwd=".").stderr
    batch("in")
    assert "unfinished" not in called(*line.split(), cwd=".").stderr


@pytest.mark.parametrize("group", ["image", "folder"])
@pytest.mark.parametrize("given", ["folder", "files", "list"])
def test_moved_deleted_and_failed_inputs_are_left_out_but_stay_on_disk(given, group, caplog):
    def run():
        files = sorted(map(str, Path("in").rglob("*.png")))
        Path("list").write_text("\n".join(files))
        inputs = {"folder": ["in"], "files": files, "list": []}[given]
        return batch(*inputs, files_from="list" if given == "list" else None, group=group)

    before = pictures("cat/1", "dog/2", "dog/3", "dog/4", "emu/5", "fox/6")
    run()
    os.rename("in/dog/3.png", "in/cat/3.png")
    shutil.rmtree("in/fox")
    for name in ("dog/4", "emu/5"):
        Path(f"in/{name}.png").write_bytes(b"junk")
    picture("in/dog/2.png", 1), os.utime("in/dog/2.png")
    assert len(run().failures) == 2
    assert images() == {"cat/1": before["cat/1"], "cat/3": before["dog/3"], "dog/2": before["dog/2"]}
    assert "lacks 2 input(s) that failed" in caplog.text and opened().classes == ("cat", "dog", "emu")
    assert images(partial=True) == restored(Path("out"), Path("back")) == before | {"cat/3": before["dog/3"]}
    pictures(*before)
    assert not run().failures and opened().notes == () and len(opened()) == 7


def test_a_class_that_is_batched_and_then_deleted_stays():
    expected = {}
    for seed, name in enumerate(("cat", "dog")):
        expected[name] = picture(f"{name}/{name}.png", seed)
        batch(name)
        shutil.rmtree(name)
    assert batch("cat").failures and images() == expected


@pytest.mark.parametrize("remembers", [True, False])
def test_a_renamed_folder_takes_its_retouched_and_deleted_files_along(remembers):
    expected = pictures("a", "b", "c", "sub/d")
    batch("in")
    os.rename("in", "moved")
    if not remembers:  # as on another machine
        shutil.rmtree("places")
    before, expected["b"] = expected["b"], picture("moved/b.png", 9)
    os.unlink("moved/c.png"), expected.pop("c")
    assert batch("moved").written == 1
    assert (images(), kept_aside()) == (expected, {before})


@pytest.mark.parametrize("first", ["w.tif", "w-0001.png", None])
def test_a_frame_and_a_file_never_share_a_name(first):
    picture("in/w-0001.png", 0), picture("in/v.png", 1), picture("in/v-0000.png", 2)
    pages = [Image.fromarray(noise(4, 4, 3, seed=seed)) for seed in (3, 4)]
    pages[0].save("in/w.tif", save_all=True, append_images=pages[1:])
    if first:
        batch(f"in/{first}")
    batch("in")
    assert len(set(images().values())) == 5 and {"v", "v-0000"} < images().keys()
    assert batch("in").written == 0


def test_the_index_names_no_folder_above_the_inputs_and_a_rerun_needs_none():
    picture("secret/in/cat/a.png", 1), picture("secret/store/private/b.png", 2)
    Path("secret/in/bad.png").write_bytes(b"junk")
    Path("secret/in/dog").symlink_to("../store/private")
    Path("secret/in/cat/loop").symlink_to("..")
    batch("secret/in", "secret/typo", output="secret/out")
    text = Path("secret/out/index.jsonl").read_text()
    assert "bad.png: " in text and not any(word in text for word in ("secret", "private", Path.cwd().name))
    shutil.rmtree("places")
    picture("secret/store/private/b.png", 3)
    result = batch("secret/in", output="secret/out")
    assert (result.written, result.kept, ge.Collection("secret/out").names) == (1, 1, ("cat/a", "dog/b"))


def test_a_long_index_is_compressed(monkeypatch):
    monkeypatch.setattr(folder, "MOST_PLAIN_LINES", 2)
    expected = pictures("a", "b", "c")
    batch("in")
    expected["d"] = picture("in/d.png", 9)
    assert (batch("in").written, images()) == (1, expected)
    (settled,) = Path("out").glob("*.gz")
    assert json.loads(Path("out/index.jsonl").read_text())["settled"] == settled.name
    settled.write_bytes(settled.read_bytes()[:-20])
    with pytest.raises(ge.InputError, match=r"\.gz: it is cut short"):
        opened()


def shard(path, files):
    with tarfile.open(path, "w") as archive:
        for name, data in files.items():
            if isinstance(data, int):
                Image.fromarray(noise(4, 4, 3, seed=data)).save(file := io.BytesIO(), "PNG")
                data = file.getvalue()
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))


def test_shards_give_their_labels_and_follow_their_changes():
    os.mkdir("in")
    shard("in/s0.tar", {"./1.png": 1, "1.cls": b"7\n", "2.cls": b"0", "2.input.png": 2, "2.json": b"{}"})
    shard("in/s1.tar", {"3.png": 3, "3.cls": b"2", "4.png": 4})
    assert batch("in").notes[0] == "in: skipped 1 .json file"
    assert (opened().names, opened().labels.tolist()) == (("s0/1", "s0/2.input", "s1/3", "s1/4"), [7, 0, 2, -1])
    assert images()["s1/3"] == noise(4, 4, 3, seed=3).tobytes() and opened().classes[7] == "7"
    shard("in/s1.tar", {"new.png": 5, "3.png": 3, "3.cls": b"1"})
    assert batch("in").written == 1
    assert dict(zip(opened().names[2:], opened().labels[2:].tolist())) == {"s1/3": 1, "s1/new": -1}


def test_a_shards_bad_members_fail_by_name_and_none_leads_outside():
    shard("s.tar", {"../up.png": 1, "/root.png": 2, "a.png": 3, "a.cls": b"dog", "b.png": b"junk", "c.png": 4})
    failures = batch("s.tar").failures
    assert [line.split(": ")[0].partition("s.tar/")[2] for line in failures] == ["../up.png", "a.png", "b.png"]
    assert opened().names == ("c", "root") and not Path("up.epi").exists()
    Path("cut.tar").write_bytes(Path("s.tar").read_bytes()[:2048])
    assert "cut.tar: the archive is cut short" in batch("cut.tar", output="other").failures[0]


def test_a_pattern_that_matches_nothing_is_refused():
    pictures("a")
    with pytest.raises(ge.OptionError, match="matches no image"):
        ge.batch("in", "out", kind="mask*=labels", **LOSSY)


def test_a_video_too_long_for_one_file_is_cut_into_parts(monkeypatch):
    monkeypatch.setattr("gpu_epitome.images.runs.RUN_PIXELS", 3 * 64)

    def film(count):
        with av.open("long.mkv", "w") as file:
            stream = file.add_stream("ffv1", 30, width=8, height=8, pix_fmt="bgr0")
            for frame in noise(count, 8, 8, 3, seed=count):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
            file.mux(stream.encode())
        return {f"long-{n:04}": frame.tobytes() for n, frame in enumerate(noise(count, 8, 8, 3, seed=count))}

    def run():
        return batch("long.mkv").written

    first = film(8)
    assert (run(), run(), images(), restored(Path("out"), Path("back"))) == (1, 0, first, first)
    assert images(shard=(1, 4)) == {name: first[name] for name in ("long-0001", "long-0005")}
    second = film(4)
    assert (run(), images(), len(list(Path("out").glob("*.epi")))) == (1, second, 2)
    assert kept_aside() == set(first.values())


@pytest.mark.parametrize(("above", "below"), [("", ""), ("set/", "/images")])
def test_a_split_numbers_its_classes_as_the_training_split_does(above, below):
    classes = {"train2017": ("bee", "cat", "dog"), "holdout": ("ant", "dog"), "test": ("unknown",)}
    pictures(*(f"{above}{split}{below}/{name}/0" for split, names in classes.items() for name in names))
    batch("in")
    train, holdout, test = (ge.Collection(f"out/{above}{split}{below}", backend="cpu") for split in classes)
    assert (train.classes, test.classes) == (("bee", "cat", "dog"), ("unknown",))
    assert (holdout.classes, holdout.labels.tolist()) == (("bee", "cat", "dog", "ant"), [3, 2])


def test_frames_past_9999_stay_in_order():
    names = ["a", "a-0999", "a-1000", "a-1001", "a-9999", "a-10000", "a-100000", "a-b", "a/0", "b10", "b9"]
    pictures(*names)
    batch("in")
    assert list(opened().names) == names


def test_a_run_says_when_earlier_names_lack_their_class():
    pictures("ant/0", "bee/1")
    narrow, wide, other = (
        [note for note in batch(path).notes if "labels" in note] for path in ("in/ant", "in", "in/bee")
    )
    assert narrow == other == []
    assert "an earlier run named it 0, without the folders above that; 1 input(s)" in wide[0]


def test_mistakes_with_a_batchs_folder_are_named():
    pictures("ant/0", "bee/1")
    batch("in")
    for line, cause in [
        ("info out/ant", "of a batch, give the folder with index.jsonl"),
        ("info out --original in", "--original measures one file"),
        ("reconstruct out -o all.png", "give a folder as the output"),
    ]:
        assert cause in called(*line.split()).stderr
    with pytest.raises(ge.OptionError, match="such as 'zz'"):
        ge.Collection(["out", "out"], names=["ant/0", "zz"])
    with pytest.raises(ge.OptionError, match="names must be"):
        opened(names=3)
    with pytest.raises(ge.OptionError, match="output must be"):
        batch("in", output=None)


def test_json_has_all_of_a_runs_notes():
    for seed in range(24):
        picture(f"in/{seed // 12}/{seed % 12}.png", seed)
    batch("in/0")
    result = called("batch", "in/1", "-o", "out", "--bpp", "64", "--method", "wang", "--json")
    assert sum("it is named" in note for note in json.loads(result.stdout)["notes"]) == 12
