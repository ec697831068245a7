"""Reads the lines of a batch's index that releases 0.1 and 0.2 wrote."""

import os
from pathlib import Path
from typing import Any

SCHEMA = 1
UNKNOWN = "unknown"  # in place of the digest of an input's exact images, which such a line lacks


def upgraded(line: dict[str, Any], folder: Path) -> list[dict[str, Any]]:
    """From a checked line with all its members, to the lines that would say the same today."""
    if line["error"] and not os.path.isfile(folder / line["output"]):
        return [line | {"inputs": [source]} for source in line["inputs"]]  # a gap now has one input
    if line["error"]:  # release 0.1 wrote it over the line of a good output, which counts, though as out of date
        inputs = [{key: source[key] for key in ("path", "name", "origin")} for source in line["inputs"]]
        return [{"output": line["output"], "inputs": [source | {"exact": UNKNOWN} for source in inputs]}]
    held = [source for source in line["inputs"] if not source["error"]]
    has_one_image_each = line["images"] == len(held) + len(line["replaced"])
    for source in held:
        source["exact"] = "" if line["psnr"] else UNKNOWN
        source["frames"] = 1 if has_one_image_each else 0
    return [line]
