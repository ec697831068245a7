"""Measures gpu-epitome on any folder of images, and writes the tables of docs/benchmarks.md.

python bench FOLDER [PART...] [--drawn FOLDER] [--out bench/results] [--update-docs]
"""

import argparse
import re
from pathlib import Path

import ablations
import curves
import speed
from common import Job, load

PARTS = {
    "saving": curves.saving,
    "exact": curves.exact,
    "speed": speed.against_peers,
    "kernels": speed.kernels,
    "map": ablations.map_ideas,
    "wang": ablations.wang,
}
DOCS = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python bench", description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="photographs")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--drawn", type=Path, help="images for the lossless table; the photographs by default")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--update-docs", action="store_true", help="also replace the tables in docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    job = Job(load(arguments.folder, "RGB"), load(arguments.drawn or arguments.folder), arguments.out)
    for name in arguments.parts or PARTS:
        table = PARTS[name](job)
        print(f"\n## {name}\n\n{table}", flush=True)
        (arguments.out / f"{name}.md").write_text(table + "\n")
        if arguments.update_docs:
            before, after = re.split(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", DOCS.read_text(), maxsplit=1)
            DOCS.write_text(f"{before}{table}\n{after}")


main()
