"""Each example in examples/pytorch/ learns something from a batch."""

import json
import re
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from in_process import without_dask
from PIL import Image
from samples import noise

import gpu_epitome as ge

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.xdist_group("torch")  # so that one worker imports it


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Batches the images, and gives the figures that the example prints."""
    pytest.importorskip("torch").set_num_threads(1)
    monkeypatch.chdir(tmp_path)
    without_dask(monkeypatch)

    def run(example, images, line, **options):
        for name, pixels in images.items():
            (path := Path("in", f"{name}.png")).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels.astype(np.uint8)).save(path)
        ge.batch("in", "out", effort="instant", psnr=36, **options)
        monkeypatch.setattr(sys, "argv", ["", *line.split()])
        runpy.run_path(str(ROOT / "examples" / "pytorch" / f"{example}.py"), run_name="__main__")
        return [float(figure) for figure in re.findall(r": ([\d.]+)", capsys.readouterr().out)]

    return run


def tinted(channel, seed):
    return noise(24, 24, 3, seed=seed) // 2 + 100 * np.eye(3)[channel]


def test_the_classifier_tells_three_tints_apart(run):
    images = {f"class{n % 3}/{n}": tinted(n % 3, n) for n in range(6)}
    assert run("classify", images, "out --epochs=12 --batch=6 --size=16")[-1] == 100


def test_the_segmenter_finds_them_within_an_image(run):
    masks = {n: np.indices((24, 24))[n % 2] // 8 for n in range(2)}
    images = {f"images/{n}": tinted(mask, n) for n, mask in masks.items()} | {f"masks/{n}": masks[n] for n in masks}
    line = "out/images out/masks --classes=3 --epochs=15 --size=28"
    assert run("segment", images, line, kind="masks/*=labels")[-1] > 95


def test_rays_find_their_views_by_path_and_fit_them(run):
    front, back = np.eye(4), np.diag([-1.0, 1, -1, 1])
    front[2, 3], back[2, 3] = 4, -4
    frames = [{"file_path": f"./in/{n}", "transform_matrix": pose.tolist()} for n, pose in enumerate((front, back))]
    Path("transforms.json").write_text(json.dumps({"camera_angle_x": 0.5, "frames": frames}))
    images = {n: np.broadcast_to(200 * np.eye(3)[n], (24, 24, 3)) for n in range(2)}
    first, *_, last = run("rays", images, "out transforms.json --steps=40 --rays=128 --voxels=8")
    assert last > first + 10


def test_neither_pytorch_nor_cupy_is_a_requirement():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lists = project["optional-dependencies"] | {"base": project["dependencies"]}
    heavy = {name for name, lines in lists.items() if any(line.startswith(("torch", "cupy")) for line in lines)}
    assert heavy == {"test", "cuda12", "cuda13"}
