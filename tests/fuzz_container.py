"""Coverage-guided fuzzing of the file readers and the decoders behind them. docs/architecture.md gives the command."""

import io
import sys
import zlib
from importlib import import_module
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gpu_epitome"]):
    from gpu_epitome import compressed, loading
    from gpu_epitome.container.chunks import Reader, write_chunks
    from gpu_epitome.errors import InputError
    from gpu_epitome.factoring.epi import to_bytes
    from gpu_epitome.options import CODECS

    for codec in CODECS:  # loaded on demand otherwise, and then their branches would not guide the search
        import_module(f"gpu_epitome.codecs.{codec}")

from random_maps import random_compact, random_contents, random_normals, random_shared

SEEDS = [to_bytes(random_contents(seed, *kind)) for seed in range(4) for kind in ((3, 1, 8), (4, 4, 16))]
SEEDS += [to_bytes(random_compact(seed, *kind)) for seed in range(4) for kind in ((3, 1, 8), (4, 4, 16))]
SEEDS += [to_bytes(random_shared(seed, *kind)) for seed in range(4) for kind in ((3, 1, 8), (4, 4, 16))]
SEEDS += [to_bytes(random_normals(seed)) for seed in range(2)]
# Nothing writes version 2, so its seeds are among these.
SEEDS += [path.read_bytes() for path in sorted(Path(__file__).with_name("frozen").glob("*.ep?"))]
DEFLATED = (b"DESC", b"MAPS", b"CELL", b"DIFF")


def edited(fuzz):
    """A good file with edits inside its chunks; checksums and deflate would otherwise stop nearly every input."""
    seed = fuzz.PickValueInList(SEEDS)
    if fuzz.ConsumeIntInRange(0, 9) == 9:
        return seed[: fuzz.ConsumeIntInRange(0, 40)] + fuzz.ConsumeBytes(fuzz.remaining_bytes())
    reader, chunks, text = Reader(io.BytesIO(seed)), [], b""
    for tag, data in reader:
        data = zlib.decompressobj(zdict=text).decompress(data) if tag in DEFLATED else data
        text = data if tag == b"DESC" else text
        chunks.append((tag, bytearray(data)))
    while fuzz.remaining_bytes():
        data = fuzz.PickValueInList([chunks[0]] * len(chunks) + chunks)[1]
        at = fuzz.ConsumeIntInRange(0, len(data))
        data[at : at + fuzz.ConsumeIntInRange(0, 4)] = fuzz.ConsumeBytes(fuzz.ConsumeIntInRange(0, 4))
    deflated = [(tag, zlib.compress(data, 0) if tag in DEFLATED else bytes(data)) for tag, data in chunks]
    return write_chunks(reader.header, deflated)


def try_one(data):
    try:
        stored = loading.load(edited(atheris.FuzzedDataProvider(data)), backend="cpu", threads=1, max_pixels=1 << 16)
        if isinstance(stored, compressed.Compressed):  # its streams are parsed when they are decoded
            stored.settings, stored.reconstruct(image=0)
            return
    except InputError:
        return
    for index, image in enumerate(stored._contents.images):
        stored.reconstruct(image=index, level=0)
        stored.sample([[0, 0], [1e9, 3.3]], image=index, lod=[1.5, 9] if image.mips is not None else 0)
        stored.transforms(image=index)


if __name__ == "__main__":
    atheris.Setup(sys.argv, try_one)
    atheris.Fuzz()
