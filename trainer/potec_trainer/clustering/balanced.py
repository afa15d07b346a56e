"""Balanced bisecting k-means: clusters that are even in size, for speed, and in logged rows, for small weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap

SAMPLE_ACTIONS = 2000  # decide the direction of a cut
POWER_STEPS = 5
TWO_MEANS_STEPS = 5
MAX_IMBALANCE = 0.15  # A cut may move by this share of one cluster's load, in order to fall in a gap.


def balanced_clusters(vectors: NDArray[Any], logged_rows: NDArray[Any], count: int, seed: int) -> ClusterMap:
    """Halves the actions again and again. `vectors` is [actions, dimension], and `logged_rows` is [actions].

    An action's load is its share of the actions plus its share of the rows. So no cluster has much over twice its share
    of either, unless one action alone has.
    """
    rng = np.random.default_rng(seed)
    load = 1 / len(vectors) + logged_rows / max(logged_rows.sum(), 1e-300)
    load = np.minimum(load, load.sum() / count)
    labels = np.zeros(len(vectors), np.int64)
    # Each entry holds some actions, the first label that they may use, and how many clusters they are to make.
    pending = [(np.arange(len(vectors)), 0, min(count, len(vectors)))]
    while pending:
        members, first_label, clusters = pending.pop()
        if clusters == 1:
            labels[members] = first_label
            continue
        projections = vectors[members] @ _cut_direction(vectors, members, load, rng)
        order = np.argsort(projections, kind="stable")
        members = members[order]
        left = clusters // 2
        cut = _cut_index(projections[order], load[members], left, clusters)
        pending.append((members[:cut], first_label, left))
        pending.append((members[cut:], first_label + left, clusters - left))
    return ClusterMap.numbered(labels)


def _cut_direction(
    vectors: NDArray[Any], members: NDArray[np.int64], load: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[Any]:
    """Power iteration finds the first principal axis. 2-means then turns it to the line between the halves' centres."""
    sampled = rng.choice(members, min(SAMPLE_ACTIONS, 4 * len(members)), p=load[members] / load[members].sum())
    sample = vectors[sampled] - vectors[sampled].mean(axis=0)
    direction: NDArray[Any] = rng.standard_normal((vectors.shape[1],)).astype(vectors.dtype)
    for step in range(POWER_STEPS + TWO_MEANS_STEPS):
        projections = sample @ direction
        weights = projections if step < POWER_STEPS else np.sign(projections - np.median(projections))
        direction = weights @ sample
        direction /= np.linalg.norm(direction) or 1
    return direction


def _cut_index(projections: NDArray[Any], load: NDArray[np.float64], left: int, clusters: int) -> int:
    """The widest gap in the sorted projections, near the point that gives `left` clusters their share of the load."""
    load_in_clusters = load.cumsum() / load.sum() * clusters
    bounds = np.searchsorted(load_in_clusters, [left - MAX_IMBALANCE, left + MAX_IMBALANCE]) + 1
    # Each side needs an action for each of its clusters.
    low, high = bounds.clip(left, len(load) - (clusters - left))
    return int(low + np.diff(projections[low - 1 : high + 1]).argmax())
