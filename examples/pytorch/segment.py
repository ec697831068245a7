"""Trains a small segmenter on images and their masks, which are joined by name and cropped alike.

gpu-epitome batch data -o factored --effort instant --kind 'masks/*=labels'
python segment.py factored/images factored/masks --classes 21
"""

import argparse

import torch
from torch import nn

import gpu_epitome as ge
from gpu_epitome.torch import Loader

VOID = 255  # a label that counts for nothing; it also pads a mask that is smaller than its crop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("images", help="a batch's folder, or one below it")
    parser.add_argument("masks", help="another, with the same names")
    parser.add_argument("--classes", type=int, required=True)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--size", type=int, default=256)
    arguments = parser.parse_args()
    torch.manual_seed(0)

    parts = {"image": ge.Collection(arguments.images), "mask": ge.Collection(arguments.masks)}
    loader = Loader(parts, arguments.batch, arguments.size, crop="random", mean=0.5, std=0.25)
    model = nn.Sequential(
        nn.Conv2d(next(iter(loader))["image"].shape[1], 32, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(32, 32, 3, padding=2, dilation=2),
        nn.ReLU(),
        nn.Conv2d(32, arguments.classes, 1),
    ).to(loader.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

    for epoch in range(arguments.epochs):
        right = counted = 0
        for batch in loader:
            scores = model(batch["image"])
            loss = nn.functional.cross_entropy(scores, batch["mask"], ignore_index=VOID)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            right += (scores.argmax(1) == batch["mask"]).sum()
            counted += (batch["mask"] != VOID).sum()
        print(f"epoch {epoch}: {right / counted:.0%} of the pixels are right")


if __name__ == "__main__":
    main()
