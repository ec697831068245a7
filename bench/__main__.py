"""Measures gpu-epitome on any folder of images, and writes the tables in docs/.

python bench FOLDER [PART...] [--drawn FOLDER] [--out bench/results] [--update-docs]
python bench gpu [--update-docs]
"""

import argparse
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from common import Job, Unmeasured

HERE = Path(__file__).parent
# From scikit-image's samples: NASA's astronaut, in the public domain; Rachel Michetti's coffee and Stefan van der
# Walt's cat, both CC0.
OWN_PICTURES = HERE / "pictures"


def find_parts(wanted: list[str]) -> dict[str, Callable[[Job], str]]:
    """Most modules import a peer, which a box that is only to be timed may not have."""
    names = ["gpu"] if wanted == ["gpu"] else sorted(path.stem for path in HERE.glob("[a-z]*.py"))
    return {name: part for module in map(import_module, names) for name, part in getattr(module, "PARTS", {}).items()}


def update_docs(name: str, table: str) -> None:
    """A part's table stands between `<!-- name -->` and `<!-- end -->`, in one page."""
    for page in (HERE.parent / "docs").rglob("*.md"):
        before, *after = re.split(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", page.read_text(), maxsplit=1)
        if after:
            page.write_text(f"{before}{table}\n{after[0]}")
            return
    raise SystemExit(f"no page in docs/ has a place for {name}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python bench", description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="photographs; or `gpu`, for that part on bench/pictures")
    parser.add_argument("parts", nargs="*", metavar="PART", help="as named in docs/; all by default")
    parser.add_argument("--backend", choices=("cuda", "opencl"), default="cuda", help="for the part gpu")
    parser.add_argument("--drawn", type=Path, help="images for the lossless table; the photographs by default")
    parser.add_argument("--out", type=Path, default=HERE / "results")
    parser.add_argument("--update-docs", action="store_true", help="also replace the tables in docs/")
    arguments = parser.parse_args()
    if str(arguments.folder) == "gpu" and not arguments.parts:
        arguments.folder, arguments.parts = OWN_PICTURES, ["gpu"]
    if not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is not a folder")
    parts = find_parts(arguments.parts)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; there are {', '.join(parts)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    job = Job(arguments.folder, arguments.drawn or arguments.folder, arguments.out, arguments.backend)
    for name in arguments.parts or parts:
        try:
            table = parts[name](job)
        except Unmeasured as reason:
            print(f"\n## {name}\n\n{reason}", flush=True)
            continue
        print(f"\n## {name}\n\n{table}", flush=True)
        (arguments.out / f"{name}.md").write_text(table + "\n")
        if arguments.update_docs:
            update_docs(name, table)


main()
