"""Stores a sample of all that users can store with this release, in a new folder of tests/frozen/.

Run it once for each release that changes a format: `python tests/freeze.py 0.3`. It never replaces a folder. The
samples of 0.1 and 0.2 lie loose in tests/frozen/.
"""

import hashlib
import io
import json
import pickle
import shutil
import sys
import tarfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from model_files import Model, encoded
from samples import in_mode, photo, sprite

import gpu_epitome as ge

FROZEN = Path(__file__).with_name("frozen")
CHECKSUMS = FROZEN / "checksums.json"
PICKLED = "views.epi", "cutout.epi", "direct.epi"
INPUTS = ["inputs", "inputs/pan.mkv"]  # a video has to be named
BATCH = {"effort": "fast", "psnr": 36, "max_pixels": 3 * 40 * 48}


def checksum(stored):
    """Of every image at every level, with its mip levels or at a larger scale where it has those."""
    digest, views = hashlib.sha256(), [{"level": level} for level in range(stored.levels)]
    if stored.settings.get("mipmaps"):
        views += [{"mip": mip} for mip in range(1, 5)]
    if stored.settings.get("codec") == "fractal":
        views.append({"scale": 1.5})
    for image in stored.images:
        for view in views:
            pixels = stored.reconstruct(image=image.name, **view)
            digest.update(f"{image.name} {pixels.shape}".encode() + pixels.astype(f"<u{pixels.itemsize}").tobytes())
    return digest.hexdigest()


def checksum_of_collection(collection):
    digest = hashlib.sha256(repr((collection.names, collection.labels.tolist(), collection.classes)).encode())
    for pixels in collection:
        digest.update(pixels.astype(f"<u{pixels.itemsize}").tobytes())
    return digest.hexdigest()


def _mask():
    return (np.indices((40, 48)).sum(0) // 16 * 30).astype(np.uint8)


def _model():
    model = Model()
    model.rectangle(model.painted(model.slot(photo(height=40, width=48))))
    return model


def _film(path):
    from test_video import film

    return film(path, [photo("astronaut", 40, 48, 90, 170 + 2 * n) for n in range(7)])


def _factorings(scratch):
    colour, cutout = photo(height=61, width=75), sprite(48)
    views = [photo("astronaut", 64, 80, 90 + n, 170 + 3 * n) // 8 * (8 - n) for n in range(3)]
    mirrored = np.hstack([photo("astronaut", 96, 96, 60, 170), photo("astronaut", 96, 96, 60, 170)[:, ::-1]])[:, 3:]
    down, across = np.gradient(photo("gravel", 64, 64) / 50)
    normals = np.dstack([across, down, np.ones_like(down)])
    normals = np.rint((normals / np.linalg.norm(normals, axis=2, keepdims=True) + 1) * 127.5).astype(np.uint8)
    layers = {"color": photo(height=64, width=64), "normal": {"file": normals, "kind": "normal-gl"}}
    return {
        "default.epi": ge.factor(photo(), mipmaps=True, wrap="repeat"),
        "instant.epi": ge.factor([colour, colour, colour[..., 1]], effort="instant"),
        "guarded.epi": ge.factor(colour, protect=np.indices((61, 75))[0] < 6),
        "cutout.epi": ge.factor(cutout, mipmaps=True, alpha_cutoff=0.5),
        "deep.epi": ge.factor(in_mode(cutout, 4, 16), mipmaps=True),
        "exact.epi": ge.factor(colour, exact=True),
        "labels.epi": ge.factor(_mask(), kind="labels"),
        "progressive.epi": ge.factor(colour, progressive=[30, 35]),
        "material.epi": ge.factor(layer=layers, psnr=36, mipmaps=True),
        "views.epi": ge.factor(views, mipmaps=True),
        "added.epi": ge.factor(views[1], epitome=ge.factor(views[0])),
        "repeats.epi": ge.factor(mirrored, psnr=38),
        "runs.epi": ge.factor(_film(scratch / "pan.mkv"), psnr=36, max_pixels=BATCH["max_pixels"]),
        "direct.epi": ge.factor(colour, compact=False, psnr=30, mipmaps=True),
        "bc7.epi": ge.factor(photo(), texture="bc7", psnr=30, mipmaps=True),
        "compact-bc7.epi": ge.factor(photo(), texture="bc7", compact=True),
    }


def _export(factoring, folder):
    """The shaders and the runtime are not stored data, so they are left out."""
    for path in factoring.export(folder):
        if path.suffix not in (".json", ".png", ".ktx2", ".bin"):
            path.unlink()


def _lay_out_inputs(folder):
    """Classes, a mask, a tar with a label, a long video, a model, and a file that fails."""
    files = {"ant/0.png": encoded(photo(height=40, width=48)), "bee/1.png": encoded(sprite(40))}
    files |= {"masks/0.png": encoded(_mask()), "bee/broken.png": encoded(_mask())[:60]}
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    with tarfile.open(folder / "shard.tar", "w") as archive:
        for name, data in {"7.png": encoded(photo("chelsea", 40, 48)), "7.cls": b"3"}.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    _film(folder / "pan.mkv")
    _model().save(folder / "wall.glb")


def freeze(release):
    folder, checksums = FROZEN / release, {}
    (folder / "scratch").mkdir(parents=True)
    with chdir(folder):
        for name, factoring in _factorings(Path("scratch")).items():
            factoring.save(name)
            checksums[name] = checksum(factoring)
            if factoring.levels == 1:  # an export has one level
                _export(factoring, f"{name}-export")
        ge.factor_model(_model().save(Path("scratch/wall.glb"))).save("model.glb")
        checksums["model.glb"] = checksum(ge.load("model.glb"))
        shutil.rmtree("scratch")

        _lay_out_inputs(Path("inputs"))
        result = ge.batch(INPUTS, "batch", **BATCH)
        with mock.patch("gpu_epitome.batches.folder.MOST_PLAIN_LINES", 2):
            ge.batch(INPUTS, "batch-settled", **BATCH)
        checksums["batch"] = checksum_of_collection(ge.Collection("batch", backend="cpu"))

        result = replace(result, failures=tuple(line.removeprefix(f"{Path.cwd()}/") for line in result.failures))
        pickled = {name: ge.load(name) for name in PICKLED}
        pickled |= {"collection": ge.Collection("batch", backend="cpu"), "result": result}
        Path("pickles.pickle").write_bytes(pickle.dumps(pickled))
        Path("checksums.json").write_text(json.dumps(checksums, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    if (FROZEN / sys.argv[1]).exists():
        sys.exit(f"{sys.argv[1]} is frozen already")
    freeze(sys.argv[1])
