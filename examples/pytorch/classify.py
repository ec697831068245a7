"""Trains a small classifier on a folder of classes, or on WebDataset shards.

    gpu-epitome batch train -o factored --effort instant --max-side 320
    python classify.py factored                      # or: torchrun --nproc-per-node 8 classify.py factored

Crops are chosen, drawn and used on the GPU, and the host waits only to print.
"""

import argparse
import os

import torch
from torch import nn

import gpu_epitome as ge
from gpu_epitome.torch import Loader


def small_network(channels: int, classes: int) -> nn.Module:
    layers: list[nn.Module] = []
    for width in (16, 32, 64):
        layers += [nn.Conv2d(channels, width, 3, stride=2, padding=1), nn.GroupNorm(4, width), nn.ReLU()]
        channels = width
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, classes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="a batch's folder")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--size", type=int, default=224)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if is_distributed := "RANK" in os.environ:
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        torch.distributed.init_process_group()

    images = ge.Collection(arguments.folder)
    if not images.classes:
        raise SystemExit(f"{arguments.folder} has no classes: its inputs had neither sub-folders nor .cls files")
    training = Loader(images, arguments.batch, arguments.size, mean=0.5, std=0.25)
    checking = Loader(images, arguments.batch, arguments.size, mean=0.5, std=0.25, crop="center", shuffle=False)
    model = small_network(next(iter(checking))["image"].shape[1], len(images.classes)).to(images.device)
    model = nn.parallel.DistributedDataParallel(model) if is_distributed else model
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)

    for epoch in range(arguments.epochs):
        for batch in training:
            loss = nn.functional.cross_entropy(model(batch["image"]), batch["label"], ignore_index=-1)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        with torch.no_grad():
            right = torch.cat([model(batch["image"]).argmax(1) == batch["label"] for batch in checking])
        if training.rank == 0:
            print(f"epoch {epoch}: {right.float().mean():.0%} of the training images' centres are right")


if __name__ == "__main__":
    main()
