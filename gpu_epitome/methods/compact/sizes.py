"""Sizes and units of the search's buffers, as the kernels define them."""

import re

from ...device.source import KERNELS
from ...factoring.compact import CELL, TILE

_DEFINED = dict(re.findall(r"(?m)^#define (\w+) (\d+)", (KERNELS / "methods/compact/sizes.h").read_text("utf-8")))

TILE_CELLS = (TILE // CELL) ** 2
TILE_BLOCKS = int(_DEFINED["TILE_BLOCKS"])
WINDOW_WORK = int(_DEFINED["WINDOW_WORK"])
BEAM_WORDS = int(_DEFINED["BEAM_WORDS"])
SEARCH_FLOATS = int(_DEFINED["SEARCH_FLOATS"])
TABLE_SUMS = int(_DEFINED["TABLE_SUMS"])
TEXEL_UNIT = int(_DEFINED["TEXEL_UNIT"])
TERM_UNIT = int(_DEFINED["TERM_UNIT"])
