"""Batches for a PyTorch training loop, drawn from resident collections (docs/training.md). It alone imports PyTorch."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .basics.limits import MAX_SIDE
from .device.exchange import host_array
from .errors import OptionError
from .images.masks import looks_like_a_mask
from .options import listed, number, one_of, whole
from .resident.collection import Collection
from .resident.resizing import BY_ALPHA, means_and_stds

__all__ = ["Loader"]

_ATTEMPTS = 10  # at a random box that fits, as in torchvision
_CENTRE_SHARE = 0.875  # of the shorter side, as in ImageNet's validation
_USUAL_FLIP = 0.5  # the chance of one
_VOID = 255  # the label that segmenters are told to ignore
_AS_LABELS = "factor them with --kind labels"
_LOOKED_AT = 9  # images of a collection, by which it is taken for masks or for pictures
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


def _refuse_two_versions(leader: Collection, samples: Container[str], other: Collection, what: str) -> None:
    """A batch names a file `7~2` if it holds an earlier `7`, which is then likely to be out of date."""
    if not (renamed := {name for name in other.names if "~" in name}):
        return
    others = set(other.names)
    for name in sorted(renamed.difference(leader.names)):
        if (again := re.fullmatch(r"(.+)~\d+", name)) and again[1] in others and _key(again[1]) in samples:
            raise OptionError(
                f"{what} has both {again[1]!r} and {name!r}, from two files of one name, and either may be meant; "
                "run the batch into a new folder, or choose with names="
            )


def _partners(leader: Collection, other: Collection, what: str) -> np.ndarray:
    """For each of the leader's images, the index of the other's image of that name."""
    keys, names = Counter(map(_key, other.names)), Counter(other.names)
    by_key = {_key(name): index for index, name in enumerate(other.names) if keys[_key(name)] == 1}
    by_name = {name: index for index, name in enumerate(other.names) if names[name] == 1}
    own_keys = Counter(map(_key, leader.names))
    _refuse_two_versions(leader, own_keys, other, what)
    found = [by_name.get(name, by_key.get(_key(name)) if own_keys[_key(name)] == 1 else None) for name in leader.names]
    if lacking := [name for name, index in zip(leader.names, found) if index is None]:
        problem = f"{what} lacks {len(lacking):,} of the first collection's images, such as {lacking[0]!r}"
        if own_keys[_key(lacking[0])] > 1:
            problem += "; the first holds several images of that sample, so choose one of each with names="
        raise OptionError(problem)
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


def _holds_masks(collection: Collection) -> bool:
    """A file does not say that it was taken for a mask, so a few are looked at again."""
    indices = range(0, len(collection), -(-len(collection) // _LOOKED_AT))
    exact = (host_array(collection[index], "an image") for index in indices if not collection.images[index].rms)
    return 2 * sum(looks_like_a_mask(np.atleast_3d(pixels)) for pixels in exact) > len(indices)


def _integer_keys(named: Mapping[str, Collection]) -> list[str]:
    """Those of labels, and of masks and depth: exact planes, after pictures that are not."""
    pictures = [key for key, one in named.items() if any(image.kind != "labels" for image in one.images)]
    if pictures and not _is_exact_plane(named[pictures[0]]):
        pictures = [key for key in pictures if not _is_exact_plane(named[key])]
    masks = [key for key in pictures if len(pictures) > 1 and _holds_masks(named[key])]
    if 0 < len(masks) < len(pictures):  # their pixels cannot tell them from drawings, and either guess could do harm
        raise OptionError(
            f"{masks[0]!r} looks like masks, which must not be blended; {_AS_LABELS}. "
            "Or list the collections of numbers in integers=, which may be []"
        )
    return [key for key in named if key not in pictures]


def _refuse_stretched(collection: Collection, key: str) -> None:
    """Beside 16 bits, a collection multiplies 8 by 257, unless they are labels."""
    stretched = (image for image in collection.images if image.depth == 8 and image.kind != "labels")
    if collection._resident.dtype.itemsize > 1 and (image := next(stretched, None)):
        raise OptionError(f"{key!r} has images of 16 bits, so the numbers in {image.name!r} would change; {_AS_LABELS}")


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
        if self._shown < channels:  # the alpha is drawn all the same, from 0 to 1
            means, stds = means_and_stds(options["mean"], options["std"], self._shown)
            options |= {"mean": [*means, 0], "std": [*stds, 1]}
            black = -torch.tensor(means) / torch.tensor(stds)
            self._black = black.to(collection.device, dtype)[:, None, None]
            self._is_data = torch.from_numpy(collection._resident.modes[indices] != BY_ALPHA).to(collection.device)

    def _over_black(self, crops: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        """The colour under a coverage of 0 is not stored, and must not show."""
        coverage = crops[:, -1:].masked_fill(self._is_data[ids, None, None, None], 1)
        return torch.lerp(self._black, crops[:, :-1], coverage)

    def draw(self, ids: torch.Tensor, size: tuple[int, int], form: torch.memory_format, **boxes: Any) -> torch.Tensor:
        stored_as = self._dtype or (torch.int16 if self._is_deep else torch.uint8)
        shape = len(ids), self._channels, *size[::-1]
        crops = torch.empty(shape, dtype=stored_as, device=ids.device, memory_format=form)
        out = crops.view(torch.uint16) if stored_as == torch.int16 else crops  # few operations take uint16
        self._collection.crops(self._indices[ids], size=size, layout="nchw", out=out, **boxes, **self._options)
        if self._shown < self._channels:
            return self._over_black(crops, ids).contiguous(memory_format=form)
        if self._dtype:
            return crops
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
            integers = _integer_keys(named)
        elif isinstance(integers, str) or not set(integers) <= named.keys():
            raise OptionError(f"integers must be a list of some of {', '.join(named)}, not {integers!r}")
        sides = _pair("size", size) if isinstance(listed(size), list | tuple) else (size, size)
        height, width = (whole("each side of size", side, 1, MAX_SIDE) for side in sides)
        crop = one_of("crop", crop, ("random-resized", "random", "center"))

        self.batch_size, self.device = whole("batch_size", batch_size, 1), torch.device(leader.device)
        self.rank, self.world_size = _seat(leader, rank, world_size)
        self._boxes = _Boxes(crop, width, height, _range("scale", scale, 1), _range("ratio", ratio, 1e6))
        flip = crop != "center" if flip is None else flip
        self._flip = _USUAL_FLIP * flip if isinstance(flip, bool) else number("flip", flip, 0, 1)
        self._shuffle, self._seed, self._drop_last = bool(shuffle), whole("seed", seed, 0), bool(drop_last)
        self._form = torch.channels_last if channels_last else torch.contiguous_format
        self._epoch, self._counts_epochs = 0, True
        self._is_sharded = leader._catalogue.shard[1] > 1
        self._share = leader._catalogue.longest_shard if self._is_sharded else -(-len(leader) // self.world_size)
        self._sizes, self._labels = (torch.from_numpy(one).to(self.device) for one in (leader.sizes, leader.labels))
        self._parts = {}
        for key, one in named.items():
            options: dict[str, Any] = {"filter": "nearest"} if key in integers else {"mean": mean, "std": std}
            if key in integers:
                _refuse_stretched(one, key)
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
