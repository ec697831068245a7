"""The direct form: compressed pages against plain textures, filtering, progressive files, and bytes on disk."""

import io
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import peers
from common import Job, geomean, psnr, table
from PIL import Image
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.options import ASTC_BLOCKS
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.formats import FORMATS

_SCREEN = 192


def _plain_psnr(image: np.ndarray, name: str, bpp: float) -> float:
    """The codec by itself, on a smaller copy where it must be; for ASTC, at the best of three block sizes."""

    def through(one: str) -> float:
        form = FORMATS[one]

        def codec(small: np.ndarray) -> np.ndarray:
            return decode(form, encode(form, small), 3)[: small.shape[0], : small.shape[1]]

        return psnr(image, peers.lanczos_copy(image, 8 * form.texel_bytes / bpp, codec))

    by_rate = sorted(ASTC_BLOCKS, key=lambda block: abs(np.log(128 / block[0] / block[1] / bpp)))
    return max(map(through, [f"astc{w}x{h}" for w, h in by_rate[:3]] if name == "astc" else [name]))


def textures(job: Job) -> str:
    rows, names = [], ("bc1", "bc7", "astc")
    for bpp in (0.5, 1, 2, 4):
        row = [bpp, np.mean([ge.factor(image, bpp=bpp, compact=False).psnr for image in job.few])]
        for name in names:
            row.append(np.mean([ge.factor(image, bpp=bpp, texture=name).psnr for image in job.few]))
            row.append(np.mean([_plain_psnr(image, name, bpp) for image in job.few]))
        rows.append(row)
    return table(
        ["bits per pixel", "raw pages", *(f"{name} {how}" for name in names for how in ("pages", "alone"))], rows
    )


