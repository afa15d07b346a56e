"""Estimates pi0(c|x) from the clusters that the logs show, where nothing better is to be had.

    pi0(c|x)  ~  popularity of c's eligible actions, with this row's logger  *  exp(strength * network(x)[c])

Each half of the rows is estimated by what the other half taught, so a row's own action never inflates its value. The
strength, and a share that falls back on popularity alone, are those under which the halves predict each other best.
"""

from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.layers import Linear, inputs
from potec_trainer.nn.training_loop import Schedule, minimise
from potec_trainer.propensities.eligible_mass import EligibleMass, chunks

HIDDEN = 48
WORK = 60_000_000  # for each half: rows seen times (clusters + inputs + `OVERHEAD`)
OVERHEAD = 400
MAX_ROWS = 1_000_000  # that popularity is counted on
CALIBRATING_CELLS = 500_000  # rows times clusters
MAX_LOGGERS = 32  # the busiest are told apart; the others count as one
STRENGTHS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
FALLBACKS = (0.01, 0.05, 0.15, 0.4)


class Estimates:
    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._fitted: dict = {}

    def cluster_propensities(self, rows: Indices, clusters: ClusterMap, seed: int) -> NDArray[np.float64]:
        return estimated(self._data, self._fitted, rows, clusters, seed)


def estimated(data: Dataset, memo: dict, rows: Indices, clusters: ClusterMap, seed: int) -> NDArray[np.float64]:
    """The classifier learns from all of the data, whichever rows are asked about. It never sees a reward."""
    values = np.ones(len(rows))
    if len(rows) and len(clusters) > 1:
        key = "classifier", clusters.digest, seed, torch.get_default_device()
        if key not in memo:
            with torch.random.fork_rng(), torch.enable_grad():
                torch.manual_seed(seed)
                memo[key] = _fit(data, clusters, seed)
        halves, strength, fallback = memo[key]
        for side, half in enumerate(halves):
            places = np.flatnonzero(_side(rows) != side)
            for part in chunks(data, len(places), clusters):
                popular, (learned,) = half.probabilities(rows[places[part]], [strength])
                values[places[part]] = (1 - fallback) * learned + fallback * popular
    return values


