"""Measures gpu-epitome on any folder of images, and writes the tables in docs/.

python bench FOLDER [PART...] [--drawn FOLDER] [--out bench/results] [--update-docs]
"""

import argparse
import re
from importlib import import_module
from pathlib import Path

from common import Job

HERE = Path(__file__).parent
MODULES = [import_module(path.stem) for path in sorted(HERE.glob("[a-z]*.py"))]
PARTS = {name: part for module in MODULES for name, part in getattr(module, "PARTS", {}).items()}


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
    parser.add_argument("folder", type=Path, help="photographs")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--drawn", type=Path, help="images for the lossless table; the photographs by default")
    parser.add_argument("--out", type=Path, default=HERE / "results")
    parser.add_argument("--update-docs", action="store_true", help="also replace the tables in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    job = Job(arguments.folder, arguments.drawn or arguments.folder, arguments.out)
    for name in arguments.parts or PARTS:
        table = PARTS[name](job)
        print(f"\n## {name}\n\n{table}", flush=True)
        (arguments.out / f"{name}.md").write_text(table + "\n")
        if arguments.update_docs:
            update_docs(name, table)


main()
