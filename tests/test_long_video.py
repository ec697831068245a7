"""A video is factored in runs, so limits bound what is held at once."""

import io
import json
import weakref
import zlib

import numpy as np
import pytest
from test_video import film, panning
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.container.chunks import Reader, write_chunks
from gpu_epitome.encoder import video
from gpu_epitome.images import runs
from gpu_epitome.images import video as reading
from gpu_epitome.images.picture import Picture

AREA = 48 * 64
QUICK = {"psnr": 30, "effort": "instant", "max_pixels": 3 * AREA}
FRAMES = [frame // 4 + 20 * n for n, frame in enumerate(panning(8))]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return film(tmp_path_factory.mktemp("long") / "pan.mkv", FRAMES)


@pytest.fixture(scope="module")
def stored(clip):
    ge.factor(clip, **QUICK).save(path := clip.with_suffix(".epi"))
    return path


def lengths(levels, max_pixels=1 << 28):
    frames = (Picture(np.full((4, 4, 3), level, np.uint8)) for level in levels)
    return [len(run) for run in runs.runs_of(frames, max_pixels)]


def test_a_run_ends_when_it_is_full_or_at_a_change_of_scene(monkeypatch):
    monkeypatch.setattr(runs, "RUN_FRAMES", 12)
    assert lengths([9] * 30) == [12, 12, 6]
    assert lengths([9] * 7, max_pixels=3 * 16) == [3, 3, 1]
    assert lengths([9] * 5 + [99] * 14) == [5, 12, 2]
    assert lengths([9, 200] + [9] * 8) == [10]  # a flash
    assert lengths(range(0, 250, 25)) == [10]  # quick motion


def test_every_frame_is_one_index_within_a_limit_that_the_whole_passes(stored):
    loaded, collection = ge.load(stored, max_pixels=AREA), ge.Collection(stored, backend="cpu", max_pixels=AREA)
    assert loaded.settings["runs"] == 3 and len(loaded.settings["atlases"]) == 3
    assert list(collection.names) == [f"pan-{n:04}" for n in range(8)]
    for n, frame in enumerate(FRAMES):
        assert np.array_equal(collection[n], loaded.reconstruct(image=n))
        assert np.square(collection[n] - frame.astype(float)).mean() <= 255**2 / 1000
    assert loaded.to_bytes() == stored.read_bytes()
    with pytest.raises(ge.InputError, match="over the limit"):
        ge.load(stored, max_pixels=AREA - 1)


def test_one_run_is_held_at_a_time(clip, monkeypatch):
    seen, held, factor = [], [], video.factor_pictures

    def counting(device, pictures, *rest):
        seen.extend(weakref.ref(picture.pixels) for picture in pictures)
        held.append(sum(one() is not None for one in seen))
        return factor(device, pictures, *rest)

    monkeypatch.setattr(video, "factor_pictures", counting)
    ge.factor(clip, **QUICK)
    assert held == [3, 3, 2]


def test_runs_whose_notes_differ_only_in_figures_give_one(tmp_path):
    dim = [frame // (5 + n) + 20 for n, frame in enumerate(panning(8))]
    result = ge.factor(film(tmp_path / "dim.mkv", dim), **QUICK)
    assert result.settings["runs"] == 3 and sum("fill only the range" in note for note in result.notes) == 1


def test_each_run_keeps_a_budget(clip):
    result = ge.factor(clip, **QUICK | {"psnr": None, "bpp": 3})
    assert result.settings["runs"] == 3 and 2.5 < 8 * result.memory_bytes / (8 * AREA) <= 3


def test_a_single_frame_has_no_number_and_patterns_are_checked(tmp_path, clip):
    assert ge.factor(film(tmp_path / "a.mkv", FRAMES[:1]), **QUICK).images[0].name == "a"
    assert [one.kind for one in ge.factor(clip, **QUICK, kind="*7=data").images] == ["color"] * 7 + ["data"]
    with pytest.raises(ge.OptionError, match="matches no image"):
        ge.factor(clip, **QUICK, kind="*8=data")


def test_past_a_limit_no_frame_is_decoded(clip, monkeypatch):
    monkeypatch.setattr(reading, "_decoded", None)
    with pytest.raises(ge.InputError, match=r"pan\.mkv: .*over the limit.*streamed"):
        ge.factor(clip, **QUICK, progressive=[20])
    monkeypatch.setattr(video, "MAX_FRAMES", 7)
    with pytest.raises(ge.InputError, match=r"pan\.mkv: its 8 frames .*`batch`"):
        ge.factor(clip, **QUICK)


def edited(path, change):
    reader = Reader(io.BytesIO(path.read_bytes()))
    (tag, text), *rest = reader
    change(description := json.loads(zlib.decompress(text)))
    return write_chunks(reader.header, [(tag, zlib.compress(json.dumps(description).encode())), *rest])


def test_a_small_file_cannot_claim_large_maps_by_calling_itself_a_video(stored):
    def enlarge(description):
        for atlas in description["atlases"]:
            atlas |= {"map_width": 4096, "map_height": 4096}
        for image in description["images"]:
            image |= {"width": 1024, "height": 1024}

    with pytest.raises(ge.InputError, match="far larger than the file"):
        ge.load(edited(stored, enlarge), max_pixels=1 << 20)


def test_frames_cannot_claim_the_same_words_again_and_again(stored):
    def overlap(description):
        first = description["images"][0] | {"width": 1024, "height": 1024, "compact": {"alpha_curve": []}}
        description["images"] = [first | {"name": str(n), "width": 1024 - n} for n in range(700)]

    with pytest.raises(ge.InputError, match="far smaller than the frames need"):
        ge.load(edited(stored, overlap), max_pixels=1 << 20)


def test_info_shows_the_worst_frames(stored):
    lines = CliRunner().invoke(app, ["info", str(stored)], catch_exceptions=False).stdout
    worst = min(ge.load(stored).images, key=lambda image: image.psnr)
    assert lines.count("  image  ") == 5 and f"all\n  image     {worst.name}:" in lines
