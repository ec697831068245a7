"""Codec tests' own ways into a package: on a device of their choosing, and with its bytes changed."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from gpu_epitome.codecs import epz
from gpu_epitome.codecs.base import codec_named
from gpu_epitome.codecs.pipeline import compress_pictures
from gpu_epitome.errors import InputError
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import CodecOptions


def coded_on(device, images, codec, **options):
    pictures = [Picture(np.atleast_3d(image), str(n), str(n)) for n, image in enumerate(images)]
    return compress_pictures(device, pictures, CodecOptions(codec, **options), lambda *_: None).coded


def frozen(name):
    with (Path(__file__).with_name("frozen") / f"{name}.epz").open("rb") as file:
        return epz.from_file(file, 1 << 20)


def variants(data, count):
    """Cut short, made longer, and with one byte changed: each of the first, then some others."""
    random = np.random.default_rng(0)
    yield from (b"", data[:1], data[: len(data) // 2], data + b"\0", bytes(len(data)), b"\xff" * len(data))
    for at in [*range(min(count // 2, len(data))), *random.integers(0, len(data), count // 2)]:
        yield data[:at] + random.bytes(1) + data[at + 1 :]


def survives(device, codec, shared, stream, shape):
    """Whether it decodes; any failure but an InputError is the test's."""
    with suppress(InputError):
        codec_named(codec).settings(shared, [stream])
        assert codec_named(codec).decode(device, shared, [stream], shape, 1).shape == shape
        return True
    return False
