"""Batches for a PyTorch training loop, drawn from resident collections (docs/training.md). It alone imports PyTorch."""

import math
import posixpath
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .basics.limits import MAX_SIDE
from .errors import OptionError
from .options import listed, number, one_of, whole
from .resident.collection import Collection

__all__ = ["Loader"]

_ATTEMPTS = 10  # at a random box that fits, as in torchvision
_CENTRE_SHARE = 0.875  # of the shorter side, as in ImageNet's validation
_VOID = 255  # the label that segmenters are told to ignore
_BOXES_AT_ONCE = 1 << 14  # drawing boxes takes some thirty launches, so it is done for many steps together


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    values = listed(value)
    if not isinstance(values, list | tuple) or len(values) != 2:
        raise OptionError(f"{name} must be two numbers, not {value!r}")
    return values[0], values[1]


def _range(name: str, value: Any, most: float) -> tuple[float, float]:
    low, high = _pair(name, value)
    return number(name, low, 1e-6, most), number(f"the upper {name}", high, low, most)


@dataclass(frozen=True)
class _Boxes:
    """Draws boxes for images whose `sizes` are (n, 2) widths and heights, on the device that those lie on."""

    crop: str
    width: int
    height: int
    scale: tuple[float, float]
    ratio: tuple[float, float]

    def draw(self, sizes: torch.Tensor, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        """Their corners, and their widths and heights."""

        def uniform(low: float, high: float, *shape: int) -> torch.Tensor:
            return low + (high - low) * torch.rand(len(sizes), *shape, generator=generator, device=sizes.device)

        if self.crop == "center":
            extent = self._largest(sizes, self.width / self.height, self.width / self.height, _CENTRE_SHARE)
            return (sizes - extent) // 2, extent
        if self.crop == "random":
            extent = torch.stack([torch.full_like(sizes[:, 0], side) for side in (self.width, self.height)], 1)
        else:
            areas = sizes.prod(1, keepdim=True) * uniform(*self.scale, _ATTEMPTS)
            ratios = uniform(math.log(self.ratio[0]), math.log(self.ratio[1]), _ATTEMPTS).exp()
            tries = torch.stack([areas * ratios, areas / ratios], 2).sqrt().round().long().clamp(min=1)
            tries = torch.cat([tries, self._largest(sizes, *self.ratio)[:, None]], 1)  # the last always fits
            first = (tries <= sizes[:, None]).all(2).int().argmax(1)
            extent = tries.gather(1, first[:, None, None].expand(-1, 1, 2))[:, 0]
        slack = sizes - extent  # below 0 where the box holds the image, and is padded
        steps = (uniform(0, 1, 2) * (slack.abs() + 1)).long().minimum(slack.abs())
        return steps * slack.sign(), extent

    @staticmethod
    def _largest(sizes: torch.Tensor, narrowest: float, widest: float, share: float = 1) -> torch.Tensor:
        """The largest boxes whose width over height lies in this range, scaled by `share`."""
        width, height = sizes.unbind(1)
        extent = torch.stack([width.minimum(height * widest), height.minimum(width / narrowest)], 1)
        return (extent * share).round().long().clamp(min=1)


def _key(name: str) -> str:
    """What the files of one sample have in common, as in WebDataset: `7` for `7.seg`."""
    folder, file = posixpath.split(name)
    return posixpath.join(folder, file.partition(".")[0])


def _partners(leader: Collection, other: Collection, what: str) -> np.ndarray:
    """For each of the leader's images, the index of the other's image of that name."""
    keys, names = Counter(map(_key, other.names)), Counter(other.names)
    by_key = {_key(name): index for index, name in enumerate(other.names) if keys[_key(name)] == 1}
    by_name = {name: index for index, name in enumerate(other.names) if names[name] == 1}
    own_keys = Counter(map(_key, leader.names))
    found = [by_name.get(name, by_key.get(_key(name)) if own_keys[_key(name)] == 1 else None) for name in leader.names]
    if lacking := [name for name, index in zip(leader.names, found) if index is None]:
        raise OptionError(f"{what} lacks {len(lacking):,} of the first collection's images, such as {lacking[0]!r}")
    indices = np.array(found, np.int64)
    unlike = np.flatnonzero((other.sizes[indices] != leader.sizes).any(axis=1))
    if len(unlike):
        first = unlike[0]
        (width, height), (own_width, own_height) = other.sizes[indices[first]], leader.sizes[first]
        raise OptionError(
            f"{leader.names[first]!r} is {width}x{height} in {what}, and {own_width}x{own_height} in the first"
        )
    return indices


def _is_exact_plane(collection: Collection) -> bool:
    return all(image.channels == 1 and not image.rms for image in collection.images)


def _holds_integers(collection: Collection, leader: Collection) -> bool:
    """Labels do, and so do masks and depth: exact planes, beside pictures that are not."""
    if all(image.kind == "labels" for image in collection.images):
        return True
    return _is_exact_plane(collection) and not _is_exact_plane(leader)


class _Part:
    """One collection's share of each batch."""

    def __init__(self, collection: Collection, indices: np.ndarray, options: dict[str, Any], dtype: Any) -> None:
        """A `dtype` of None keeps its samples as integers."""
        self._collection, self._options, self._dtype = collection, options, dtype
        self._indices = torch.from_numpy(indices).to(collection.device)
        self._channels = self._shown = channels = collection._resident.channels
        self._is_deep = collection._resident.dtype.itemsize > 1
        counts = {np.size(listed(options[name])) for name in ("mean", "std") if options.get(name) is not None}
        if dtype and channels % 2 == 0:  # a set of photographs often has a stray file with alpha
            has_opaque = any(image.channels % 2 for image in collection.images)
            if channels not in counts and (has_opaque or (channels == 4 and 3 in counts)):
                self._shown -= 1
        if channels == 4 and self._shown == 3:  # the alpha is drawn all the same, and then cut off
            for name, for_alpha in (("mean", 0), ("std", 1)):
                if np.size(listed(options.get(name))) == 3:
                    options[name] = [*listed(options[name]), for_alpha]

    def draw(self, ids: torch.Tensor, size: tuple[int, int], form: torch.memory_format, **boxes: Any) -> torch.Tensor:
        stored_as = self._dtype or (torch.int16 if self._is_deep else torch.uint8)
        shape = len(ids), self._channels, *size[::-1]
        crops = torch.empty(shape, dtype=stored_as, device=ids.device, memory_format=form)
        out = crops.view(torch.uint16) if stored_as == torch.int16 else crops  # few operations take uint16
        self._collection.crops(self._indices[ids], size=size, layout="nchw", out=out, **boxes, **self._options)
        if self._dtype:
            return crops[:, : self._shown].contiguous(memory_format=form)
        return (crops.long() & 0xFFFF if self._is_deep else crops.long()).squeeze(1)


def _seat(collection: Collection, rank: int | None, world_size: int | None) -> tuple[int, int]:
    shard, distributed = collection._catalogue.shard, torch.distributed
    if shard[1] == 1 and distributed.is_available() and distributed.is_initialized():
        usual = distributed.get_rank(), distributed.get_world_size()
    else:
        usual = shard
    world_size = usual[1] if world_size is None else whole("world_size", world_size, 1)
    if rank is None:
        rank = usual[0] if world_size > 1 else 0
    rank = whole("rank", rank, 0, world_size - 1)
    if shard[1] > 1 and (rank, world_size) != shard:
        raise OptionError("the collection holds only the share of rank {} of {}".format(*shard))
    return rank, world_size


class Loader:
    """Epochs of batches, each a dict of tensors on the collection's device: "image", "label" and "index".

    A mapping of collections is joined by name and cropped alike, and its keys take the place of "image". `size` is a
    side or (height, width). Each pass is the next epoch, until `set_epoch` takes charge. See docs/reference.md.
    """

    def __init__(
        self,
        collections: Collection | Mapping[str, Collection],
        batch_size: int = 256,
        size: int | Sequence[int] = 224,
        *,
        crop: str = "random-resized",
        scale: Sequence[float] = (0.08, 1.0),
        ratio: Sequence[float] = (3 / 4, 4 / 3),
        flip: float | None = None,
        mean: float | Sequence[float] | None = None,
        std: float | Sequence[float] | None = None,
        dtype: torch.dtype = torch.float32,
        channels_last: bool = False,
        integers: Sequence[str] | None = None,
        shuffle: bool = True,
        seed: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
        drop_last: bool = False,
    ) -> None:
        named = dict(collections) if isinstance(collections, Mapping) else {"image": collections}
        if not named or "index" in named or not all(isinstance(one, Collection) for one in named.values()):
            raise OptionError('a Loader takes a Collection, or a mapping to some from any names but "index"')
        leader = next(iter(named.values()))
        if len({one.device for one in named.values()}) > 1:
            raise OptionError("the collections lie on different devices")
        if dtype not in (torch.float32, torch.float16, torch.bfloat16):
            raise OptionError(f"dtype must be torch.float32, float16 or bfloat16, not {dtype!r}")
        if integers is None:
            integers = [key for key, one in named.items() if _holds_integers(one, leader)]
        elif isinstance(integers, str) or not set(integers) <= named.keys():
            raise OptionError(f"integers must be a list of some of {', '.join(named)}, not {integers!r}")
        sides = _pair("size", size) if isinstance(listed(size), list | tuple) else (size, size)
        height, width = (whole("each side of size", side, 1, MAX_SIDE) for side in sides)
        crop = one_of("crop", crop, ("random-resized", "random", "center"))

        self.batch_size, self.device = whole("batch_size", batch_size, 1), torch.device(leader.device)
        self.rank, self.world_size = _seat(leader, rank, world_size)
        self._boxes = _Boxes(crop, width, height, _range("scale", scale, 1), _range("ratio", ratio, 1e6))
        usual_flip = 0 if crop == "center" else 0.5
        self._flip = usual_flip if flip is None else number("flip", flip, 0, 1)
        self._shuffle, self._seed, self._drop_last = bool(shuffle), whole("seed", seed, 0), bool(drop_last)
        self._form = torch.channels_last if channels_last else torch.contiguous_format
        self._epoch, self._counts_epochs = 0, True
        self._is_sharded = leader._catalogue.shard[1] > 1
        self._share = leader._catalogue.longest_shard if self._is_sharded else -(-len(leader) // self.world_size)
        self._sizes, self._labels = (torch.from_numpy(one).to(self.device) for one in (leader.sizes, leader.labels))
        self._parts = {}
        for key, one in named.items():
            options: dict[str, Any] = {"filter": "nearest"} if key in integers else {"mean": mean, "std": std}
            if crop == "random":
                options["pad"] = _VOID if key in integers and one._resident.dtype.itemsize == 1 else 0
            indices = np.arange(len(one)) if one is leader else _partners(leader, one, repr(key))
            self._parts[key] = _Part(one, indices, options, None if key in integers else dtype)

    def __len__(self) -> int:
        return self._share // self.batch_size if self._drop_last else -(-self._share // self.batch_size)

    def set_epoch(self, epoch: int) -> None:
        """The order and the crops follow from the seed, the epoch and the rank."""
        self._epoch, self._counts_epochs = whole("epoch", epoch, 0), False

    def _order(self, epoch: int) -> np.ndarray:
        """This rank's images. It is made on the host, so that unlike GPUs agree on it."""
        count, random = len(self._sizes), np.random.default_rng([self._seed, epoch])
        order = random.permutation(count) if self._shuffle else np.arange(count)
        if self._is_sharded:
            order = np.resize(order, self._share)
        else:
            order = np.resize(order, self._share * self.world_size)[self.rank :: self.world_size]
        return order[: len(self) * self.batch_size].copy()

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        epoch = self._epoch
        if self._counts_epochs:
            self._epoch += 1
        return self._batches(epoch) if len(self) else iter(())

    def _batches(self, epoch: int) -> Iterator[dict[str, torch.Tensor]]:
        (seed,) = np.random.SeedSequence([self._seed, epoch, self.rank + 1]).generate_state(1).tolist()
        generator, size = torch.Generator(self.device).manual_seed(seed), (self._boxes.width, self._boxes.height)
        order, stream = torch.from_numpy(self._order(epoch)).to(self.device), None
        for many in order.split(self.batch_size * max(1, _BOXES_AT_ONCE // self.batch_size)):
            stream = self._followed(stream)
            boxes = self._boxes.draw(self._sizes[many], generator)
            flips = torch.rand(len(many), generator=generator, device=self.device) < self._flip
            for ids, xy, extent, flip in zip(*(one.split(self.batch_size) for one in (many, *boxes, flips))):
                stream = self._followed(stream)
                how = {"xy": xy, "extent": extent, "flip": flip, "stream": stream}
                crops = {key: part.draw(ids, size, self._form, **how) for key, part in self._parts.items()}
                yield {"label": self._labels[ids], "index": ids.clone()} | crops

    def _followed(self, before: Any) -> Any:
        """PyTorch's current stream. If the caller has changed that, it is made to wait for what came before."""
        stream = torch.cuda.current_stream(self.device) if self.device.type == "cuda" else None
        if stream is not None and before is not None and stream != before:
            stream.wait_stream(before)
        return stream
