"""Which files `--group similar` brings together."""

import base64
import os

import numpy as np
import pytest
from in_process import without_dask
from PIL import Image
from samples import photo

import gpu_epitome as ge
from gpu_epitome.batches import corners, looks, work
from gpu_epitome.batches.grouping import grouped
from gpu_epitome.batches.index import Entry, SourceFile, read_index
from gpu_epitome.images.picture import Picture

SCENES = ["coffee", "astronaut", "chelsea", "camera", "brick"]


def source(name, pixels):
    picture = Picture(np.atleast_3d(np.ascontiguousarray(pixels, np.uint8)))
    return SourceFile("", name, look=looks.look_of([picture]), corners=corners.corners_of(picture))


def names(groups):
    return {output: [source.name for source in sources] for output, sources in groups.items()}


def group(sources, how, earlier=(), size=16, max_pixels=1 << 28):
    return grouped(sources, [Entry(*pair) for pair in dict(earlier).items()], how, size, ".epi", max_pixels)


@pytest.fixture(scope="module")
def views():
    return [
        source(f"{n}-{scene}", photo(scene, 260, 300, 10 * n, 16 * n) * (1 - 0.12 * n))
        for n in range(3)
        for scene in SCENES
    ]


@pytest.mark.parametrize("how", ["looks", "corners"])
def test_the_views_of_each_scene_come_together_and_stay(views, how):
    first = group(views[5:], how)
    assert list(names(first).values()) == [[f"1-{scene}", f"2-{scene}"] for scene in SCENES]
    later = group(views, how, first)
    assert names(later) == {output: [*own, f"0{own[0][1:]}"] for output, own in names(first).items()}
    assert len(group(views, how, max_pixels=2 * 260 * 300)) == len(group(views, how, size=2)) == 10
    apart = {f"similar-{n:04}.epi": [view] for n, view in enumerate(views)}
    assert group(views, how, apart) == apart


def test_corners_tell_what_shows_the_same_from_what_only_looks_it():
    whole = Image.fromarray(photo("astronaut", 400, 400, 0, 50))
    turned = whole.rotate(25, Image.Resampling.BICUBIC).resize((300, 300))
    images = {"whole": whole, "turned": turned, "cup": photo("coffee", 200, 200, 0, 150), "flat": np.zeros((9, 1, 3))}
    images["table"] = photo("coffee", 200, 200, 200, 150)  # of the same colours
    sources = [source(name, np.asarray(image)) for name, image in images.items()]
    sources.append(SourceFile("", "damaged", look=sources[0].look, corners="c!A"))
    found = list(names(group(sources, "corners")).values())
    assert found == [["whole", "turned"], ["cup"], ["flat"], ["table"], ["damaged"]]


def test_among_many_files_each_is_compared_with_few_and_finds_its_like(monkeypatch):
    def look(terms):
        return base64.b64encode(bytes(9) + terms.astype(np.int8).tobytes()).decode()

    random, compared, best = np.random.default_rng(0), [], looks.Likeness.best
    scenes = random.integers(-100, 100, (300, 185))
    sources = [
        SourceFile("", f"{n}-{view}", look=look(terms + random.integers(-3, 4, 185)))
        for view in range(2)
        for n, terms in enumerate(scenes)
    ]
    monkeypatch.setattr(looks, "_LEAF", 16)
    monkeypatch.setattr(
        looks.Likeness, "best", lambda *all: best(*all[:2], lambda near: compared.append(len(near)) or all[2](near))
    )
    assert list(names(group(sources, "looks")).values()) == [[f"{n}-0", f"{n}-1"] for n in range(300)]
    assert max(compared) <= 80


@pytest.mark.parametrize("how", ["looks", "corners"])
def test_a_long_run_of_equal_files_fills_its_groups(views, how):
    sources = [SourceFile("", f"{n:03}", look=views[0].look, corners=views[0].corners) for n in range(320)]
    assert [len(own) for own in group(sources, how).values()] == [16] * 20


def test_a_batch_looks_once_and_again_only_for_corners(tmp_path, monkeypatch):
    without_dask(monkeypatch)
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for n in range(2):
        Image.fromarray(photo("camera", 160, 160, 80, 160 + 4 * n)).save(f"in/{n}.png")
    looked, look_of = [], work.look_of
    monkeypatch.setattr(work, "look_of", lambda pictures: looked.append(1) or look_of(pictures))
    stored = {"group": "similar", "bpp": 64, "compact": False}
    for options, looks_so_far in (
        (stored, 2),
        (stored, 2),
        (stored | {"compact": True}, 4),
        (stored | {"compact": True}, 4),
    ):
        ge.batch("in", "out", **options)
        (entry,) = read_index(tmp_path / "out").values()
        assert (len(looked), entry.images, bool(entry.inputs[0].corners)) == (looks_so_far, 2, options["compact"])
