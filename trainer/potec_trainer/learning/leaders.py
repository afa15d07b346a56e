"""The actions that often win. The first stage values a cluster by its best leader, so no decision scans them all."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.learning.lesson import thinned
from potec_trainer.learning.scorer import Scorer, chunks
from potec_trainer.networks.nets import Net

MOST_SCORES = 1_000_000_000  # contexts * actions, to find them
CONTEXTS = 6000
RUNNERS_UP = 3  # a cluster's best action earns a point where the cluster is among so many best
MOST_CELLS = 1 << 20  # leaders * dimension: the cost of a decision
COVERAGE = 0.99  # of the points


@torch.no_grad()
def choose_leaders(
    data: Dataset, rows: Indices, clusters: ClusterMap, scorer: Scorer, effect: Net, proven: Indices
) -> NDArray[np.bool_]:
    """Each cluster's commonest winner; then the commonest winners overall, and `proven` ones, while there is room."""
    served = data.actions.served
    points, local = np.zeros(len(data.actions.ids)), np.zeros(len(data.actions.ids))
    rows = thinned(rows, int(np.clip(MOST_SCORES // max(served, 1), 500, CONTEXTS)))
    queries, value = scorer.queries(data, rows), effect.apply_to(data.contexts, rows)
    best = np.zeros(value.shape, np.int64)
    order = np.argsort(clusters.of_action[:served], kind="stable")
    groups = np.split(order, np.searchsorted(clusters.of_action[order], np.arange(1, len(clusters))))
    for cluster, members in enumerate(groups):
        if len(members):
            score, place = _best_of(queries, scorer.vectors(data, members))
            value[:, cluster] += score
            best[:, cluster] = members[place.cpu().numpy()]
            np.add.at(local, best[:, cluster], 1)
        else:
            value[:, cluster] = -torch.inf
    leader = np.zeros(len(points), bool)
    leader[[members[local[members].argmax()] for members in groups if len(members)]] = True
    top = value.topk(min(RUNNERS_UP, int(leader.sum())), dim=1).indices.cpu().numpy()
    for rank, cluster in enumerate(top.T):
        np.add.at(points, best[np.arange(len(rows)), cluster], 0.25**rank)
    winners = np.argsort(-points, kind="stable")
    winners = winners[: np.searchsorted(points[winners].cumsum(), COVERAGE * points.sum()) + 1]
    wanted = np.concatenate([winners, proven[~np.isin(proven, winners)]])
    leader[wanted[wanted < served][: MOST_CELLS // scorer.own.shape[1]]] = True
    return leader


def _best_of(queries: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    parts = [(part @ vectors.T).max(dim=1) for part in queries.split(max(1, 4_000_000 // len(vectors)))]
    return torch.cat([part.values for part in parts]), torch.cat([part.indices for part in parts])


@torch.no_grad()
def cluster_bests(
    data: Dataset, rows: Indices, clusters: ClusterMap, leader: NDArray[np.bool_], scorer: Scorer, valuer: Scorer
) -> tuple[Tensor, Tensor]:
    """[rows, clusters]: the score of the best eligible leader or candidate, and the h that `valuer` gives that action.

    The score is minus infinity where there is none. `valuer` has the same action vectors as `scorer`.
    """
    scores, values = torch.full((len(rows), len(clusters)), -torch.inf), torch.zeros(len(rows), len(clusters))
    leaders, offers = np.flatnonzero(leader), data.offers
    queries, reward_queries = scorer.queries(data, rows), valuer.queries(data, rows)
    order = np.argsort(data.offer[rows], kind="stable")
    distinct, starts = np.unique(data.offer[rows][order], return_index=True)
    listed = [offers.members[offers.offsets[o] : offers.offsets[o + 1]] if o >= 0 else leaders[:0] for o in distinct]
    pool = np.unique(np.concatenate([leaders, *listed], dtype=np.int64))
    vectors = scorer.vectors(data, pool)
    for offer, members, places in zip(distinct, listed, np.split(order, starts[1:]), strict=True):
        only = offer >= 0 and offers.only[offer]
        eligible = members if only else leaders[~np.isin(leaders, data.actions.owner[members])]
        if not len(eligible):
            continue
        own = vectors[pool.searchsorted(eligible)]
        cluster = torch.as_tensor(clusters.of_action[data.actions.owner[eligible]]).long()
        for part in chunks(places, max(1, 2_000_000 // len(eligible))):
            score, index = queries[part] @ own.T, cluster.expand(len(part), -1)
            scores[part] = scores[part].scatter_reduce(1, index, score, "amax")
            won = (reward_queries[part] @ own.T).masked_fill(score < scores[part].gather(1, index), -torch.inf)
            values[part] = values[part].scatter_reduce(1, index, won, "amax", include_self=False)
    return scores, values
