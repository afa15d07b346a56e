"""What a model would do for one request: the distribution over its eligible actions, worked out as far as asked.

With exploration e, an action a of cluster c has the probability

    (1 - e) * first(c) * second(a)  +  e * UNIFORM / eligible  +  e * (1 - UNIFORM) * wide_first(c) * wide_second(a)

`second` is 1 for the cluster's best action. `wide_first` is the first stage, flattened, and `wide_second` is a softmax
of the scores that favours little-tried actions. Every term needs the scores of cluster c alone.

The arrays are small, so a decision's time goes to the number of numpy calls. That is why the code works in place, and
calls methods and ufuncs rather than the functions that wrap them.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from potec.policy.action_index import ActionIndex, Rows
from potec.policy.first_stage import FirstStage, Probabilities, Weights, cluster_logits, first_stage, weights_of
from potec.policy.runtime import Floats
from potec.records import Action, Decision

UNIFORM = 0.3  # of exploration; keeps every propensity above exploration / (4 * eligible actions)

# A cluster's best action; `second`, or None where the best is taken; and `wide_second`.
_SecondStage = tuple[int, Weights | None, Weights]


class Distribution(NamedTuple):
    """Every eligible action of a request."""

    actions: list[str]
    probabilities: Probabilities


class ModelChoice:
    def __init__(
        self,
        shelf: ActionIndex,
        outputs: Sequence[Floats],
        exploration: float,
        excluded: Rows,
        first: FirstStage | None = None,
    ) -> None:
        """`outputs` are the context graph's; `excluded` holds the sorted places on the shelf that are not eligible."""
        self._shelf, self._outputs, self._exploration, self._excluded = shelf, outputs, exploration, excluded
        self._manifest = shelf.runtime.model.manifest
        self._query = outputs[1]
        self._second_stages: dict[int, _SecondStage] = {}
        self.eligible = len(shelf.rows) - len(excluded)
        if not self.eligible:
            return
        sizes = shelf.counts
        if len(excluded):
            sizes = sizes - np.bincount(shelf.cluster_at(excluded), minlength=len(sizes))
        first = first or first_stage(self._cluster_logits(sizes))
        self._likeliest, (self._first, total), (self._wide, wide_total) = first
        # A cluster's weight times the share is its probability by the first term, or by the last.
        self._first_share, self._wide_share = (1 - exploration) / total, exploration * (1 - UNIFORM) / wide_total
        self._sizes, self._floor = sizes, exploration * UNIFORM / self.eligible

    @cached_property
    def cluster_probabilities(self) -> Probabilities:
        return self._first_share * self._first + self._wide_share * self._wide + self._sizes * self._floor

    def draw(self, rng: np.random.Generator) -> Decision:
        """One of the three terms, and then an action by that term."""
        term = rng.random()
        if term < 1 - self._exploration:
            cluster = self._first_stage(term, rng)
            best, soft, _ = self._second_stage(cluster)
            return self._decision(cluster, best if soft is None else _sample(soft[0], rng))
        if term < 1 - self._exploration * UNIFORM:
            cluster = _sample(self._wide, rng)
            _, _, (wide, _) = self._second_stage(cluster)
            return self._decision(cluster, _sample(wide, rng))
        cluster = _sample(self._sizes, rng)
        eligible = np.ones(self._shelf.sizes[cluster])
        eligible[self._excluded_in(cluster)] = 0
        return self._decision(cluster, _sample(eligible, rng))

    def greedy(self) -> Decision:
        """The likeliest cluster's best action, with the propensity that it has when served."""
        return self._decision(self._likeliest, int(self._scores(self._likeliest).argmax()))

    def decision_for(self, action: str) -> Decision | None:
        """The record that choosing this action would leave. None for one that is not eligible."""
        place = self._shelf.place(action)
        if place is None or (len(self._excluded) and place in self._excluded):
            return None
        cluster = self._shelf.cluster_of(place)
        return self._decision(cluster, place - self._shelf.edges[cluster])

    def without(self, action: str) -> "ModelChoice":
        """The choice for the next place of a slate."""
        excluded, place = self._excluded, self._shelf.place(action)
        if place is not None and place not in excluded:
            before = excluded.searchsorted(place)
            excluded = np.concatenate([excluded[:before], [place], excluded[before:]])
        return ModelChoice(self._shelf, self._outputs, self._exploration, excluded)

    def distribution(self) -> Distribution:
        """Scores every cluster, so its cost grows with the catalogue."""
        places = np.delete(np.arange(len(self._shelf)), self._excluded)
        return Distribution(self._shelf.names(places), self.probabilities_by_index()[places])

    def probabilities_by_index(self) -> Probabilities:
        """The probability of each place on the shelf; 0 for the excluded ones."""
        shelf, clusters = self._shelf, self._shelf.stocked
        starts, sizes = shelf.starts[clusters], shelf.sizes[clusters]

        def shared_out(masses: Probabilities, logits: Floats) -> Probabilities:
            weights = np.exp(logits).astype(np.float64)
            totals = np.add.reduceat(weights, starts).clip(min=1e-300)  # a cluster may be excluded whole
            weights *= (masses[clusters] / totals).repeat(sizes)
            return weights

        scores = np.concatenate([shelf.scores(cluster, self._query) for cluster in clusters.tolist()])
        scores[self._excluded] = -np.inf
        scores -= np.maximum.reduceat(scores, starts).clip(min=np.finfo(np.float32).min).repeat(sizes)
        exploiting, exploring = self._first_share * self._first, self._wide_share * self._wide
        joint = shared_out(exploring, self._wide_logits(scores, shelf.novelty))
        joint += self._floor
        if self._manifest.second_stage == "argmax":
            tops = np.flatnonzero(scores == 0)
            led, first = np.unique(shelf.cluster_at(tops), return_index=True)
            joint[tops[first]] += exploiting[led]
        else:
            joint += shared_out(exploiting, scores)
        joint[self._excluded] = 0
        return joint

    def expected_reward(self, action: str | Action, position: int | None = None) -> float:
        """The reward model f(x, a), for any action: eligible, retired or never met."""
        shelf, manifest, model = self._shelf, self._manifest, self._shelf.runtime.model
        if isinstance(action, str) and (place := shelf.place(action)) is not None:
            vector, cluster = shelf.vector(place), shelf.cluster_of(place)
        elif isinstance(action, str) and (row := model.actions.row(action)) >= 0:
            vector, cluster = model.vectors[row], model.cluster[row]
        else:
            vectors, clusters, _ = shelf.runtime.embed([Action(action) if isinstance(action, str) else action])
            vector, cluster = vectors[0], clusters[0]
        level = float(self._outputs[2][cluster] + vector.dot(self._outputs[3]))
        if position and manifest.position_effects:
            level += manifest.position_effects[min(position, len(manifest.position_effects)) - 1]
        if manifest.link == "sigmoid":
            level = (1 + math.tanh(level / 2)) / 2
        elif manifest.link == "exp":
            level = math.exp(min(level, 20))
        return manifest.reward_offset + manifest.reward_scale * level

    def _cluster_logits(self, sizes: Probabilities) -> Floats:
        """A cluster whose leaders are all excluded is led by its best action."""
        learned = self._outputs[0]
        logits = cluster_logits(self._shelf, learned, self._query, self._excluded)
        if len(self._excluded):
            for cluster in (np.isinf(logits) & (sizes > 0)).nonzero()[0].tolist():
                logits[cluster] = learned[cluster] + self._manifest.sharpness * self._scores(cluster).max()
            logits[sizes == 0] = -np.inf
        return logits

    def _scores(self, cluster: int) -> Floats:
        scores = self._shelf.scores(cluster, self._query)
        if len(self._excluded):
            scores[self._excluded_in(cluster)] = -np.inf
        return scores

    def _excluded_in(self, cluster: int) -> Rows:
        start, end = self._shelf.edges[cluster : cluster + 2]
        excluded: Rows = self._excluded[self._excluded.searchsorted(start) : self._excluded.searchsorted(end)] - start
        return excluded

    def _wide_logits(self, scores: Floats, novelty: Floats) -> Floats:
        logits = scores / self._manifest.spread
        logits += novelty  # an untried action gains one logit
        return logits

    def _first_stage(self, term: float, rng: np.random.Generator) -> int:
        """`term` is uniform below 1 - e. The likeliest cluster has the weight 1, and mostly wins without a search."""
        if term < self._first_share:
            return self._likeliest
        others = self._first.copy()
        others[self._likeliest] = 0
        return _sample(others, rng)

    def _second_stage(self, cluster: int) -> _SecondStage:
        """Of a cluster that has an eligible action."""
        if found := self._second_stages.get(cluster):
            return found
        scores, edges = self._scores(cluster), self._shelf.edges
        best = int(scores.argmax())
        scores -= scores.item(best)
        soft = None if self._manifest.second_stage == "argmax" else weights_of(scores)
        wide = weights_of(self._wide_logits(scores, self._shelf.novelty[edges[cluster] : edges[cluster + 1]]))
        return self._second_stages.setdefault(cluster, (best, soft, wide))

    def _decision(self, cluster: int, index: int) -> Decision:
        """For an eligible action."""
        best, soft, (wide, total) = self._second_stage(cluster)
        exploiting = self._first_share * self._first.item(cluster)
        exploring = self._wide_share * self._wide.item(cluster)
        second = index == best if soft is None else soft[0].item(index) / soft[1]
        propensity = exploiting * second + exploring * wide.item(index) / total + self._floor
        # Rounding can carry a sum of shares past 1, or leave it just short where there is no other choice.
        propensity = 1.0 if self.eligible == 1 else min(propensity, 1.0)
        of_cluster = min(max(exploiting + exploring + self._sizes.item(cluster) * self._floor, propensity), 1.0)
        action = self._shelf.name(self._shelf.edges[cluster] + index)
        return Decision(action, propensity, self._manifest.clusters[cluster], of_cluster)


def _sample(weights: Probabilities, rng: np.random.Generator) -> int:
    """An index in proportion to its weight; never one whose weight is 0."""
    passed = np.add.accumulate(weights)
    return int(passed.searchsorted((1 - rng.random()) * passed.item(-1)))
