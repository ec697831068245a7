"""Fits a grid of voxels to a capture, from random rays of all its views at each step.

    gpu-epitome batch capture/images -o factored --effort instant
    python rays.py factored capture/transforms.json

The cameras are in NeRF's transforms.json: `camera_angle_x`, and each frame's `file_path` and `transform_matrix`.
"""

import argparse
import json
import math
from pathlib import Path

import torch
from torch import nn

import gpu_epitome as ge

STEPS_ON_A_RAY = 48
REPORTS = 5


class Capture:
    def __init__(self, views: ge.Collection, cameras: dict) -> None:
        frames, self.views, self.device = cameras["frames"], views, views.device
        self.ids = torch.tensor([views.index(frame["file_path"]) for frame in frames], device=self.device)
        self.poses = torch.tensor([frame["transform_matrix"] for frame in frames], device=self.device).float()
        self.sizes = torch.from_numpy(views.sizes).to(self.device)[self.ids]
        self.focal_lengths = self.sizes[:, :1] / (2 * math.tan(cameras["camera_angle_x"] / 2))

    def rays(self, count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Origins, directions, and colours over black."""
        frames = torch.randint(len(self.ids), (count,), device=self.device)
        xy = torch.randint(1 << 30, (count, 2), device=self.device) % self.sizes[frames]
        pixels = torch.from_dlpack(self.views.pixels(self.ids[frames], xy))
        colours = pixels.float() / torch.iinfo(pixels.dtype).max
        colours = colours[:, :-1] * colours[:, -1:] if colours.shape[1] % 2 == 0 else colours
        right, down = ((xy + 0.5 - self.sizes[frames] / 2) / self.focal_lengths[frames]).unbind(1)
        forward = torch.stack([right, -down, -torch.ones_like(right)], 1)
        directions = nn.functional.normalize((self.poses[frames, :3, :3] @ forward[..., None])[..., 0])
        return self.poses[frames, :3, 3], directions, colours.expand(-1, 3)


def rendered(voxels: torch.Tensor, radius: float, origins: torch.Tensor, directions: torch.Tensor) -> torch.Tensor:
    nearest = -(origins * directions).sum(1, keepdim=True)
    distances = nearest + torch.linspace(-radius, radius, STEPS_ON_A_RAY, device=origins.device)
    points = (origins[:, None] + distances[..., None] * directions[:, None]) / radius
    values = nn.functional.grid_sample(voxels, points[None, None], align_corners=True)[0, :, 0]
    depths = nn.functional.softplus(values[3] - 4)
    weights = (depths - depths.cumsum(1)).exp() * (1 - (-depths).exp())
    return (weights * values[:3].sigmoid()).sum(2).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("views", help="an .epi file, or a batch's folder")
    parser.add_argument("transforms", type=Path)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--rays", type=int, default=4096)
    parser.add_argument("--voxels", type=int, default=96, help="along a side of the grid")
    parser.add_argument("--radius", type=float, default=1.5, help="of the scene")
    arguments = parser.parse_args()
    torch.manual_seed(0)

    capture = Capture(ge.Collection(arguments.views), json.loads(arguments.transforms.read_bytes()))
    voxels = torch.zeros(1, 4, *[arguments.voxels] * 3, device=capture.device, requires_grad=True)
    optimizer = torch.optim.Adam([voxels], lr=0.2)
    for step in range(arguments.steps + 1):
        origins, directions, colours = capture.rays(arguments.rays)
        loss = nn.functional.mse_loss(rendered(voxels, arguments.radius, origins, directions), colours)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % max(arguments.steps // REPORTS, 1) == 0:
            print(f"step {step}: {-10 * math.log10(loss.item()):.1f} dB")


if __name__ == "__main__":
    main()
