"""Valid residuals with arbitrary tokens, written from docs/format/version-3.md. Bits are text, in reading order."""

import random as quick

import numpy as np
from spec_compact import CODES

_CODEWORDS = [{symbol: codeword for codeword, symbol in code.items()} for code in CODES]


def _number(value, bits):
    return f"{value:032b}"[::-1][:bits]


class _Writer:
    """Unless `wild`, levels and steps are such that few pixels are clamped."""

    def __init__(self, seed, depth, wild):
        self.random, self.depth, self.wild = quick.Random(seed), depth, wild

    def chance(self, of):
        return self.random.random() < of

    def noise(self, bits):
        return _number(self.random.getrandbits(32), bits)

    def symbol(self, context, symbol):
        codewords = _CODEWORDS[context]
        if symbol in codewords and symbol != 254 and (254 not in codewords or self.chance(0.95)):
            return codewords[symbol]
        return codewords[254] + _number(symbol, 8)

    def tokens(self, count, axis, in_samples, most_class):
        """A few, or one for nearly every place. They end with any symbol that stops, or by their places."""
        place, energy, context, bits = 0, 48 if axis else 80, 67 if in_samples else 64 + axis, ""
        is_dense, left = self.chance(0.1 if count < 256 else 0.02), self.random.randrange(9)
        most_run = 1 if is_dense else self.random.choice([1, 4, count.bit_length()])
        below = (
            (3, 5) if is_dense else (0, self.random.choice([1, most_class]))
        )  # even levels reach the highest energies
        while place < count:
            if not left and not is_dense:
                own = [symbol for symbol in _CODEWORDS[context] if symbol >= 210 and symbol != 254]
                return bits + self.symbol(
                    context, own[0] if own and self.chance(0.9) else self.random.randint(210, 255)
                )
            run_class = self.random.randint(0, most_run)
            level_class = max(most_class - self.random.randint(*below), 0)
            extra = self.random.getrandbits(max(run_class - 2, 0))
            bits += self.symbol(context, 10 * level_class + run_class) + _number(extra, max(run_class - 2, 0))
            bits += self.noise(max(level_class - 2, 0) + 1)
            energy += 4 * min(max(level_class - run_class + 4, 0), 15) - (energy >> 2)
            context = 16 * (3 if in_samples else (place >= 3) + (place >= 16)) + (energy >> 4)
            place += 1 + (run_class if run_class < 2 else 2 ** (run_class - 2) + 1 + extra)
            left -= 1
        return bits

    def most_class(self, bits):
        """For levels of about so many bits."""
        return self.random.randrange(21) if self.wild else min(max(bits + 1, 0), 20)

    def transform(self, axes, scale):
        bits, sides = "0", [16]
        if self.chance(0.6):
            bits = "1" + self.noise(4)
            sides = [side for again in bits[1:] for side in ([4] * 4 if again == "1" else [8])]
        for side in sides:
            scan, most_class = self.random.randrange(4), self.most_class(self.depth - 2 - scale // 4 + side // 8)
            bits += _number(scan, 2) + "".join(self.tokens(side**2, n, False, most_class) for n in range(axes) if scan)
        return bits

    def samples(self, axes):
        n = self.random.randrange(16 if self.wild else self.depth - 4)
        most_class = self.most_class(self.depth - 5 - n)
        return (
            _number(n, 4)
            + self.noise(n)
            + "".join(self.noise(2) + self.tokens(256, a, True, most_class) for a in range(axes))
        )

    def part(self, axes, scale):
        if self.chance(0.6):
            return "0" + self.transform(axes, scale)
        return (
            "1" + ("1" + self.transform(axes, scale) if self.chance(0.4) else "0" + self.noise(1)) + self.samples(axes)
        )

    def record(self, parts, columns, rows):
        """Of a tile that has so many blocks in the image. Few of the others have a stream."""
        share = self.random.choice([0.6, 1])
        has = [self.chance(share if n % 4 < columns and n // 4 < rows else 0.1) for n in range(16)]
        scale_bits = self.random.randrange(8 if self.wild else 5)
        least = self.random.choice([0, 30, 70, 127]) if self.wild else self.random.randrange(4 * self.depth - 16)
        added, streams = [self.random.getrandbits(scale_bits) for _ in range(sum(has))], []
        for more in added:
            streams.append(_number(more, scale_bits) + "".join(self.part(axes, least + more) for axes in parts))
        offsets = np.cumsum([len(stream) for stream in streams[:-1]], dtype=int).tolist()
        offset_bits = 31 if self.chance(0.2) else max(offsets, default=0).bit_length()
        head = "".join(str(int(bit)) for bit in has) + _number(least, 7) + _number(scale_bits, 3)
        bits = head + _number(offset_bits, 6) + "".join(_number(at, offset_bits) for at in offsets) + "".join(streams)
        return np.frombuffer(int(bits[::-1], 2).to_bytes(4 * -(-len(bits) // 32), "little"), "<u4")


def random_residual(random, width, height, stored, depth, wild):
    """Its words. The first tile always has a record."""
    writer, colours = _Writer(int(random.integers(1 << 32)), depth, wild), 3 if stored > 2 else 1
    head = random.integers(256, size=(3, 4), dtype=np.uint8)
    head[0, 3] = random.choice([0, 1, 2, 2, 3, 3, 3, 200])
    head[1, 3] //= 1 if wild else 4
    parts = [1] * (stored > colours) + [min(max(int(head[0, 3]), 1), colours)]
    records = [
        writer.record(parts, -((left - width) // 16), -((top - height) // 16))
        if not left + top or writer.chance(0.8)
        else np.zeros(0, np.uint32)
        for top in range(0, height, 64)
        for left in range(0, width, 64)
    ]
    sizes = np.array([len(record) for record in records])
    index = (3 + len(records) + sizes.cumsum() - sizes) * (sizes > 0)
    return np.concatenate([head.view("<u4").ravel(), index.astype(np.uint32), *records])
