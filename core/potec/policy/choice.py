"""What a model would do for one request: the distribution over its eligible actions, worked out as far as asked.

With exploration e, an action a of cluster c has the probability

    (1 - e) * first(c) * second(a)  +  e * UNIFORM / eligible  +  e * (1 - UNIFORM) * wide_first(c) * wide_second(a)

`second` is 1 for the cluster's best action. `wide_first` is the first stage, flattened, and `wide_second` is a softmax
of the scores that favours little-tried actions. Every term needs the scores of cluster c alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.policy.runtime import Floats
from potec.policy.shelf import Rows, Shelf
from potec.records import Action, Decision

Probabilities = NDArray[np.float64]

UNIFORM = 0.3  # of exploration; keeps every propensity above exploration / (4 * eligible actions)
FLATTENING = 0.35  # exploration multiplies the first stage's logits by this
CURIOSITY = 1.0  # the logit that exploration adds for an untried action


class Distribution(NamedTuple):
    """Every eligible action of a request."""

    actions: list[str]
    probabilities: Probabilities


class ModelChoice:
    def __init__(self, shelf: Shelf, outputs: list[Floats], exploration: float, barred: Rows) -> None:
        """`outputs` are the context graph's; `barred` holds the sorted places on the shelf that are not eligible."""
        self._shelf, self._outputs, self._exploration, self._barred = shelf, outputs, exploration, barred
        self._manifest = shelf.runtime.model.manifest
        self._query = outputs[1]
        self._joints: dict[int, Probabilities] = {}
        self.eligible = len(shelf) - len(barred)
        if not self.eligible:
            return
        sizes = shelf.sizes
        if len(barred):
            sizes = sizes - np.bincount(shelf.cluster_at(barred), minlength=len(sizes))
        logits = self._cluster_logits(outputs[0], sizes)
        logits -= logits.max()
        first, wide = np.exp(logits), np.exp(FLATTENING * logits)
        self._first: Probabilities = first / first.sum()
        self._wide: Probabilities = wide * (exploration * (1 - UNIFORM) / wide.sum())
        self._floor = exploration * UNIFORM / self.eligible
        self.cluster_probabilities: Probabilities = (1 - exploration) * self._first + self._wide + self._floor * sizes

    def draw(self, rng: np.random.Generator) -> Decision:
        cluster = _sample(self.cluster_probabilities, rng.random())
        return self._decision(cluster, _sample(self._joint(cluster), rng.random()))

    def greedy(self) -> Decision:
        """The likeliest cluster's best action, with the propensity that it has when served."""
        cluster = int(self._first.argmax())
        return self._decision(cluster, int(self._scores(cluster).argmax()))

    def decision_for(self, action: str) -> Decision | None:
        """The record that choosing this action would leave. None for one that is not eligible."""
        places = self._shelf.places([action])
        if not len(places) or places[0] in self._barred:
            return None
        cluster = int(self._shelf.cluster_at(int(places[0])))
        return self._decision(cluster, int(places[0] - self._shelf.starts[cluster]))

    def without(self, action: str) -> "ModelChoice":
        """The choice for the next place of a slate."""
        barred = np.union1d(self._barred, self._shelf.places([action]))
        return ModelChoice(self._shelf, self._outputs, self._exploration, barred)

    def distribution(self) -> Distribution:
        """Scores every cluster, so its cost grows with the catalogue."""
        places = np.setdiff1d(np.arange(len(self._shelf)), self._barred, assume_unique=True)
        return Distribution(list(map(self._shelf.name, places.tolist())), self.probabilities_by_place()[places])

    def probabilities_by_place(self) -> Probabilities:
        """The probability of each place on the shelf; 0 for the barred ones."""
        return np.concatenate([self._joint(cluster) for cluster in np.flatnonzero(self._shelf.sizes).tolist()])

    def expected_reward(self, action: str | Action, position: int | None = None) -> float:
        """The reward model f(x, a), for any action: eligible, retired or never met."""
        shelf, manifest, model = self._shelf, self._manifest, self._shelf.runtime.model
        if isinstance(action, str) and len(places := shelf.places([action])):
            vector, cluster = shelf.vectors(places)[0], shelf.cluster_at(places)[0]
        elif isinstance(action, str) and (row := shelf.runtime.row.get(action)) is not None:
            vector, cluster = model.vectors[row], model.cluster[row]
        else:
            vectors, clusters, _ = shelf.runtime.place([Action(action) if isinstance(action, str) else action])
            vector, cluster = vectors[0], clusters[0]
        level = float(self._outputs[2][cluster] + vector @ self._outputs[3])
        if position and manifest.position_effects:
            level += manifest.position_effects[min(position, len(manifest.position_effects)) - 1]
        if manifest.link == "sigmoid":
            level = (1 + math.tanh(level / 2)) / 2
        elif manifest.link == "exp":
            level = math.exp(min(level, 20))
        return manifest.reward_offset + manifest.reward_scale * level

    def _cluster_logits(self, learned: Floats, sizes: Rows) -> Probabilities:
        logits = learned.astype(np.float64)
        if self._manifest.sharpness:
            logits += self._manifest.sharpness * self._best_leader_scores(sizes)
        logits[sizes == 0] = -np.inf
        return logits

    def _best_leader_scores(self, sizes: Rows) -> Probabilities:
        places, vectors, starts = self._shelf.leaders
        scores = vectors @ self._query
        if len(self._barred):
            scores[np.isin(places, self._barred)] = -np.inf
        best = np.zeros(len(sizes))
        best[self._shelf.sizes > 0] = np.maximum.reduceat(scores, starts)
        if len(self._barred):
            for cluster in np.flatnonzero(np.isinf(best) & (sizes > 0)).tolist():
                best[cluster] = self._scores(cluster).max()
        return best

    def _scores(self, cluster: int) -> Probabilities:
        scores = self._shelf.scores(cluster, self._query).astype(np.float64)
        if len(self._barred):
            scores[self._barred_in(cluster)] = -np.inf
        return scores

    def _barred_in(self, cluster: int) -> Rows:
        start, end = self._shelf.starts[cluster : cluster + 2]
        barred: Rows = self._barred[(self._barred >= start) & (self._barred < end)] - start
        return barred

    def _joint(self, cluster: int) -> Probabilities:
        """The probability of each action in one cluster."""
        if cluster in self._joints:
            return self._joints[cluster]
        if not self.cluster_probabilities[cluster]:
            return np.zeros(self._shelf.sizes[cluster])
        scores = self._scores(cluster)
        best = scores.argmax()
        scores -= scores[best]
        novelty = self._shelf.novelty[self._shelf.starts[cluster] : self._shelf.starts[cluster + 1]]
        joint: Probabilities = np.exp(scores / self._manifest.spread + CURIOSITY * novelty)
        joint *= self._wide[cluster] / joint.sum()
        joint += self._floor
        exploiting = (1 - self._exploration) * self._first[cluster]
        if self._manifest.second_stage == "argmax":
            joint[best] += exploiting
        else:
            second = np.exp(scores)
            joint += second * (exploiting / second.sum())
        if len(self._barred):
            joint[self._barred_in(cluster)] = 0
        self._joints[cluster] = joint
        return joint

    def _decision(self, cluster: int, index: int) -> Decision:
        # Rounding can carry a sum of shares past 1, or leave it just short where there is no other choice.
        certain = self.eligible == 1
        propensity = 1.0 if certain else min(float(self._joint(cluster)[index]), 1.0)
        of_cluster = min(max(float(self.cluster_probabilities[cluster]), propensity), 1.0)
        action = self._shelf.name(self._shelf.starts[cluster] + index)
        return Decision(action, propensity, self._manifest.clusters[cluster], of_cluster)


def _sample(masses: Probabilities, uniform: float) -> int:
    """An index in proportion to its mass; never one whose mass is 0."""
    passed = masses.cumsum()
    return int(passed.searchsorted((1 - uniform) * passed[-1]))
