"""Makes hundreds of different facades from any folder of photographs, for city.html.

python facades.py PHOTOS FACADES [--count 256] [--side 896]
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps


def facades(photos: Sequence[np.ndarray], count: int, side: int) -> Iterator[np.ndarray]:
    """Each is a tinted square of one photograph. None is enlarged: a small one is mirrored until it is large enough."""
    random = np.random.default_rng(0)
    for number in range(count):
        photo = photos[number % len(photos)]
        wall = np.pad(photo, [(0, side if length < side else 0) for length in photo.shape[:2]] + [(0, 0)], "symmetric")
        top, left = (random.integers(length - side + 1) for length in wall.shape[:2])
        square = wall[top : top + side, left : left + side][:, :: random.choice([-1, 1])]
        yield np.rint(square * random.uniform(0.8, 1, 3)).astype(np.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("facades", type=Path, help="a new folder")
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--side", type=int, default=896, help="in pixels")
    arguments = parser.parse_args()
    paths = [
        path for path in sorted(arguments.photos.glob("*")) if path.suffix.lower() in Image.registered_extensions()
    ]
    if not paths:
        parser.error(f"{arguments.photos} holds no photographs")
    if arguments.facades.exists():
        parser.error(f"{arguments.facades} is there already")
    photos = [np.asarray(ImageOps.exif_transpose(Image.open(path)).convert("RGB")) for path in paths[: arguments.count]]
    arguments.facades.mkdir(parents=True)
    for number, facade in enumerate(facades(photos, arguments.count, arguments.side)):
        Image.fromarray(facade).save(arguments.facades / f"facade-{number:04}.png", compress_level=1)


if __name__ == "__main__":
    main()
