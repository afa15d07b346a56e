"""Estimates the logger's propensities from its choices.

    p(a|x) = rate(a) * exp(trust * s(x, a)) / the sum of the same over the eligible actions

`rate` is how much more often than by chance an action was chosen, and `s` is a dot product of two towers. A row is
scored by towers that did not see it, and `trust` is chosen on such rows, so a context that tells nothing is ignored.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import orjson
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from potec.features.encoder import Encoded, Encoder, features_with_cluster
from potec.features.schema_inference import infer_encoder
from potec.records import Action
from potec.store.bulk import chunks
from potec_trainer.ingest.unknown_propensities import Choice, offered
from potec_trainer.nn.layers import MLP, Linear, inputs
from potec_trainer.nn.training_loop import Schedule, minimise

Indices = NDArray[np.int64]

_FOLDS = 3
_FITTED_ROWS = 300_000  # a sample of about this many teaches the towers
_MIN_FITTED_ROWS = 100
_RIVALS_IN_FITTING, _RIVALS_IN_SCORING = 256, 4096  # with more actions than this, the sum is taken over a sample
_MAX_CANDIDATES = 64  # likewise
_BATCH = 256
_TRUSTS = (0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1)
_FLOOR = 1e-3  # of the uniform propensity: one misjudged row must not outweigh all the others


def estimate(choices: Callable[[], Iterator[Choice]], rows: int, catalogue: Iterable[Action]) -> Iterator[float]:
    """A propensity for each of the choices, which are gone through three times. The same input gives the same ones."""
    rng = np.random.default_rng(0)
    actions = _Actions(choices(), catalogue)
    fold, sampled = rng.integers(_FOLDS, size=rows, dtype=np.int8), rng.random(rows) < _FITTED_ROWS / rows
    sample = list(itertools.compress(choices(), sampled))
    encoder = infer_encoder(orjson.loads(choice.context) for choice in sample)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        towers = [_Towers(encoder, actions) for _ in range(_FOLDS)]
    trust = _fit(towers, _Rows.of(sample, encoder, actions, rng), fold[sampled], rng)
    del sample
    done = 0
    for piece in chunks(choices(), lambda choice: len(choice.context)):
        found = _held_out(towers, _Rows.of(piece, encoder, actions, rng), fold[done : done + len(piece)], [trust], rng)
        yield from np.clip(np.exp(found[0]), _FLOOR / len(actions.rate), 1).tolist()
        done += len(piece)


class _Actions:
    def __init__(self, choices: Iterable[Choice], catalogue: Iterable[Action]) -> None:
        described = {action.action: action for action in catalogue}
        chosen: dict[str, float] = {}
        by_chance: dict[str, float] = {}
        open_rows = 0
        for _, name, eligibility in choices:
            chosen[name] = chosen.get(name, 0) + 1
            open_rows += eligibility.candidates is None
            described |= {c.action: c for c in eligibility.candidates or () if isinstance(c, Action)}
            for candidate in (names := offered(eligibility)):
                by_chance[candidate] = by_chance.get(candidate, 0) + 1 / len(names)
        self.number = {name: number for number, name in enumerate(described | chosen | by_chance)}
        counts, expected = (np.array([tally.get(name, 0.0) for name in self.number]) for tally in (chosen, by_chance))
        self.rate = _shrunk_rates(counts, expected + open_rows / len(self.number))
        self._cumulative = np.cumsum(self.rate)
        records = [features_with_cluster(described.get(name, Action(name))) | {"\tid": f"a{n}"} for name, n in self.number.items()]
        self.encoder = infer_encoder(records)
        self.encoded = self.encoder.encode_all(records)

    def rivals(self, most: int, rng: np.random.Generator) -> tuple[Indices, NDArray[np.float64]]:
        """Actions and weights, such that a weighted sum over them is on average the sum over all actions by rate."""
        if len(self.rate) <= most:
            return np.arange(len(self.rate)), self.rate
        step = self._cumulative[-1] / most
        drawn, times = np.unique(
            np.searchsorted(self._cumulative, (np.arange(most) + rng.random()) * step), return_counts=True
        )
        return drawn, times * step


def _shrunk_rates(counts: NDArray[np.float64], expected: NDArray[np.float64]) -> NDArray[np.float64]:
    """Counts over their expectations, pulled toward 1 as far as chance alone explains their spread."""
    excess = np.sum((counts - expected) ** 2 - counts) / np.sum(expected**2)
    prior = 1 / max(float(excess), 1e-9)
    return (counts + prior) / (expected + prior)


@dataclass(frozen=True)
class _Rows:
    contexts: Encoded
    chosen: Indices
    excluded: dict[int, Indices]
    candidates: dict[int, tuple[Indices, float]]  # some of the others offered, and how many each one stands for

    @classmethod
    def of(cls, choices: Sequence[Choice], encoder: Encoder, actions: _Actions, rng: np.random.Generator) -> "_Rows":
        number, excluded, candidates = actions.number, {}, {}
        for row, (_, action, eligibility) in enumerate(choices):
            if eligibility.candidates is not None:
                others = np.array([number[name] for name in offered(eligibility) if name != action], np.int64)
                candidates[row] = (
                    rng.permutation(others)[:_MAX_CANDIDATES].copy(),
                    max(1, len(others) / _MAX_CANDIDATES),
                )
            elif eligibility.exclude:
                excluded[row] = np.array([number[name] for name in eligibility.exclude if name in number], np.int64)
        contexts = encoder.encode_all(orjson.loads(choice.context) for choice in choices)
        return cls(contexts, np.array([number[choice.action] for choice in choices]), excluded, candidates)

    def field(self, batch: Indices, actions: _Actions, most: int, rng: np.random.Generator) -> tuple[Indices, Tensor]:
        """The actions that a batch compares, in order, and the log of each one's weight in each row's sum."""
        rivals, shared = actions.rivals(most, rng)
        offers = [self.candidates[row][0] for row in batch.tolist() if row in self.candidates]
        compared = np.unique(np.concatenate([rivals, self.chosen[batch], *offers]))
        weights = np.zeros((len(batch), len(compared)), np.float32)
        weights[:, np.searchsorted(compared, rivals)] = shared
        for place, row in enumerate(batch.tolist()):
            if row in self.candidates:
                others, stands_for = self.candidates[row]
                weights[place] = 0
                weights[place, np.searchsorted(compared, others)] = stands_for * actions.rate[others]
            elif row in self.excluded:
                weights[place, np.isin(compared, self.excluded[row])] = 0
        weights[np.arange(len(batch)), np.searchsorted(compared, self.chosen[batch])] = actions.rate[self.chosen[batch]]
        return compared, torch.from_numpy(weights).log()


class _Towers(nn.Module):
    def __init__(self, contexts: Encoder, actions: _Actions) -> None:
        super().__init__()
        self._actions = actions
        self.context, self.action = (
            MLP(contexts, (64, 16), sparse=True),
            Linear.random(actions.encoder, 16, sparse=True),
        )

    def log_propensity(
        self, rows: _Rows, batch: Indices, most: int, trusts: Sequence[float], rng: np.random.Generator
    ) -> Tensor:
        """[trusts, batch]"""
        compared, log_weights = rows.field(batch, self._actions, most, rng)
        scores = self.context(inputs(rows.contexts, batch)) @ self.action(inputs(self._actions.encoded, compared)).T
        chosen = torch.from_numpy(np.searchsorted(compared, rows.chosen[batch]))[:, None]
        return torch.stack([(log_weights + trust * scores).log_softmax(1).gather(1, chosen)[:, 0] for trust in trusts])


def _fit(towers: list[_Towers], rows: _Rows, fold: NDArray[np.int8], rng: np.random.Generator) -> float:
    """Returns the trust that the towers earn on the rows that they did not see."""
    if len(fold) < _MIN_FITTED_ROWS:
        return 0
    for left_out, net in enumerate(towers):
        seen = np.flatnonzero(fold != left_out)

        def loss(batch: Indices, net: _Towers = net) -> Tensor:
            return -net.log_propensity(rows, batch, _RIVALS_IN_FITTING, [1], rng).mean()

        schedule = Schedule(min(30, max(2, 50_000 // len(seen))), _BATCH, weight_decay=0.1)
        minimise(f"Estimating propensities ({left_out + 1} of {_FOLDS})", net, loss, seen, schedule, seed=left_out)
    return _TRUSTS[int(_held_out(towers, rows, fold[:20_000], _TRUSTS, rng).mean(axis=1).argmax())]


@torch.no_grad()
def _held_out(
    towers: list[_Towers], rows: _Rows, fold: NDArray[np.int8], trusts: Sequence[float], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Log propensities [trusts, rows], each by the towers that did not see its row."""
    found = np.empty((len(trusts), len(fold)))
    for left_out, net in enumerate(towers):
        unseen = np.flatnonzero(fold == left_out)
        for start in range(0, len(unseen), _BATCH):
            batch = unseen[start : start + _BATCH]
            found[:, batch] = net.log_propensity(rows, batch, _RIVALS_IN_SCORING, trusts, rng).numpy()
    return found
