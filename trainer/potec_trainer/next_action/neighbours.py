"""Item-based nearest neighbours, and each action's statistics: the arrays of a `HistoryModel`.

The similarity of i to j counts the people who took j soon after i, and is divided by both actions' popularity, as in an
asymmetric cosine. Events are counted for a block of actions at a time, so nothing is as large as actions times actions.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, vstack

from potec.history import FEATURES, HistoryModel
from potec_trainer.configs.default import HistoryConfig
from potec_trainer.configs.next_action import NextActionConfig
from potec_trainer.data.events import Events, Indices
from potec_trainer.next_action.moments import Moments

Floats = NDArray[np.float64]
BLOCK_EVENTS = 100_000
PRIOR_BASKETS = 5  # So many typical chances to repeat are added to each subject's own.


def nearest(counts: csr_array, first_action: int, popularity: Floats | Indices, config: HistoryConfig) -> csr_array:
    """The similarities to their nearest neighbours, of the actions whose pairs are counted in [block, actions]."""
    cells = counts.tocoo()
    damped = popularity + config.shrinkage
    power = config.popularity_power
    similarity = cells.data / (damped[first_action + cells.row] ** (1 - power) * damped[cells.col] ** power)
    order = np.lexsort((-similarity, cells.row))
    rank = np.arange(len(order)) - counts.indptr[cells.row]
    kept = order[rank < config.neighbours]
    return coo_array((similarity[kept], (cells.row[kept], cells.col[kept])), counts.shape).tocsr()


def history_model(
    path: str, table: csr_array, popularity: Floats | Indices, repeat_ratio: Floats, config: HistoryConfig
) -> HistoryModel:
    """Its weights are all 0. The similarities get a scale on which the logarithm in `history_features` bends."""
    unit = config.similarity_unit * table.data.mean() if table.nnz else 1.0
    statistics = np.log(np.stack([popularity + config.prior_people, repeat_ratio], axis=1)).astype(np.float32)
    starts, neighbours = table.indptr.astype(np.int64), table.indices.astype(np.int32)
    similarities = (table.data / unit).astype(np.float32)
    return HistoryModel(path, np.zeros(FEATURES, np.float32), starts, neighbours, similarities, statistics)


def count_events(path: str, moments: Moments, actions: int, config: NextActionConfig) -> HistoryModel:
    events = moments.events
    # In this order, one action's events are together, and among them each subject's in the order of time.
    by_action = np.argsort(events.action, kind="stable")
    is_again = (np.diff(events.action[by_action]) == 0) & (np.diff(events.subject[by_action]) == 0)
    group = np.append(0, np.cumsum(~is_again))
    share = np.empty(len(events))  # [events]: a subject's events of one action add up to 1
    share[by_action] = 1 / np.bincount(group)[group]
    popularity = np.bincount(events.action, share, actions)

    starts = np.append(0, np.bincount(events.action, minlength=actions).cumsum())
    max_events = config.max_pairs_per_action // config.targets.horizon
    # A best-seller is counted on every nth of its events, each standing for n.
    stride = (np.diff(starts) // max_events + 1)[events.action[by_action]]
    is_counted = np.arange(len(events)) % stride == 0
    bounds = np.unique([0, *starts[:-1].searchsorted(np.arange(0, len(events), BLOCK_EVENTS)), actions])
    blocks = []
    for first, end in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        part = starts[first] + np.flatnonzero(is_counted[starts[first] : starts[end]])
        earlier, later, weight = _pairs(events, by_action[part], stride[part], share, config)
        counts = coo_array((weight, (earlier - first, later)), (end - first, actions)).tocsr()
        blocks.append(nearest(counts, first, popularity, config.neighbours))

    repeated = by_action[:-1][is_again & (np.diff(moments.basket[by_action]) == 1)]
    repeat_ratio = _repeat_ratio(moments, repeated, np.sqrt(share), actions, config.prior_repeats)
    return history_model(path, vstack(blocks, "csr"), popularity, repeat_ratio, config.neighbours)


def _pairs(
    events: Events, chosen: Indices, stands_for: Indices, share: Floats, config: NextActionConfig
) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats]:
    """Each chosen event's action, another action that its subject took near it, and the pair's weight. All [pairs]."""
    gaps = np.arange(1, config.targets.horizon + 1)
    steps = np.concatenate([gaps, -gaps])
    step_weight = np.concatenate([gaps**-0.5, config.neighbours.backward_weight * gaps**-0.5])
    subject = events.subject[chosen, None]
    near = chosen[:, None] + steps
    row, step = np.nonzero((near >= events.starts[subject]) & (near < events.starts[subject + 1]))
    own, other = chosen[row], near[row, step]
    weight = stands_for[row] * step_weight[step] * np.sqrt(share[own] * share[other])
    differ = events.action[own] != events.action[other]
    return events.action[own[differ]], events.action[other[differ]], weight[differ]


def _repeat_ratio(moments: Moments, repeated: Indices, weight: Floats, actions: int, prior: float) -> Floats:
    """[actions]: how much more often it is in the subject's next basket again than those subjects' actions are."""
    events = moments.events
    last_basket = moments.basket[events.starts[events.subject + 1] - 1]
    chance = weight * (moments.basket < last_basket)
    taken = np.zeros(len(events))
    taken[repeated] = weight[repeated]
    overall_rate = taken.sum() / max(chance.sum(), 1)
    own_taken, own_chances = np.bincount(events.subject, taken), np.bincount(events.subject, chance)
    rate_of_subject = (own_taken + PRIOR_BASKETS * overall_rate) / (own_chances + PRIOR_BASKETS)
    expected = np.bincount(events.action, chance * rate_of_subject[events.subject], actions)
    return (np.bincount(events.action, taken, actions) + prior) / (expected + prior)
