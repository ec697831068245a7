"""What a target costs a pretrained classifier, beside JPEG files of the same size."""

import io

import numpy as np
from common import Job, Unmeasured, psnr, table
from PIL import Image

import gpu_epitome as ge

MODEL = "resnet18.a1_in1k"
TARGETS = (32, 36, 40)
_SIDE = 224
_BOXES = [(0.875, 0.5, 0.5)] + [(share, x, y) for share in (0.5, 0.7) for x in (0.1, 0.9) for y in (0.1, 0.9)]


def _crops(photo: np.ndarray) -> list[np.ndarray]:
    """Squares of a share of the shorter side, placed at shares of the room that is left."""
    image, crops = Image.fromarray(photo), []
    for share, x, y in _BOXES:
        side = round(share * min(image.size))
        left, top = round(x * (image.width - side)), round(y * (image.height - side))
        crops.append(
            np.asarray(image.crop((left, top, left + side, top + side)).resize((_SIDE, _SIDE), Image.BILINEAR))
        )
    return crops


def _jpeg_of(photo: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The file that is nearest to this size: its pixels, and its bytes."""
    files = []
    for quality in range(2, 101, 2):
        Image.fromarray(photo).save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        files.append(file.getvalue())
    nearest = min(files, key=lambda data: abs(len(data) - size))
    return np.asarray(Image.open(io.BytesIO(nearest))), len(nearest)


def accuracy(job: Job) -> str:
    try:
        import timm
        import torch
    except ImportError as error:
        raise Unmeasured(f"It needs {error.name}.") from None
    model, photos = timm.create_model(MODEL, pretrained=True).eval(), list(job.photos.values())
    mean, std = (torch.tensor(model.pretrained_cfg[name]) for name in ("mean", "std"))

    def logits(images: list[np.ndarray]) -> np.ndarray:
        with torch.inference_mode():
            batches = ((torch.from_numpy(np.stack(_crops(image))) / 255 - mean) / std for image in images)
            return np.concatenate([model(batch.permute(0, 3, 1, 2)).numpy() for batch in batches])

    truth, pixels, rows = logits(photos), sum(photo[..., 0].size for photo in photos), []
    for target in TARGETS:
        held = [ge.factor(photo, psnr=target, effort="instant") for photo in photos]
        ours = [(one.reconstruct(), one.memory_bytes) for one in held]
        jpegs = [_jpeg_of(photo, size) for photo, (_, size) in zip(photos, ours)]
        for name, results in ((f"`--effort instant --psnr {target}`", ours), ("JPEG of that size", jpegs)):
            images, sizes = zip(*results)
            got, quality = logits(list(images)), np.median(list(map(psnr, photos, images)))
            agreement, drift = (
                np.mean(got.argmax(1) == truth.argmax(1)),
                np.sqrt(np.mean((got - truth) ** 2)) / truth.std(),
            )
            rows.append([name, 8 * sum(sizes) / pixels, f"{quality:.1f}", f"{agreement:.1%}", f"{drift:.3f}"])
    header = ["held as", "bits per pixel", "median dB", "the same top-1", "logit drift"]
    return f"On {len(photos)} photographs, {len(truth)} crops.\n\n{table(header, rows)}"


PARTS = {"accuracy": accuracy}
