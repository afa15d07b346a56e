"""The first stage, which is a softmax over the clusters, for one request or for a batch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from potec.policy.action_index import ActionIndex
from potec.policy.runtime import Floats, Indices
from potec.policy.score_terms import ScoreTerms
from potec.policy.softmax import Softmax, softmax

# Exploration multiplies the logits by this. It is part of the model format, since replay must give what was logged.
# It is an array because numpy would convert a Python float at every use.
INVERSE_TEMPERATURE = np.array(0.35, np.float32)
_BOTH_INVERSE_TEMPERATURES = np.array([1, INVERSE_TEMPERATURE], np.float32).reshape(2, 1, 1)


@dataclass(slots=True)
class FirstStage:
    likeliest: int  # the cluster with the largest logit, whose weight is 1
    exploit: Softmax  # [clusters]
    explore: Softmax  # [clusters], at a higher temperature


def cluster_logits(
    actions: ActionIndex, learned_logits: Floats, query: Floats, excluded: Indices, terms: ScoreTerms | None = None
) -> Floats:
    """The learned logits [..., clusters] plus each cluster's leader term for the query [..., dimension], as a copy.

    A cluster gets minus infinity if it is empty, or if the model uses leaders and all of the cluster's are excluded.
    """
    nonempty = actions.nonempty_clusters
    leader_terms: Floats | int = 0
    if terms is not None:
        leader_terms = terms.leader_logits(query, excluded)
    elif actions.runtime.model.manifest.sharpness:
        leader_terms = actions.leaders.logits(query, excluded)
    if len(nonempty) == len(actions.sizes):
        return learned_logits + leader_terms
    logits = np.full(learned_logits.shape, -np.inf, np.float32)
    logits.T[nonempty] = (learned_logits.take(nonempty, -1) + leader_terms).T
    return logits


def first_stage(logits: Floats) -> FirstStage:
    """It overwrites the logits [clusters]."""
    likeliest = int(logits.argmax())
    logits -= logits[likeliest]
    exploit = softmax(logits)
    logits *= INVERSE_TEMPERATURE
    return FirstStage(likeliest, exploit, softmax(logits))


def first_stages(logits: Floats) -> Iterator[FirstStage]:
    """`first_stage` for each row of the logits [requests, clusters], in as few numpy calls as one row takes."""
    shifted = logits - np.maximum.reduce(logits, 1, keepdims=True)
    weights = np.exp(shifted * _BOTH_INVERSE_TEMPERATURES).astype(float)  # [2, requests, clusters]
    totals = np.add.reduce(weights, 2).tolist()
    exploit = map(Softmax, weights[0], totals[0])
    explore = map(Softmax, weights[1], totals[1])
    return map(FirstStage, logits.argmax(1).tolist(), exploit, explore)
