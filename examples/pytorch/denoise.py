"""Trains a small denoiser on random crops of a resident collection.

    gpu-epitome batch photos -o factored --effort instant --psnr 38
    python denoise.py factored

On `cuda`, the crops are chosen, drawn and used on the GPU, and the host waits only to print.
"""

import argparse
import math

import torch
from torch import nn

import gpu_epitome as ge

NOISE = 0.1  # its standard deviation, for samples from 0 to 1
FEATURES = 16
REPORTS = 5


class RandomCrops:
    def __init__(self, collection: ge.Collection, side: int) -> None:
        self.collection, self.side = collection, side
        pixel = torch.from_dlpack(collection.pixels([0], [[0, 0]]))
        self.device, self.channels = pixel.device, pixel.shape[1]
        sizes = torch.tensor([(image.width, image.height) for image in collection.images], device=self.device)
        self.places = sizes - side + 1  # for a crop's corner, across and down
        self.usable = (self.places > 0).all(dim=1).nonzero()[:, 0]
        if not len(self.usable):
            raise SystemExit(f"no image has {side} pixels a side")

    def draw(self, count: int) -> torch.Tensor:
        ids = self.usable[torch.randint(len(self.usable), (count,), device=self.device)]
        xy = torch.randint(1 << 30, (count, 2), device=self.device) % self.places[ids]
        crops = self.collection.crops(ids, xy, (self.side, self.side), dtype="float32", layout="nchw")
        return torch.from_dlpack(crops)


def train(crops: RandomCrops, steps: int, batch: int) -> None:
    model = nn.Sequential(
        nn.Conv2d(crops.channels, FEATURES, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(FEATURES, crops.channels, 3, padding=1),
    ).to(crops.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    print(f"the noisy crops: {-20 * math.log10(NOISE):.1f} dB")
    for step in range(1, steps + 1):
        clean = crops.draw(batch) - 0.5
        loss = nn.functional.mse_loss(model(clean + NOISE * torch.randn_like(clean)), clean)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % max(steps // REPORTS, 1) == 0:
            print(f"step {step}: {-10 * math.log10(loss.item()):.1f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", nargs="+", help=".epi files, or a batch's folder")
    parser.add_argument("--backend", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--side", type=int, default=64, help="of a crop")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    try:
        collection = ge.Collection(arguments.sources, backend=arguments.backend)
    except ge.EpitomeError as error:
        raise SystemExit(str(error)) from None
    print(collection, *collection.notes, sep="\n")
    train(RandomCrops(collection, arguments.side), arguments.steps, arguments.batch)


if __name__ == "__main__":
    main()
