"""Every kernel on tiny inputs, for tools that make them a thousand times slower."""

import io
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.device.opencl import OpenClDevice
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.errors import OptionError
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.images.picture import Picture
from gpu_epitome.methods.auto import tuning
from gpu_epitome.methods.auto.tuning import Round
from gpu_epitome.options import Options
from gpu_epitome.resident.pack import Packer
from gpu_epitome.resident.reads import Resident
from gpu_epitome.resident.resizing import Resizing
from gpu_epitome.search.exhaustive import best_matches


def run(backend):
    # Four lanes read memory one lane at a time, where a sanitizer can see it.
    device = OpenClDevice(lanes=1) if backend == "opencl" else CpuDevice(lanes=4)
    y, x = np.indices((21, 26))
    pixels = (np.dstack([x % 7 * 30, y % 7 * 30, (x + y) % 7 * 20]) + 20).astype(np.uint8)
    brief = Round(32, 1)
    tuning.PRESETS["fast"] = replace(tuning.PRESETS["fast"], growing=brief, settling=brief, rounds=0)
    wang = {"method": "wang", "block": 4, "tolerance": 20, "params": {"matches": 4, "levels": 1}}
    for options, side in (({"psnr": 20, "block": 16}, 26), ({"exact": True}, 26), (wang, 9)):
        picture = Picture(pixels[:side, :side].copy())
        direct = Options(effort="fast", compact=False, **options)
        (contents,) = factor_pictures(device, [picture], [None], direct, lambda *_: None)
        Decoder(device, contents.atlases[0]).samples(device, contents.images[0], np.array([[-1, 3.2], [99, 99]]))
    for options in ({"psnr": 34, "effort": "instant"}, {"exact": True, "method": "residual"}):
        (contents,) = factor_pictures(
            device, [Picture(pixels[:17, :19].copy())], [None], Options(**options), lambda *_: None
        )
        assert contents.images[0].compact
    for dtype, prune in ((np.uint8, False), (np.uint8, True), (np.uint16, False)):
        best_matches(device, pixels[:9, :9].astype(dtype), pixels[:11, :13].astype(dtype), 4, 2, prune)
    print("ran on", device.name, file=sys.stderr)


def decode_wild_maps():
    from random_maps import random_contents

    device = CpuDevice(lanes=4)
    for seed in range(150):
        contents = random_contents(seed, *((3, 1, 8), (4, 4, 16))[seed % 2], wild=seed % 3 > 0)
        atlas, image = contents.atlases[0], contents.images[0]
        if seed % 4 == 0:  # even headers that a reader would refuse
            atlas = replace(atlas, map=np.random.default_rng(seed).integers(0, 1 << 32, len(atlas.map), np.uint32))
        Decoder(device, atlas).pixels(device, image, (0, 0, image.info.width, image.info.height))


def read_wild_collections():
    """Nothing checks the maps in a cached pack, or positions that come from a device."""
    from random_maps import random_compact

    for lanes in (1, 4):
        device = CpuDevice(lanes=lanes)
        for seed in range(24):
            (packer := Packer(file := io.BytesIO())).add(random_compact(seed, wild=True))
            random, data = np.random.default_rng(seed), np.frombuffer(file.getvalue(), np.uint8).copy()
            damaged = random.random(len(data)) < (0, 0.03, 1)[seed % 3]
            data[damaged] = random.integers(256, size=damaged.sum())
            resident, xy = Resident(device, packer.pack([data])), random.integers(-9, 80, (300, 2))
            with suppress(OptionError):  # which comes only after the kernel has run
                resident.points(device, [0] * 300, xy, filters=False)
            with suppress(OptionError):
                resident.crops(device, [0] * 3, xy[:3], (45, 35))
            with suppress(OptionError):
                boxes = Resizing(extent=xy[3:6] * 9, flip=True, pad=0 if seed % 2 else None)
                resident.crops(device, [0] * 3, xy[:3], (21, 35), resizing=boxes)
