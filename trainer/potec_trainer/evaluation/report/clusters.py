"""What a policy does with each cluster, on recent requests."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from potec.policy.served import ModelPolicy
from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.scoring import cluster_map

REQUESTS = 2000
TYPICAL = 4


class Profile(NamedTuple):
    name: str
    size: int  # actions in today's catalogue
    logged: float  # its share of the logs
    traffic: float  # its share of the policy's decisions
    typical: list[str]  # the actions that the policy chooses most there, then those logged most


def profiles(policy: ModelPolicy, data: Dataset) -> list[Profile]:
    """The busiest first."""
    clusters = cluster_map(policy, data)
    traffic, chosen = np.zeros(len(clusters)), defaultdict[str | None, Counter[str]](Counter)
    for log in data.logs(np.argsort(data.provenance.time, kind="stable")[-REQUESTS:]):
        if (choice := policy.consider(log.context, log.eligibility)).eligible:
            traffic += choice.cluster_probabilities
            best = choice.greedy()
            chosen[best.cluster][best.action] += 1
    tries = np.bincount(data.action, minlength=len(data.actions.ids))
    logged = np.bincount(clusters.of_action, tries, len(clusters)) / max(len(data), 1)
    served = clusters.of_action[: data.actions.served]
    by_tries = np.lexsort((-tries[: len(served)], served))
    members = np.split(by_tries, np.searchsorted(served[by_tries], np.arange(1, len(clusters))))
    traffic /= traffic.sum() or 1

    def profile(cluster: int) -> Profile:
        name = clusters.names[cluster]
        favourites = [action for action, _ in chosen[name].most_common(TYPICAL)]
        typical = list(dict.fromkeys(favourites + [data.actions.ids[a] for a in members[cluster][:TYPICAL]]))
        return Profile(name, len(members[cluster]), float(logged[cluster]), float(traffic[cluster]), typical[:TYPICAL])

    return list(map(profile, np.argsort(-traffic, kind="stable").tolist()))
