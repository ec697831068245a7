"""What a second run keeps, when inputs and outputs have come and gone."""

import json
import os
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import pytest
from in_process import batch, picture, restored, without_dask
from PIL import Image
from samples import command, noise

import gpu_epitome as ge
from gpu_epitome.batches import work
from gpu_epitome.batches.index import Entry, SourceFile
from gpu_epitome.batches.recipe import Recipe
from gpu_epitome.factoring import epi
from gpu_epitome.options import Options

OUT = Path("out")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_dask(monkeypatch)


def held():
    shutil.rmtree("back", ignore_errors=True)
    return restored(OUT, Path("back"))


def outputs():
    return sorted(str(path.relative_to(OUT)) for path in OUT.rglob("*.epi") if "replaced" not in path.parts)


def three():
    return {name: picture(f"in/{name}.png", seed) for seed, name in enumerate("abc")}


def test_a_group_keeps_a_deleted_input_until_it_is_pruned():
    images = three()
    batch("in", group="folder")
    os.unlink("in/b.png")
    result = batch("in", group="folder")
    assert (result.written, held()) == (0, images)
    assert "b.png, now gone; --prune" in result.notes[0]
    images["a"] = picture("in/a.png", 9)
    batch("in", group="folder")
    assert (outputs(), held()) == (["folder-0000.epi", "kept-0000.epi"], images)
    assert json.loads(command("info", "out", "--json").stdout)["images"] == 3
    assert command("reconstruct", "out", "--image", "b", "-o", "b.png").returncode == 0
    assert Image.open("b.png").tobytes() == images.pop("b")
    batch("in", group="folder", prune=True)
    assert (outputs(), held()) == (["folder-0000.epi"], images)


def test_pruning_takes_the_image_out_of_its_group_and_spares_what_is_only_not_listed():
    images = three() | {"x": picture("other/x.png", 7)}
    batch("in", group="folder")
    batch("other")
    os.unlink("in/b.png")
    with pytest.raises(ge.InputError, match="nothing is pruned"):
        batch("unmounted", prune=True)
    batch("in", group="folder", prune=True)
    assert [image.name for image in ge.load("out/folder-0000.epi").images] == ["a", "c"]
    assert held() == {name: images[name] for name in "acx"}


def test_an_input_that_vanishes_while_its_group_is_redone_is_kept(monkeypatch):
    images, read = three(), work._read
    batch("in", group="folder")
    monkeypatch.setattr(work, "_read", lambda *given: (Path("in/c.png").unlink(missing_ok=True), read(*given))[1])
    assert "c.png: No such file" in batch("in", group="folder", bpp=65).failures[0]
    assert held() == images


def test_replaced_frames_do_not_come_back():
    def animation(*seeds):
        first, *rest = frames = [Image.fromarray(noise(4, 4, 3, seed=seed)) for seed in seeds]
        first.save("in/m.tif", save_all=True, append_images=rest)
        return {f"m-{n:04}": frame.tobytes() for n, frame in enumerate(frames)}

    images = three()
    animation(10, 11, 12)
    batch("in", group="folder")
    os.unlink("in/a.png")
    images |= animation(13, 14)
    batch("in", group="folder")
    assert held() == images


@pytest.mark.parametrize("group", ["image", "folder"])
@pytest.mark.parametrize("through_a_link", [False, True])
def test_the_same_name_from_another_card_goes_beside_the_first(group, through_a_link):
    images = {"IMG": picture("day1/IMG.png", 1), "IMG~2": picture("day2/IMG.png", 2)}
    for day in ("day1", "day2"):
        Path("latest").unlink(missing_ok=True)
        Path("latest").symlink_to(day)
        result = batch("latest" if through_a_link else day, group=group)
        shutil.rmtree(day)
    assert held() == images
    assert any("it is named IMG~2" in note for note in result.notes)


def test_a_moved_folder_is_the_same_source_and_a_changed_copy_is_not():
    images = three()
    batch("in")
    os.rename("in", "moved")
    assert batch("moved").written == 0
    images["a"] = picture("moved/a.png", 8)
    batch("moved")
    shutil.copytree("moved", "copy")
    assert batch("copy").written == 0
    images["b~2"] = picture("copy/b.png", 9)
    batch("copy")
    assert held() == images


@pytest.mark.parametrize("mishap", [os.unlink, lambda path: Path(path).write_bytes(b"junk")])
def test_a_listed_input_that_fails_is_reported_and_keeps_its_image(mishap):
    images, listed = three(), ["in/a.png", "in/b.png", "in/c.png"]
    batch(*listed)
    mishap("in/b.png")
    (failure,) = batch(*listed).failures
    assert "b.png" in failure
    assert held() == images


