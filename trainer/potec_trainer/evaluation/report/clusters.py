"""What a policy does with each cluster, on recent requests."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from potec.policy.served import ModelPolicy
from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.logged_filters import logged_choices
from potec_trainer.evaluation.scoring import cluster_map

MAX_REQUESTS = 2000
MAX_TYPICAL = 4


class ClusterProfile(NamedTuple):
    name: str
    size: int  # actions in today's catalogue
    logged: float  # its share of the logs
    traffic: float  # its share of the policy's decisions
    typical: list[str]  # the actions that the policy chooses most there, then those logged most


def profiles(policy: ModelPolicy, data: Dataset) -> list[ClusterProfile]:
    """The busiest first."""
    clusters = cluster_map(policy, data)
    traffic = np.zeros(len(clusters))
    chosen = defaultdict[str | None, Counter[str]](Counter)
    for _, choice in logged_choices(policy, data, np.argsort(data.provenance.time, kind="stable")[-MAX_REQUESTS:]):
        if choice.eligible:
            traffic += choice.cluster_probabilities
            best = choice.greedy()
            chosen[best.cluster][best.action] += 1
    row_counts = np.bincount(data.action, minlength=len(data.actions.ids))
    logged = np.bincount(clusters.of_action, row_counts, len(clusters)) / max(len(data), 1)
    # Each cluster's members in today's catalogue, the most often logged first.
    served = clusters.of_action[: data.actions.served]
    by_row_count = np.lexsort((-row_counts[: len(served)], served))
    members = np.split(by_row_count, np.searchsorted(served[by_row_count], np.arange(1, len(clusters))))
    traffic /= traffic.sum() or 1

    def profile(cluster: int) -> ClusterProfile:
        name = clusters.names[cluster]
        favourites = [action for action, _ in chosen[name].most_common(MAX_TYPICAL)]
        typical = list(dict.fromkeys(favourites + [data.actions.ids[a] for a in members[cluster][:MAX_TYPICAL]]))
        return ClusterProfile(
            name, len(members[cluster]), float(logged[cluster]), float(traffic[cluster]), typical[:MAX_TYPICAL]
        )

    return list(map(profile, np.argsort(-traffic, kind="stable").tolist()))
