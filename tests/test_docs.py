"""Every `sh` and `python` block in the README and docs/ runs, in order, and every link leads somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import noise, photo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """But for those that install."""
    return re.findall(r"(?ms)^```(sh|python)\n(?!python3 -m venv)(.*?)^```", page.read_text())


def lay_out_inputs(folder):
    tiled = np.tile(photo("astronaut", 64, 64, 80, 190)[::2, ::2], (4, 4, 1)) // 2 + noise(128, 128, 3) // 64
    painted = tiled.copy()
    painted[40:44, 40:44] = 255
    files = {"photo": tiled, "painted": painted, "mask": np.indices((128, 128))[1] < 48}
    files |= {"normal": tiled // 8 + np.uint8([120, 120, 220]), "roughness": tiled[..., 0]}
    files |= {f"photos/view{n}": photo(height=80, width=96, left=100 + 4 * n) for n in range(3)}
    (folder / "photos").mkdir()
    for name, pixels in files.items():
        Image.fromarray(pixels).save(folder / f"{name}.png")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name_of)
def test_the_examples_run(page, tmp_path):
    lay_out_inputs(tmp_path)
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    for language, text in blocks(page):
        (tmp_path / "example").write_text(text)
        line = ["bash", "-e"] if language == "sh" else [sys.executable]
        done = subprocess.run(
            [*line, "example"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, text + done.stderr


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
        for title in re.findall(r"(?m)^#+ (.*)", page.read_text())
    }


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_and_tables_are_filled(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)
    assert not re.search(r"<!-- [\w-]+ -->\n<!-- end -->", page.read_text())
