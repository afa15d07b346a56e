"""Clusters of similar actions that are even in size, for speed, and in logged mass, for small weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap

SAMPLE = 2000  # actions that decide the direction of a cut
LEEWAY = 0.15  # how far, as a share of one cluster, a cut may move to fall in a gap


def balanced_clusters(vectors: NDArray[Any], mass: NDArray[Any], count: int, seed: int) -> ClusterMap:
    """Halves the actions again and again by 2-means. Size and mass weigh equally, so no cluster has much over twice
    its share of either, unless one action alone has."""
    rng = np.random.default_rng(seed)
    load = 1 / len(vectors) + mass / max(mass.sum(), 1e-300)
    load = np.minimum(load, load.sum() / count)
    labels = np.zeros(len(vectors), np.int64)
    pending = [(np.arange(len(vectors)), 0, min(count, len(vectors)))]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1:
            labels[members] = first
            continue
        along = vectors[members] @ _direction(vectors, members, load, rng)
        order = np.argsort(along, kind="stable")
        members, left = members[order], parts // 2
        cut = _cut(along[order], load[members], left, parts)
        pending += [(members[:cut], first, left), (members[cut:], first + left, parts - left)]
    return ClusterMap.numbered(labels)


def _direction(
    vectors: NDArray[Any], members: NDArray[np.int64], load: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[Any]:
    """From the first principal axis to the line between the centres of the two halves."""
    sample = vectors[rng.choice(members, min(SAMPLE, 4 * len(members)), p=load[members] / load[members].sum())]
    sample = sample - sample.mean(axis=0)
    direction: NDArray[Any] = rng.standard_normal((vectors.shape[1],)).astype(vectors.dtype)
    for step in range(10):
        along = sample @ direction
        direction = (along if step < 5 else np.sign(along - np.median(along))) @ sample
        direction /= np.linalg.norm(direction) or 1
    return direction


def _cut(along: NDArray[Any], load: NDArray[np.float64], left: int, parts: int) -> int:
    """The widest gap near the place that gives `left` of the parts their share of the load."""
    shares = load.cumsum() / load.sum() * parts
    low, high = (np.searchsorted(shares, [left - LEEWAY, left + LEEWAY]) + 1).clip(left, len(load) - (parts - left))
    return int(low + np.diff(along[low - 1 : high + 1]).argmax())