class _Half(nn.Module):
    """What one half of the rows says about the logger."""

    def __init__(self, data: Dataset, rows: Indices, clusters: ClusterMap, logger: NDArray[np.int64]) -> None:
        super().__init__()
        self._data, self._cluster, self._logger = data, clusters.of_action, logger
        tries = np.bincount(data.action[rows], minlength=len(self._cluster))
        # An untried action keeps a little: a row for each cluster, or more where a row's candidates may all be rare.
        rows_to_spread = len(tries) / 2 if data.eligibilities.lists_candidates.any() else len(clusters)
        popularity = np.add(tries, rows_to_spread / len(tries), dtype=np.float64)
        listed = np.zeros(len(tries), bool)
        listed[: data.actions.served] = listed[data.action] = True
        self._eligible = EligibleMass(data, clusters, popularity, np.flatnonzero(listed))
        self._leaning = self._leanings(rows, np.bincount(self._cluster, popularity, len(clusters)).clip(1e-9))
        self.context = Linear.random(data.context_encoder, HIDDEN, sparse=True)
        self.by_logger = nn.Embedding.from_pretrained(torch.zeros(MAX_LOGGERS + 1, HIDDEN), freeze=False)
        self.head = nn.Linear(HIDDEN, len(clusters))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def loss(self, rows: Indices) -> Tensor:
        prior, learned, cluster = self._logits(rows)
        return functional.cross_entropy(prior + learned, cluster)

    @torch.no_grad()
    def probabilities(self, rows: Indices, strengths: list[float]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Of each row's own cluster: by popularity alone [rows], and with the network [strengths, rows]."""
        prior, learned, cluster = self._logits(rows)
        losses = [
            functional.cross_entropy(prior.add(learned, alpha=s), cluster, reduction="none") for s in [0, *strengths]
        ]
        values = torch.stack(losses).double().neg().exp().cpu().numpy()
        return values[0], values[1:]

    def _logits(self, rows: Indices) -> tuple[Tensor, Tensor, Tensor]:
        data = self._data
        logger = torch.as_tensor(self._logger[data.provenance.setup[rows]])
        mass = torch.as_tensor(self._eligible.by_cluster(rows)).clamp(min=1e-18).log().float()
        hidden = self.context(inputs(data.contexts, rows)) + self.by_logger(logger)
        cluster = torch.as_tensor(self._cluster[data.action[rows]].astype(np.int64))
        return mass + self._leaning[logger], self.head(functional.leaky_relu(hidden, 0.3)), cluster

    def _leanings(self, rows: Indices, overall: NDArray[np.float64]) -> Tensor:
        """[loggers, clusters]: the log of how much more than the others each logger chose each cluster."""
        data, count = self._data, len(overall)
        cell = self._logger[data.provenance.setup[rows]] * count + self._cluster[data.action[rows]]
        seen = np.bincount(cell, minlength=(MAX_LOGGERS + 1) * count).reshape(-1, count)
        expected = seen.sum(axis=1, keepdims=True) * overall / overall.sum()
        return torch.as_tensor(np.log((seen + 1) / (expected + 1))).float()


def _fit(data: Dataset, clusters: ClusterMap, seed: int) -> tuple[list[_Half], float, float]:
    rng = np.random.default_rng(seed)
    sample = rng.choice(len(data), min(len(data), MAX_ROWS), replace=False)
    sides = [sample[_side(sample) == side] for side in (0, 1)]
    logger = _loggers(data)
    halves = [_Half(data, rows, clusters, logger) for rows in sides]
    offered = len(data.eligibilities.members) // max(len(data.eligibilities.lists_candidates), 1)
    cost = (
        OVERHEAD + len(clusters) + data.context_encoder.width + 4 * (len(data.contexts.tokens) // len(data) + offered)
    )
    for half, rows in zip(halves, sides, strict=True):
        if len(taught := rows[: WORK // cost]):
            batch = int(np.clip(len(taught) // 40, 64, 512))
            schedule = Schedule(
                int(np.clip(WORK // cost // len(taught), 1, 4)), batch, learning_rate=0.03, weight_decay=0.3
            )
            minimise("Estimating the logger", half, half.loss, taught, schedule, seed)
    judging = int(np.clip(CALIBRATING_CELLS // (len(clusters) + offered), 200, 5000))
    return halves, *_calibrated(halves, [rows[:judging] for rows in reversed(sides)])


def _calibrated(halves: list[_Half], unseen: list[Indices]) -> tuple[float, float]:
    results = [
        half.probabilities(rows, list(STRENGTHS)) for half, rows in zip(halves, unseen, strict=True) if len(rows)
    ]
    popular, learned = (np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True))

    def likelihood(setting: tuple[int, float]) -> float:
        strength, fallback = setting
        return float(np.log((1 - fallback) * learned[strength] + fallback * popular + 1e-12).sum())

    strength, fallback = max(product(range(len(STRENGTHS)), FALLBACKS), key=likelihood)
    return STRENGTHS[strength], fallback


def _loggers(data: Dataset) -> NDArray[np.int64]:
    """A number for each setup's logger."""
    numbers: dict[tuple[str | None, bool], int] = {}
    kinds = [(setup.model, setup.propensity_source == "served") for setup in data.provenance.setups]
    logger = np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds])
    rows = np.bincount(logger, np.bincount(data.provenance.setup, minlength=len(logger)))
    rank: NDArray[np.int64] = np.argsort(np.argsort(-rows, kind="stable"))[logger]
    return rank.clip(max=MAX_LOGGERS)


def _side(rows: Indices) -> NDArray[np.uint64]:
    """0 or 1, by a hash of the row's number, so that no period in the logs sorts them."""
    mixed = rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    side: NDArray[np.uint64] = ((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(63)
    return side
