import re
import runpy
import sys
import tomllib
from pathlib import Path

import pytest
from samples import photo

import gpu_epitome as ge

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "pytorch" / "denoise.py"


@pytest.mark.xdist_group("torch")  # so that one worker imports it
def test_the_example_learns_to_remove_noise(tmp_path, monkeypatch, capsys):
    torch = pytest.importorskip("torch")
    torch.set_num_threads(1)
    images = [photo(), photo("astronaut", 60, 80), photo(height=12)]  # the last is too small for a crop
    ge.factor(images, psnr=36, effort="instant", backend="cpu").save(tmp_path / "a.epi")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "a.epi"), "--steps=100", "--batch=16", "--side=16"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    noisy, *_, learned = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert learned > noisy + 3


def test_neither_pytorch_nor_cupy_is_a_requirement():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lists = project["optional-dependencies"] | {"base": project["dependencies"]}
    heavy = {name for name, lines in lists.items() if any(line.startswith(("torch", "cupy")) for line in lines)}
    assert heavy == {"test", "cuda12", "cuda13"}
