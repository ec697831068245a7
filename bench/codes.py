"""Makes the residual's Huffman codes, gpu_epitome/factoring/tables.bin, from scikit-image's sample pictures.

    python bench/codes.py OUT

The codes are part of format version 3, so this is a record of how they were made, and a start for another version. The
encoder's choices depend on the codes, so it alternates: code the pictures, count the tokens, and fit codes to the
counts.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import gpu_epitome as ge
from gpu_epitome.factoring import tables
from gpu_epitome.factoring.compact import OFFSET_BITS_SHIFT, SCALE_BITS_SHIFT, record_starts
from gpu_epitome.factoring.tables import CODE_BITS, CONTEXTS, END_OF_LIST, ESCAPE, RUN_CLASSES, bits_after, extra_bits
from gpu_epitome.methods.compact import coder_tables

ROUNDS = 3
LONGEST_TOKEN = 24
COLOUR = "astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry", "colorwheel"
GREY = "camera", "brick", "grass", "gravel", "text", "coins", "page"


class Counter:
    """Walks the streams of images without alpha."""

    def __init__(self) -> None:
        self.counts = np.zeros((CONTEXTS, END_OF_LIST + 1))
        self._codes = [
            {(1 << length) + word: symbol for symbol, (word, length) in code.items()} for code in tables.codes()
        ]

    def _take(self, count: int) -> int:
        return sum(next(self._bits) << n for n in range(count))

    def _list(self, count: int, axis: int, is_samples: bool) -> None:
        place, energy, context = 0, 48 if axis else 80, 67 if is_samples else 64 + axis
        while place < count:
            word = 1
            while word not in self._codes[context]:
                word = 2 * word + next(self._bits)
            symbol = self._take(8) if self._codes[context][word] == ESCAPE else self._codes[context][word]
            self.counts[context, symbol] += 1
            if symbol == END_OF_LIST:
                return
            level, run = divmod(symbol, RUN_CLASSES)
            energy += 4 * min(max(level - run + 4, 0), 15) - (energy >> 2)
            context = 16 * (3 if is_samples else (place >= 3) + (place >= 16)) + (energy >> 4)
            place += 1 + (run if run < 2 else (1 << run - 2) + 1 + self._take(run - 2))
            self._take(extra_bits(level) + 1)

    def _part(self, axes: int) -> None:
        has_samples = self._take(1)
        if not has_samples or self._take(1):
            quarters = self._take(4) if self._take(1) else None
            sides = [16] if quarters is None else [s for n in range(4) for s in ([4] * 4 if quarters >> n & 1 else [8])]
            for side in sides:
                for axis in range(axes if self._take(2) else 0):
                    self._list(side * side, axis, False)
        else:
            self._take(1)
        if has_samples:
            self._take(self._take(4))
            for axis in range(axes):
                self._take(2)
                self._list(256, axis, True)

    def add(self, factoring: ge.Factoring) -> None:
        for image in factoring._contents.images:
            words = factoring._contents.atlases[image.atlas].map
            if not image.compact or (residual := image.compact.residual) is None:
                continue
            bits = np.unpackbits(words.view(np.uint8), bitorder="little").tobytes()
            for start in filter(None, record_starts(words, residual, image.info.width, image.info.height).tolist()):
                head = int(words[start])
                streams = (head & 0xFFFF).bit_count()
                self._bits = iter(
                    memoryview(bits)[32 * start + 32 + (streams - 1) * (head >> OFFSET_BITS_SHIFT & 31) :]
                )
                for _ in range(streams):
                    self._take(head >> SCALE_BITS_SHIFT & 7)
                    self._part(int(words[residual]) >> 24)


def lengths_for(weights: np.ndarray) -> np.ndarray:
    """Of the best code with none over CODE_BITS, by package-merge."""
    singles = sorted(((weight, [n]) for n, weight in enumerate(weights.tolist())), key=lambda item: item[0])
    items = singles
    for _ in range(CODE_BITS - 1):
        pairs = [(a[0] + b[0], a[1] + b[1]) for a, b in zip(items[::2], items[1::2])]
        items = sorted(singles + pairs, key=lambda item: item[0])
    return np.bincount([n for _, members in items[: 2 * len(weights) - 2] for n in members])


def code_for(counts: np.ndarray) -> bytes:
    """The likeliest symbols get codewords, as many as pays, and the rest are escaped."""
    may = [n for n in np.argsort(-counts[:END_OF_LIST], kind="stable") if CODE_BITS + bits_after(n) <= LONGEST_TOKEN]
    tried = []
    for kept in range(4, 72):
        symbols = [END_OF_LIST, *may[:kept]]
        weights = np.append(counts[symbols], counts.sum() - counts[symbols].sum())
        lengths = lengths_for(weights)
        tried.append((lengths @ weights + CODE_BITS * weights[-1], sorted(zip(lengths.tolist(), [*symbols, ESCAPE]))))
    lengths, symbols = zip(*min(tried)[1])
    return bytes([*np.bincount(lengths, minlength=CODE_BITS + 1)[1:].tolist(), *symbols])


def prior() -> np.ndarray:
    """What a context's energy says by itself. It decides the contexts that the pictures hardly reach."""
    level, run = np.divmod(np.arange(END_OF_LIST + 1), RUN_CLASSES)
    usual = np.append(np.arange(64) % 16 - 4, [4, 2, 2, 5])[:, None]
    is_top = usual == 11
    chances = 2.0 ** -(abs(level - usual.clip(0)) * np.where(is_top, 0.5, 1.3) + abs(run + usual.clip(None, 0)) * 1.2)
    chances[:, END_OF_LIST] = 0.05
    return 200 * chances / chances.sum(axis=1, keepdims=True)


def use(path: Path, counts: np.ndarray) -> None:
    path.write_bytes(b"".join(map(code_for, counts)))
    tables.CODES_FILE = path
    for cached in (tables.codes, tables.kernel_tables, coder_tables.codewords):
        cached.cache_clear()


def count_tokens() -> np.ndarray:
    counter = Counter()
    pictures = [getattr(data, name)() for name in (*COLOUR, *GREY)]
    halved = [np.asarray(Image.fromarray(picture).reduce(2)) for picture in pictures]  # sharper, and of no JPEG's grid
    for picture, small in zip(pictures, halved):
        for psnr in (32, 38, 44):
            counter.add(ge.factor([picture[3:, 3:], small[::-1], small.swapaxes(0, 1)], psnr=psnr, effort="instant"))
        counter.add(ge.factor(small, psnr=52, effort="instant"))
        for options in ({"exact": True}, {"max_error": 2}, {"max_error": 10}):
            counter.add(ge.factor(small, effort="instant", **options))
        counter.add(ge.factor(small[:96] // 64 * 85, exact=True, effort="instant"))
        counter.add(ge.factor(small[:32] * np.uint16(257), exact=True, effort="instant"))
        views = [small[n : n - 9, 2 * n : 2 * n - 9] for n in range(2)] + [
            np.asarray(Image.fromarray(small).rotate(2, Image.BICUBIC))
        ]
        counter.add(ge.factor(views, psnr=38, effort="fast", compact=True))
    return counter.counts


if __name__ == "__main__":
    use(Path(sys.argv[1]), prior())
    for _ in range(ROUNDS):
        use(Path(sys.argv[1]), prior() + count_tokens())
