"""Coverage-guided fuzzing of the `.epi` reader and the decoder behind it. docs/architecture.md gives the command."""

import sys
import zlib

import atheris

with atheris.instrument_imports(include=["gpu_epitome"]):
    from gpu_epitome import api
    from gpu_epitome.container.chunks import Header, write_chunks
    from gpu_epitome.errors import InputError
    from gpu_epitome.factoring.epi import to_bytes

import spec_decoder
from random_maps import random_contents

SEEDS = [to_bytes(random_contents(seed, *kind)) for seed in range(4) for kind in ((3, 1, 8), (4, 4, 16))]
DEFLATED = (b"DESC", b"MAPS")


def edited(fuzz):
    """A good file with edits inside its chunks; checksums and deflate would otherwise stop nearly every input."""
    seed = fuzz.PickValueInList(SEEDS)
    if fuzz.ConsumeIntInRange(0, 9) == 9:
        return seed[: fuzz.ConsumeIntInRange(0, 40)] + fuzz.ConsumeBytes(fuzz.remaining_bytes())
    chunks = [
        (tag, bytearray(zlib.decompress(data) if tag in DEFLATED else data)) for tag, data in spec_decoder.chunks(seed)
    ][:-1]
    while fuzz.remaining_bytes():
        data = chunks[fuzz.PickValueInList([0, 0, 0, 1, -1])][1]
        at = fuzz.ConsumeIntInRange(0, len(data))
        data[at : at + fuzz.ConsumeIntInRange(0, 4)] = fuzz.ConsumeBytes(fuzz.ConsumeIntInRange(0, 4))
    return write_chunks(
        Header(1), [(tag, zlib.compress(data, 0) if tag in DEFLATED else bytes(data)) for tag, data in chunks]
    )


def try_one(data):
    try:
        factoring = api.load(edited(atheris.FuzzedDataProvider(data)), backend="cpu", threads=1, max_pixels=1 << 16)
    except InputError:
        return
    factoring.reconstruct(image=0)
    factoring.sample([[0, 0], [1e9, 3.3]], image=0)
    factoring.transforms(image=0)


if __name__ == "__main__":
    atheris.Setup(sys.argv, try_one)
    atheris.Fuzz()
