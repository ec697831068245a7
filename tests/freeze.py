"""Adds to tests/frozen/ a file of each kind that it lacks, with the checksums of its pixels. It never replaces one."""

import hashlib
import json
from pathlib import Path

import numpy as np
from samples import in_mode, noise, photo, sprite, tiling

import gpu_epitome as ge

FROZEN = Path(__file__).with_name("frozen")
CHECKSUMS = FROZEN / "checksums.json"


def checksum(stored):
    """Of every image at every level, with its mip levels or at a larger scale where it has those."""
    digest, views = hashlib.sha256(), [{"level": level} for level in range(stored.levels)]
    views += [{"mip": mip} for mip in range(1, 5) if stored.settings.get("mipmaps")]
    views += [{"scale": 1.5}] * (stored.settings.get("codec") == "fractal")
    for image in stored.images:
        for view in views:
            pixels = stored.reconstruct(image=image.name, **view)
            digest.update(f"{image.name} {pixels.shape}".encode() + pixels.astype(f"<u{pixels.itemsize}").tobytes())
    return digest.hexdigest()


def compact_recipes():
    """Format version 2."""
    colour, cutout = photo(height=61, width=75), sprite(48)
    views = [photo("astronaut", 64, 80, 90 + n, 170 + 3 * n) // 8 * (8 - n) for n in range(3)]
    down, across = np.gradient(photo("gravel", 96, 96) / 50)
    normals = np.dstack([across, down, np.ones_like(down)])
    normals = np.rint((normals / np.linalg.norm(normals, axis=2, keepdims=True) + 1) * 127.5).astype(np.uint8)

    def factored(pixels, **options):
        return lambda: ge.factor(pixels, **{"effort": "fast", "compact": True, "psnr": 40} | options)

    yield "compact.epi", factored(photo(), mipmaps=True, wrap="repeat")
    yield "compact-instant.epi", factored([colour, colour, colour[..., 1]], effort="instant")
    yield "compact-guarded.epi", factored(colour, protect=np.indices((61, 75))[0] < 6, effort="instant")
    yield "compact-cutout.epi", factored(cutout, mipmaps=True, alpha_cutoff=0.5)
    yield "compact-deep.epi", factored(in_mode(cutout, 4, 16), effort="instant", mipmaps=True)
    yield "compact-progressive.epi", factored(colour, progressive=[34, 37])
    yield "compact-bc7.epi", factored(photo(), texture="bc7")
    layers = {"color": photo(height=96, width=96), "normal": {"file": normals, "kind": "normal-gl"}}
    yield "compact-material.epi", factored(None, layer=layers, mipmaps=True)
    yield "compact-shared.epi", factored(views, mipmaps=True)
    yield "compact-cascade.epi", factored(views, psnr=36, texture="astc4x4")
    yield "compact-added.epi", lambda: factored(views[1], epitome=factored(views[0])())()


def recipes():
    colour, grey = photo(height=61, width=75), photo("brick", 96, 96)
    views = [photo(height=48, width=64, left=150 + 3 * n) for n in range(3)]
    wall = np.tile(photo(height=40, width=40), (4, 4, 1)) // 2 + np.tile(noise(40, 40, 3) // 4, (4, 4, 1))

    def factored(pixels, **options):
        return lambda: ge.factor(pixels, effort="fast", **options)

    def compressed(pixels, codec, **options):
        return lambda: ge.compress(pixels, codec=codec, **options)

    yield "auto.epi", factored(colour, mipmaps=True, wrap="repeat")
    yield "guarded.epi", factored(colour, protect=np.indices((61, 75))[0] < 6, mipmaps=True)
    yield "alpha.epi", factored(sprite(48), psnr=28, mipmaps=True)
    yield "deep.epi", factored(in_mode(sprite(48), 2, 16), psnr=28, alpha="data")
    yield "stored.epi", factored(noise(17, 16, 3), exact=True, mipmaps=True)
    yield "exact.epi", factored([tiling(13, 60, 70, 4), sprite(24)], exact=True, mipmaps=True)
    yield "added.epi", lambda: ge.factor(views[1], epitome=factored(views[0])(), effort="fast")
    layers = {"color": colour, "height": {"file": colour[..., 1], "texture": "bc4"}}
    yield "material.epi", factored(None, layer=layers, psnr=28, mipmaps=True)
    yield "progressive.epi", factored(colour, progressive=[22, 27], mipmaps=True)
    yield "wang-progressive.epi", factored(grey, method="wang", progressive=[26], texture="bc4")
    yield "wang.epi", factored(grey, method="wang")
    yield "cherigui.epi", factored(grey, method="cherigui")
    yield "em.epi", factored(grey, method="em", epitome_size=24)
    yield "plain.epi", factored(noise(30, 31), bpp=4.45, texture="bc4")
    for texture in ("bc1", "bc4", "bc5", "bc7", "etc2", "astc", "astc5x4"):
        yield f"{texture}.epi", factored(colour, psnr=26, texture=texture)
    for texture in ("bc3", "etc2"):
        yield f"{texture}-alpha.epi", factored(sprite(48), psnr=24, texture=texture)
    yield from compact_recipes()
    for name, pixels, options in (
        ("intra", colour, {}),
        ("auto", wall, {"qp": 26}),
        ("paper", wall, {"method": "paper", "param": {"fallback": False}}),
    ):
        yield f"predictive-{name}.epz", compressed(pixels, "predictive", **options)
    for name, options in (
        ("whole", {"coverage": 100}),
        ("waves", {}),
        ("lle", {"coverage": 50, "param": {"restoration": "lle"}}),
        ("llm", {"coverage": 50, "param": {"restoration": "llm", "correct": True}}),
    ):
        yield f"scalable-{name}.epz", compressed(wall, "scalable", **options)
    yield "set-views.epz", compressed(views, "set", psnr=33)
    yield "fractal-colour.epz", compressed(colour, "fractal", bpp=1)


def freeze_export(name):
    """The shaders and the runtime are not stored data, so they are left out."""
    for path in ge.load(FROZEN / name).export(FROZEN / f"{name}-export"):
        if path.suffix not in (".json", ".png", ".ktx2", ".bin"):
            path.unlink()


if __name__ == "__main__":
    checksums = json.loads(CHECKSUMS.read_text()) if CHECKSUMS.exists() else {}
    for name, make in recipes():
        if name not in checksums:
            make().save(FROZEN / name)
            checksums[name] = checksum(ge.load(FROZEN / name))
            if name.startswith("compact") and "progressive" not in name:  # an export has one level
                freeze_export(name)
    CHECKSUMS.write_text(json.dumps(checksums, indent=1, sort_keys=True) + "\n")