def _plane(size: tuple[int, int], shift: float, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a screen's samples fall on a tiled floor, from 4 times magnified to 32 times minified, and their lod."""
    y, x = (np.indices((_SCREEN * samples,) * 2) + 0.5) / samples
    depth = 1 / np.interp(y, (0, _SCREEN), (32**-0.5, 2))
    across = depth * 0.5
    xy = np.dstack([(x - _SCREEN / 2) * across + shift + size[0] / 2, depth * _SCREEN / (2 - 32**-0.5)])
    return xy.reshape(-1, 2), np.log2(np.maximum(across, depth**2)).ravel()


def _bilinear(image: np.ndarray, xy: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    at = (xy * image.shape[1::-1] / size - 0.5).T[::-1]
    return np.column_stack([ndimage.map_coordinates(image[..., c], at, float, 1, "grid-wrap") for c in range(3)])


def _trilinear(image: np.ndarray, xy: np.ndarray, lod: np.ndarray) -> np.ndarray:
    size = image.shape[1::-1]
    levels = (
        Image.fromarray(image).resize([max(1, side >> n) for side in size], Image.Resampling.BOX) for n in range(7)
    )
    return sum(
        _bilinear(np.asarray(level), xy, size) * np.maximum(1 - abs(lod.clip(0) - n), 0)[:, None]
        for n, level in enumerate(levels)
    )


def _filtering(image: np.ndarray) -> list[list[float]]:
    """The image is taken as data, since the truth and the ordinary mips here are means of code values."""
    factoring, size = (
        ge.factor(image, psnr=36, compact=False, mipmaps=True, wrap="repeat", kind="data"),
        image.shape[1::-1],
    )
    ways: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = [
        lambda xy, lod: _trilinear(image, xy, lod),
        lambda xy, lod: _trilinear(factoring.reconstruct(), xy, lod),
        lambda xy, lod: factoring.sample(xy, lod=lod),
        lambda xy, lod: factoring.sample(xy),
    ]
    shifts, lod = (0, 0.7), _plane(size, 0, 1)[1]
    truth = np.array(
        [
            _bilinear(image, _plane(size, s, 8)[0], size).reshape(_SCREEN, 8, -1, 8, 3).mean(axis=(1, 3)).reshape(-1, 3)
            for s in shifts
        ]
    )
    rows = []
    for way in ways:
        drawn = np.array([way(*_plane(size, shift, 1)) for shift in shifts])
        bands = [psnr(drawn[:, band], truth[:, band]) for band in (lod <= 0, (lod > 0) & (lod <= 2), lod > 2)]
        rows.append([*bands, np.diff(drawn - truth, axis=0)[0, lod > 1].std()])
    return rows


def plane(job: Job) -> str:
    names = "the original, with ordinary mips", "our pixels, with ordinary mips", "ours, `--mipmaps`", "ours, no mips"
    means = np.mean([_filtering(image) for image in job.few], axis=0)
    header = ["", "magnified, dB", "to level 2, dB", "beyond, dB", "shimmer, levels"]
    return table(header, [[name, *row] for name, row in zip(names, means)])


def _concatenated_bytes(factoring: ge.Factoring) -> int:
    """As the paper's first form: the finest level's cells, in the order of their levels, and each level's whole map."""
    *coarser, finest = factoring._levels
    return len(to_bytes(finest)) + sum(len(zlib.compress(level.atlases[0].map.tobytes())) for level in coarser)


def progressive(job: Job) -> str:
    rows = []
    for method in ("auto", "wang"):
        ratios = []
        for image in job.few:
            direct = partial(ge.factor, image, method=method, compact=False)
            plain, nested = direct(psnr=34), direct(psnr=34, progressive=[24, 29])
            data = nested.to_bytes()
            apart = sum(len(one.to_bytes()) for one in (direct(psnr=24), direct(psnr=29), plain))
            sizes = [len(data), _concatenated_bytes(nested), apart, data.index(b"NEXT")]
            ratios.append(np.array(sizes) / len(plain.to_bytes()))
        rows.append([f"`{method}`", *map(geomean, np.transpose(ratios))])
    return table(["method", "remapped", "concatenated", "three files", "level 0 alone"], rows)


def _coded(pixels: np.ndarray, form: str, **options: object) -> tuple[int, np.ndarray]:
    file = io.BytesIO()
    Image.fromarray(pixels.squeeze()).save(file, form, **options)
    return file.tell(), np.atleast_3d(np.asarray(Image.open(file)))


def _jpeg2000(pixels: np.ndarray, ratio: float) -> tuple[int, np.ndarray]:
    return _coded(
        pixels, "JPEG2000", quality_layers=[ratio], irreversible=True, mct=int(pixels.shape[2] == 3), no_jp2=True
    )


def _at(points: list[tuple[float, float]], rates: np.ndarray) -> np.ndarray:
    """The best dB within each rate, between the points that no other beats."""
    bits, quality = np.array(sorted(points)).T
    return np.interp(np.log(rates), np.log(bits), np.maximum.accumulate(quality), left=np.nan)


def _disk_curves(image: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
    def point(size: int, decoded: np.ndarray) -> tuple[float, float]:
        return 8 * size / image[..., 0].size, psnr(image, decoded)

    def with_coded_pages(method: str, db: float, ratio: float) -> tuple[float, float]:
        factoring = ge.factor(image, psnr=db, method=method, effort="fast", compact=False)
        (atlas,) = factoring._contents.atlases
        size, page = _jpeg2000(np.vstack(atlas.pages), ratio)
        changed = replace(factoring._contents, atlases=(replace(atlas, pages=page.reshape(atlas.pages.shape)),))
        return point(size + len(zlib.compress(atlas.map.tobytes())), ge.load(to_bytes(changed)).reconstruct())

    curves = [
        [with_coded_pages("wang", db, ratio) for db, ratio in ((22, 30), (25, 20), (28, 14), (31, 10), (34, 6))],
        [with_coded_pages("auto", db, 2) for db in (20, 24, 28, 32, 36, 40)],
        [point(*_jpeg2000(image, 24 / rate)) for rate in rates * 0.99],
        [point(*_coded(image, "AVIF", quality=quality, subsampling="4:4:4")) for quality in (5, 20, 40, 60, 80, 90)],
    ]
    return [_at(curve, rates) for curve in curves]


def disk(job: Job) -> str:
    rates = np.array([0.75, 1, 1.5, 2])
    means = np.mean([_disk_curves(image, rates) for image in job.few], axis=0)
    header = ["bits per pixel", "`wang`, JPEG 2000 pages", "`auto`, JPEG 2000 pages", "JPEG 2000", "AVIF"]
    return table(header, [[rate, *("" if np.isnan(db) else db for db in row)] for rate, row in zip(rates, means.T)])


PARTS = {"textures": textures, "plane": plane, "progressive": progressive, "disk": disk}
