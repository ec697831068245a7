import zlib
from contextlib import suppress

import numpy as np
import pytest
from samples import factor_on, noise, photo

from gpu_epitome.codecs.entropy import Reader, Writer
from gpu_epitome.codecs.epitome import draw, read_layout, read_map, write_layout, write_map
from gpu_epitome.errors import InputError
from gpu_epitome.factoring.decode import Decoder


def written(contents):
    writer, image = Writer(), contents.images[0]
    write_layout(writer, contents.atlases[0])
    write_map(writer, contents.atlases[0], image.start, (image.info.width, image.info.height))
    return writer.finish()


def drawn(device, data, texels, shape):
    reader = Reader(data)
    pages = read_layout(reader, shape[0] * shape[1])
    words = read_map(reader, pages, shape[1::-1])
    return draw(device, pages, np.resize(texels, pages.texels * pages.planes), words, shape)


def speckled():
    pixels = photo("coffee", 150, 203)
    pixels[40:52, 60:80] = noise(12, 20, 3)
    return pixels


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (photo("coffee", 150, 203), {"psnr": 30}),
        (photo("brick", 131, 200)[..., None], {"psnr": 30, "block": 8}),
        (speckled(), {"psnr": 30, "max_error": 40}),
    ],
)
def test_a_map_draws_the_same_pixels_from_fewer_bytes_than_deflate_needs(cpu, pixels, options):
    contents = factor_on(cpu, pixels, effort="fast", **options)
    atlas, data = contents.atlases[0], written(contents)
    expected = Decoder(cpu, atlas).pixels(cpu, contents.images[0], (0, 0, *pixels.shape[1::-1]))
    assert atlas.layout.copies or "max_error" not in options
    assert np.array_equal(drawn(cpu, data, atlas.pages, pixels.shape), expected)
    assert len(data) < len(zlib.compress(atlas.map.tobytes(), 9))


def test_damaged_bytes_give_an_image_or_an_error(cpu):
    pixels, random, decoded = speckled(), np.random.default_rng(0), 0
    contents = factor_on(cpu, pixels, effort="fast", psnr=30, max_error=40)
    data = written(contents)
    for at in [*range(100), *random.integers(0, len(data), 60)]:
        damaged = data[:at] + random.bytes(1) + data[at + 1 :] + random.bytes(9000)
        with suppress(InputError):
            assert drawn(cpu, damaged, contents.atlases[0].pages, pixels.shape).shape == pixels.shape
            decoded += 1
    assert 0 < decoded < 160
