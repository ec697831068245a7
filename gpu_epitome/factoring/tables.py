"""What is the same in every residual: its Huffman codes, its scans and its basis (docs/format/version-3.md).

`python bench/codes.py` made the codes. They are part of the format, so they never change.
"""

from functools import cache
from pathlib import Path

import numpy as np

LEAF_SIDES = 16, 8, 4  # by tier
SCANS = 1, 2, 3
CONTEXTS = 68
CODE_BITS = 8  # of the longest codeword
RUN_CLASSES, LEVEL_CLASSES = 10, 21
END_OF_LIST, ESCAPE = RUN_CLASSES * LEVEL_CLASSES, 254
CODES_FILE = Path(__file__).with_name("tables.bin")
_SCAN_POWERS = {1: (1, 1), 2: (3, 1), 3: (1, 3)}
_BASIS_STRIDE, _BASIS_MARGIN = 32, 12  # as in residual.h

Code = dict[int, tuple[int, int]]  # for each symbol, its codeword and that one's length


@cache
def codes() -> list[Code]:
    """One for each context."""
    data, found = iter(CODES_FILE.read_bytes()), []
    for _ in range(CONTEXTS):
        counts, codeword, code = [next(data) for _ in range(CODE_BITS)], 0, {}
        for length, count in enumerate(counts, 1):
            for _ in range(count):
                code[next(data)] = codeword, length
                codeword += 1
            codeword *= 2
        found.append(code)
    return found


def in_stream_order(codeword: int, length: int) -> int:
    """A codeword's highest bit is read first, and a stream's lowest."""
    return int(f"{codeword:0{length}b}"[::-1], 2)


def extra_bits(number_class: int) -> int:
    return max(number_class - 2, 0)


def _least_in_class(number_class: int) -> int:
    return number_class if number_class < 2 else (1 << number_class - 2) + 1


def bits_after(symbol: int) -> int:
    """The plain bits of its token: the run's, the level's and the sign."""
    level_class, run_class = divmod(symbol, RUN_CLASSES)
    return extra_bits(run_class) + extra_bits(level_class) + 1 if symbol < END_OF_LIST else 0


def basis(side: int) -> np.ndarray:
    """int[u][i]."""
    u, i = np.indices((side, side))
    return np.rint(64 * np.where(u, np.sqrt(2), 1) * np.cos(np.pi * u * (2 * i + 1) / (2 * side))).astype(np.int32)


def scan(side: int, number: int) -> np.ndarray:
    """`16 * v + u` of the coefficient at each place."""
    (v, u), (across, down) = np.indices((side, side)).reshape(2, -1), _SCAN_POWERS[number]
    return (16 * v + u)[np.argsort((side + u) ** across * (side + v) ** down, kind="stable")]


def _lookup() -> np.ndarray:
    """For a context and the stream's next 8 bits: the token's length, symbol, gain in energy and codeword's length."""
    table = np.zeros((CONTEXTS, 1 << CODE_BITS, 4), np.uint8)
    for row, code in zip(table, codes()):
        for symbol, (codeword, length) in code.items():
            level, run = divmod(symbol, RUN_CLASSES)
            gain = 4 * min(max(level - run + 4, 0), 15)
            row[in_stream_order(codeword, length) :: 1 << length] = length + bits_after(symbol), symbol, gain, length
    return table


def _tokens() -> np.ndarray:
    table = np.zeros((256, 2), np.int32)
    for symbol in range(END_OF_LIST):
        level, run = divmod(symbol, RUN_CLASSES)
        table[symbol] = (
            _least_in_class(run) | extra_bits(run) << 8 | extra_bits(level) << 16,
            1 + _least_in_class(level),
        )
    return table


def _places(tier: int, number: int) -> np.ndarray:
    v, u = np.divmod(scan(LEAF_SIDES[tier], number), 16)
    after = 1 + np.arange(len(u))
    band = (after >= 3).astype(int) + (after >= 16)
    return np.column_stack([u, v, u + v << tier, 16 * band]).astype(np.uint8)


def _cubics() -> np.ndarray:
    """The weights of four texels in a row, in 128ths, at each of 64 positions between the middle two.

    The integers are the format's (see its shared page). At a page's edge the read is linear. residual.h has the layout.
    """
    t = np.arange(64)
    s = 64 - t
    before, after = -(3 * t * s * s + 4096 >> 13), -(3 * t * t * s + 4096 >> 13)
    far = (t * t * (192 - 2 * t) + 1024 >> 11) - before
    cubic = np.column_stack([before, 128 - before - far - after, far, after])
    linear = np.column_stack([0 * t, 2 * s, 2 * t, 0 * t])
    weights = np.array([cubic, linear], np.int32)
    paired = weights[..., [0, 0, 1, 1, 2, 2, 3, 3, *[0, 1] * 4, *[2, 3] * 4]].astype(np.int16, "C")
    return np.concatenate([weights.repeat(4, axis=2), paired.view(np.int32)], axis=2)


@cache
def kernel_tables() -> np.ndarray:
    """What kernels/include/residual.h calls `tables`."""
    bases = np.zeros((sum(LEAF_SIDES), _BASIS_STRIDE), np.int32)
    for tier, side in enumerate(LEAF_SIDES):
        first = sum(LEAF_SIDES[:tier])
        bases[first : first + side, _BASIS_MARGIN : _BASIS_MARGIN + side] = basis(side)
    scans = [scan(side, number).astype(np.uint8) for side in LEAF_SIDES for number in SCANS]
    places = [_places(tier, number) for tier in range(len(LEAF_SIDES)) for number in SCANS]
    parts = _lookup(), _tokens(), bases, *scans, *places, _cubics()
    return np.frombuffer(b"".join(part.tobytes() for part in parts), np.int32)
