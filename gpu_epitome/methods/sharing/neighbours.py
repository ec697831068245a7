"""Which images show the same things, without comparing all with all.

Every feature gets a code whose bits are the signs of random projections, so alike features have codes that begin alike.
Sorted by code, each feature lies beside its likeliest match in the whole collection, and a pair that really is alike
votes for its two images. A few such lists, with different projections, make up for the matches that one of them parts.
"""

from collections.abc import Sequence

import numpy as np

from ...device import Device
from . import tuning
from .features import TERMS, Features


def likenesses(device: Device, features: Sequence[Features]) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of images, int[pair][2] with the lower first, and the votes for each."""
    images = np.repeat(np.arange(len(features)), [2 * len(own.axes) for own in features])
    if not len(images):
        return np.zeros((0, 2), int), np.zeros(0)
    program, random = device.program("methods/sharing/features"), np.random.default_rng(0)
    descriptors, pairs, votes = device.upload(np.concatenate([own.descriptors for own in features])), [], []
    for _ in range(tuning.HASHES):
        codes, apart = device.empty(len(images), np.uint32), device.empty(len(images) - 1, np.float32)
        planes = device.upload(2 * random.integers(0, 2, (TERMS, 32), np.int32) - 1)
        program.hash_features(
            len(images), descriptors=descriptors, planes=planes, codes=codes, cost=10_000 / device.lanes
        )
        # Equal codes are shuffled, so that the order of the files decides nothing.
        order = np.argsort(device.download(codes) + random.random(len(images)))
        program.compare_in_order(
            len(images) - 1, descriptors=descriptors, order=device.upload(order, np.int32), distances=apart, cost=400
        )
        one, other, distances = images[order[:-1]], images[order[1:]], device.download(apart)
        counts = (one != other) & (distances < 2 * tuning.NEAR_MATCH)
        pairs.append((np.minimum(one, other) * len(features) + np.maximum(one, other))[counts])
        votes.append(np.exp(-distances[counts] / tuning.NEAR_MATCH))
    distinct, index = np.unique(np.concatenate(pairs), return_inverse=True)
    return np.column_stack(np.divmod(distinct, len(features))), np.bincount(index, np.concatenate(votes), len(distinct))


def neighbours_of(device: Device, features: Sequence[Features]) -> list[dict[int, float]]:
    """For each image, the most alike others and their votes. In a handful of images, all are neighbours."""
    count = len(features)
    is_handful = count <= 2 * tuning.NEIGHBOURS
    found = [dict.fromkeys(set(range(count)) - {n}, 0.0) if is_handful else {} for n in range(count)]
    pairs, votes = likenesses(device, features)
    ends, others, votes = pairs.T.ravel(), pairs.T[::-1].ravel(), np.tile(votes, 2)
    order = np.lexsort((-votes, ends))
    ranks = np.arange(len(order)) - np.searchsorted(ends[order], ends[order])
    kept = order[is_handful | (ranks < tuning.NEIGHBOURS)]
    for one, other, vote in zip(ends[kept].tolist(), others[kept].tolist(), votes[kept].tolist()):
        found[one][other] = found[other][one] = vote
    return found