def test_an_output_that_an_error_line_of_the_release_hid_comes_back():
    images = three()
    batch("in")
    hiding = Entry("b.epi", [SourceFile(os.path.abspath("in/b.png"), "b", error="gone")], error="gone")
    with open("out/index.jsonl", "a") as index:
        print(json.dumps({"schema": 1, **asdict(hiding)}), file=index)
    assert held() == images
    assert (batch("in").written, held()) == (1, images)


def test_other_lines_of_a_list_move_no_output():
    picture("in/sub/a.png", 1), picture("in/b.png", 2), picture("in/sub/c.png", 3), picture("far/d.png", 4)
    batch("in/sub/a.png", "in/b.png", "typo/x.png")
    assert outputs() == ["b.epi", "sub/a.epi"]
    assert batch("in/sub/a.png", "in/sub/c.png").written == 1
    assert batch("in/sub/a.png", "far/d.png").written == 1
    assert outputs() == ["b.epi", "far/d.epi", "sub/a.epi", "sub/c.epi"]


def test_an_output_whose_bytes_have_changed_is_redone():
    images = three()
    batch("in")
    data = bytearray(Path("out/b.epi").read_bytes())
    data[len(data) // 2] ^= 1
    Path("out/b.epi").write_bytes(data)
    assert (batch("in").written, held()) == (1, images)


def test_a_file_that_the_index_does_not_know_is_left_alone():
    three()
    batch("in")
    os.unlink("out/index.jsonl")
    picture("in/a.png", 9)
    before = Path("out/a.epi").read_bytes()
    for _ in range(2):
        result = batch("in")
        assert (result.written + result.kept, Path("out/a.epi").read_bytes()) == (2, before)
        assert "a.epi: the index does not know this file" in result.failures[0]


def test_a_failed_rename_leaves_the_old_output_and_its_line(monkeypatch):
    images, rename = three(), os.replace
    batch("in")
    picture("in/a.png", 9)

    def failing(source, target):
        if str(target).endswith("/a.epi"):
            raise PermissionError(13, "Permission denied")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert "a.epi: cannot write it" in batch("in").failures[0]
    assert (held(), sorted(os.listdir(OUT))) == (images, ["a.epi", "b.epi", "c.epi", "index.jsonl", "replaced"])
    assert batch("in").written == 1


@pytest.mark.parametrize("stored", ["out", "all.epi"])
def test_an_image_gives_way_to_a_folder_of_its_name(stored):
    images = {"y~2.png": picture("in/y.bmp", 1), "y.png/z.png": picture("in/y.png/z.png", 2)}
    batch("in") if stored == "out" else ge.factor("in", exact=True).save(stored)
    done = command("reconstruct", stored, "-o", "back", "--json")
    assert {name: Image.open(f"back/{name}").tobytes() for name in images} == images
    assert "it is the image y" in json.loads(done.stdout)["notes"][0]


def test_skipped_files_are_counted_by_extension():
    three()
    for name in ("x.CR3", "y.cr3", "notes.txt", ".DS_Store", "._a.png", ".secret.png"):
        Path("in", name).write_text("not a picture")
    Path("in/elsewhere").symlink_to("..")
    counts = "skipped 2 .cr3 files, 1 .txt file, 1 circular link, 1 hidden .png file"
    for _ in range(2):  # the second run finds its own outputs there
        assert batch("in", output="in/out").notes[0] == f"in: {counts}"
    assert ge.factor("in", exact=True).notes[0].endswith(counts)


def test_an_empty_folder_among_others_is_one_failure():
    three(), os.mkdir("empty")
    result = batch("empty", "in")
    assert (result.written, result.failures) == (3, ("empty: the folder holds no images",))


def test_the_digest_follows_the_settings_in_effect_and_the_format(monkeypatch):
    @dataclass(frozen=True)
    class Later(Options):
        dither: bool = False

    @dataclass(frozen=True)
    class WithAnotherDefault(Options):
        wrap: str = "repeat"

    def digest(options):
        return Recipe(OUT, options).digest()

    usual = digest(Options(psnr=30))
    assert usual == digest(Later(psnr=30)) == digest(Options(psnr=30.0, wrap="clamp"))
    assert usual not in (digest(Later(psnr=30, dither=True)), digest(WithAnotherDefault(psnr=30)))
    monkeypatch.setattr(epi, "NEWEST_VERSION", epi.NEWEST_VERSION + 1)
    assert digest(Options(psnr=30)) != usual
