"""What PyTorch alone does for the work that the part `gpu` times. On `cuda`, torchvision decodes JPEG with nvJPEG."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from gpu_epitome.device import Device

JPEG_QUALITY = 90
Work = Callable[[], str | None]  # it may give a note on its result


def _place(device: Device) -> str:
    return "cuda" if device.backend == "cuda" else "cpu"


def _waited_for(device: Device, work: Callable[[], object]) -> Work:
    import torch

    def whole() -> None:
        work()
        if _place(device) == "cuda":
            torch.cuda.synchronize()

    return whole


def jpeg_of(pixels: np.ndarray) -> bytes:
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=JPEG_QUALITY)
    return file.getvalue()


def matching(device: Device, image: np.ndarray, source: np.ndarray) -> Work:
    import torch

    # Centred bytes are exact in TF32, and their sums in float32, so this is exact matching on the tensor cores.
    torch.backends.cuda.matmul.allow_tf32 = True
    blocks_at_once = 1024 if _place(device) == "cuda" else 128

    def patches(pixels: np.ndarray, step: int) -> Any:
        centred = torch.from_numpy(pixels).to(_place(device)).float() - 128
        return centred.unfold(0, 8, step).unfold(1, 8, step).reshape(-1, 192)

    def work() -> str:
        blocks, windows, total = patches(image, 8), patches(source, 1), 0
        energies = windows.square().sum(1)
        for some in blocks.split(blocks_at_once):
            nearest = torch.addmm(energies, some, windows.T, alpha=-2).topk(8, largest=False).values
            total += (nearest.long() + some.square().sum(1, keepdim=True).long()).sum()
        return f"distances sum to {int(total)}"

    return work


def _raw(device: Device, image: np.ndarray, copies: int, *arrays: np.ndarray) -> list[Any]:
    import torch

    image, *arrays = (torch.from_numpy(array).to(_place(device)) for array in (image, *arrays))
    return [image.repeat(copies, 1, 1, 1), *(array.long() for array in arrays)]


def raw_pixels(device: Device, image: np.ndarray, copies: int, ids: np.ndarray, xy: np.ndarray) -> Work:
    stack, ids, xy = _raw(device, image, copies, ids, xy)
    return _waited_for(device, lambda: stack[ids, xy[:, 1], xy[:, 0]])


def raw_crops(
    device: Device, image: np.ndarray, copies: int, ids: np.ndarray, xy: np.ndarray, side: int, step: int
) -> Work:
    stack, ids, xy = _raw(device, image, copies, ids, xy)
    windows = stack.unfold(1, side, 1).unfold(2, side, 1)

    def work() -> None:
        for some, corners in zip(ids.split(step), xy.split(step)):
            windows[some, corners[:, 1], corners[:, 0]].half().div_(255)

    return _waited_for(device, work)


def resized_crops(device: Device, image: np.ndarray, boxes: np.ndarray, side: int, from_jpeg: bool) -> Work:
    """Each box is resized by itself, as torchvision's transforms do."""
    import torch
    from torchvision.io import decode_jpeg
    from torchvision.transforms.v2.functional import resize

    raw = torch.from_numpy(image).permute(2, 0, 1).contiguous().to(_place(device))
    file = torch.frombuffer(bytearray(jpeg_of(image)), dtype=torch.uint8)

    def work() -> None:
        images = decode_jpeg([file] * len(boxes), device=_place(device)) if from_jpeg else [raw] * len(boxes)
        crops = (
            one[None, :, y : y + down, x : x + across] for one, (x, y, across, down) in zip(images, boxes.tolist())
        )
        resized = [resize(crop, [side, side], antialias=True) for crop in crops]
        torch.cat(resized).half().div_(255)

    return _waited_for(device, work)


def decoding(device: Device, files: list[bytes], step: int) -> Work:
    import torch
    from torchvision.io import decode_jpeg

    tensors = [torch.frombuffer(bytearray(file), dtype=torch.uint8) for file in files]

    def work() -> None:
        for first in range(0, len(tensors), step):
            decode_jpeg(tensors[first : first + step], device=_place(device))

    return _waited_for(device, work)
