"""A second opinion for h: a softmax that learns which action succeeded in a context.

Regression sees each logged action alone. This contrasts a success with all that was not chosen, so it inherits what
the logger knew, and it ranks low whatever has never succeeded. On sparse contexts such as text, that counts for more.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from potec.features.fields import Terms
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.descent import Schedule, descend
from potec_trainer.learning.lesson import Lesson, thinned
from potec_trainer.learning.scorer import Scorer, chunks
from potec_trainer.networks.nets import Linear, inputs

FEWEST_SUCCESSES = 50
MOST_SUCCESSES = 300_000
MOST_WINNERS = 30_000
PROPENSITY_POWER = -0.25  # -1 would undo the logger wholly, with a far larger variance
MOST_PARAMETERS = 6_000_000
BATCH = 512
STEPS = 220
MOST_EPOCHS = 22
RATE = 0.02
TEXT_STYLES = (0.88, False), (0.8, False), (0.4, True)  # dropout and rarity; fewer successes need more dropout
UNTRIED = 3.0  # how far an action that never succeeded lies below a rare winner, in logits


@dataclass(frozen=True)
class Style:
    dimension: int
    dropout: float
    rarity: bool  # a rare word weighs more than a common one
    rivals: int  # actions that a success is contrasted with


def styles(data: Dataset) -> list[Style]:
    """The ones worth trying on these contexts."""
    encoder = data.context_encoder
    if encoder.vocabulary + encoder.width < 500:
        return [Style(32, 0.2, True, 512)]
    dimension = int(np.clip(MOST_PARAMETERS // encoder.vocabulary, 32, 256))
    if any(isinstance(field, Terms) for field in encoder.fields):
        return [Style(dimension, dropout, rarity, 1024) for dropout, rarity in TEXT_STYLES]
    return [Style(min(dimension, 64), 0.5, True, 1024)]


def success(lesson: Lesson, rows: Indices) -> Tensor:
    """How much of a success each row was; 0 for most."""
    target = lesson.target(rows)
    return (target - 0.5).clamp(0, 3) if lesson.likelihood.link == "identity" else target


@dataclass(frozen=True)
class Retrieval:
    style: Style
    scorer: Scorer
    winners: Indices  # the actions that have succeeded, the most successful first
    curve: list[float]

    @torch.no_grad()
    def surprise(self, lesson: Lesson, rows: Indices) -> float:
        """The weighted log-loss on the successes among rows that it has not seen, at the best temperature."""
        data = lesson.data
        rows = thinned(rows[(success(lesson, rows) > 0).cpu().numpy() & np.isin(data.action[rows], self.winners)], 4000)
        vectors, losses = self.scorer.vectors(data, self.winners), torch.zeros(4)
        for part in chunks(rows, 512):
            logits, mine = self.scorer.queries(data, part) @ vectors.T, self.scorer.logged(data, part)
            each = [(logits * beta).logsumexp(dim=1) - mine * beta for beta in (0.5, 0.7, 1.0, 1.4)]
            losses += torch.stack(each) @ _weights(lesson, part)
        return float(losses.min())


def fit_retrieval(lesson: Lesson, rows: Indices, style: Style) -> Retrieval | None:
    """None where there are too few successes."""
    data, won = lesson.data, (success(lesson, rows) > 0).cpu().numpy()
    successes = thinned(rows[won], MOST_SUCCESSES)
    counts = np.bincount(data.action[successes], minlength=len(data.actions.ids))
    winners = np.argsort(-counts, kind="stable")[: min(MOST_WINNERS, np.count_nonzero(counts))]
    if len(successes) < FEWEST_SUCCESSES or len(winners) < 2:
        return None
    successes = successes[np.isin(data.action[successes], winners)]
    towers, per_epoch = _Towers(lesson, successes, winners, counts[winners], style), math.ceil(len(successes) / BATCH)
    epochs = int(np.clip(max(round(STEPS / per_epoch), min(7, 5 * STEPS // per_epoch)), 1, MOST_EPOCHS))
    curve = descend("Retrieval", towers, towers.loss, successes, Schedule(epochs, BATCH, RATE), lesson.seed)
    return Retrieval(style, towers.scorer(), winners, curve)


def _weights(lesson: Lesson, rows: Indices) -> Tensor:
    by_propensity = torch.as_tensor(lesson.data.propensity[rows].clip(1e-6) ** PROPENSITY_POWER).float()
    return success(lesson, rows) * by_propensity * torch.as_tensor(lesson.data.weight[rows])


class _Towers(nn.Module):
    def __init__(self, lesson: Lesson, successes: Indices, winners: Indices, counts: Indices, style: Style) -> None:
        super().__init__()
        self.lesson, self.winners, self.style, data = lesson, winners, style, lesson.data
        self.context = Linear.random(data.context_encoder, style.dimension, 0.01)
        self.action = Linear.random(data.action_encoder, style.dimension, 0.01)
        self.own = nn.Parameter(torch.randn(len(winners), style.dimension) / style.dimension**0.5)
        self.level = nn.Parameter(torch.zeros(len(winners)))
        self.place = np.zeros(len(data.actions.ids), np.int64)
        self.place[winners] = np.arange(len(winners))
        self.unit = float(_weights(lesson, successes).mean())
        self.described = len(data.action_encoder.fields) > 0
        self.token_scale = torch.ones(data.context_encoder.vocabulary)
        for field in data.context_encoder.fields:
            if isinstance(field, Terms) and not style.rarity and field.rarity:
                rarity = torch.tensor(field.rarity)
                self.token_scale[field.first : field.first + len(rarity)] = 0.7 * rarity.mean() / rarity
        # Past `rivals`, a batch meets its own actions and a sample of the others, and corrects for their chance.
        share = counts / counts.sum()
        self.chance = torch.as_tensor(1 - (1 - share) ** BATCH * (1 - min(style.rivals / len(winners), 1))).float()
        self.rng = np.random.default_rng(lesson.seed)

    def loss(self, rows: Indices) -> Tensor:
        data = self.lesson.data
        x = inputs(data.contexts, rows)
        query = self.context(x._replace(weights=x.weights * self.token_scale[x.tokens]))
        mine = self.place[data.action[rows]]
        rivals = np.union1d(mine, self.rng.permutation(len(self.winners))[: self.style.rivals])
        index = torch.as_tensor(rivals)
        vectors = self.own.index_select(0, index)
        if self.described:
            vectors = vectors + self.action(inputs(data.actions.features, self.winners[rivals]))
        kept = (torch.rand(query.shape) >= self.style.dropout) / (1 - self.style.dropout)
        logits = torch.addmm(self.level.index_select(0, index) - self.chance[index].log(), query * kept, vectors.T)
        surprise = functional.cross_entropy(logits, torch.as_tensor(rivals.searchsorted(mine)), reduction="none")
        return (_weights(self.lesson, rows) * surprise).mean() / self.unit

    @torch.no_grad()
    def scorer(self) -> Scorer:
        """The last dimension holds the winners' levels, over 0 for all other actions."""
        data, context, action = self.lesson.data, self.context, self.action
        centre = self.own.mean(dim=0)  # a softmax cannot tell where it lies; the others are taken to lie there
        own = torch.zeros(len(data.actions.ids), self.style.dimension + 1)
        level = self.level - self.level.quantile(0.1) + UNTRIED
        own[self.winners] = torch.cat([self.own - centre, level[:, None]], dim=1)
        by_token = None if context.by_token is None else context.by_token * self.token_scale[:, None]
        queries = _widened(Linear(context.by_value, by_token, context.bias), 1)
        if not self.described:
            return Scorer(queries, Linear.constant(data.action_encoder, torch.zeros(own.shape[1])), own)
        mean = action.apply_to(data.actions.features, self.winners).mean(dim=0)
        return Scorer(queries, _widened(Linear(action.by_value, action.by_token, action.bias - mean), 0), own)


def _widened(net: Linear, constant: float) -> Linear:
    by_token = None if net.by_token is None else functional.pad(net.by_token, (0, 1))
    return Linear(functional.pad(net.by_value, (0, 1)), by_token, functional.pad(net.bias, (0, 1), value=constant))
