"""h by regression: a Bayesian factorisation, fitted by variational inference.

Both sides are linear in a `Smooth` basis and in the tokens, and an action has coefficients of its own too. How far
each field is shrunk is learned with the rest, so there is no early stopping and no penalty to tune. The result is the
posterior mean, which does what an ensemble does at the cost of one model.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from potec.features.encoder import Encoded, Encoder
from potec_trainer.data.dataset import Indices
from potec_trainer.descent import Schedule, descend
from potec_trainer.learning.bases import Smooth, principal_values, token_groups
from potec_trainer.learning.lesson import Lesson, thinned
from potec_trainer.learning.pairs import NO_PARTNER
from potec_trainer.learning.posterior import START, Posterior
from potec_trainer.learning.scorer import Scorer, chunks, total
from potec_trainer.networks.nets import Inputs, Joined, Linear, Mapped, Net, Summed, bag, inputs

RANK = 12
MOST_SLOPES = 16  # values on which each action has a slope, outside the low rank
MOST_OWN = 50_000  # the most logged actions have coefficients of their own
MOST_POSITIONS = 50
GUESS = 0.15  # of a field's deviation, in levels
# Few clicks cannot show that actions differ, and must not be taken to show that they do not. So these priors stay open.
LEAST_OWN_LEVEL, LEAST_TOKEN_FACTOR = 0.3, 0.07
LEAST_MATCH = 0.05  # a match with a smaller weight is not worth its columns in every vector
OPENING = 0.9, 0.6  # the prior deviation of a context's and of an action's factor at first, over all fields
MOST_WIDENING = 10
RATE = 0.1
SMALL_BATCH = 512, 2048
LARGEST_BATCH = 16_384
STEPS = 300, 650
STEPS_ON_RARE = 200, 650  # with few successes, a longer descent shrinks weak factors to 0, though they are real
WARM_UP = 0.3  # of the steps
SURVEYED = 20_000


class Side(nn.Module):
    """The context's or the action's half: the means and variances of its vector."""

    def __init__(self, encoder: Encoder, encoded: Encoded, rows: Indices, floor: Tensor) -> None:
        """`floor` [column] is the least deviation of the tokens' priors."""
        super().__init__()
        self.encoder, self.basis = encoder, Smooth(encoder, encoded, thinned(rows, SURVEYED))
        self.dense = Posterior(self.basis.groups, len(floor), GUESS / torch.bincount(self.basis.groups).sqrt())
        groups = token_groups(encoder)
        self.tokens = Posterior(groups, len(floor), torch.full((int(groups.max()) + 1,), GUESS), floor)

    def forward(self, x: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        dense_mean, dense_variance, first = self.dense.moments()
        token_mean, token_variance, second = self.tokens.moments()
        basis = self.basis(x)
        mean, variance = basis @ dense_mean, (basis * basis) @ dense_variance
        if self.encoder.vocabulary > 1:
            mean = mean + bag(token_mean, x)
            variance = variance + bag(token_variance, x._replace(weights=x.weights**2))
        return mean, variance, first + second

    def net(self) -> Net:
        dense = Mapped(self.basis, self.dense.mean.detach().clone())
        if self.encoder.vocabulary == 1:
            return dense
        tokens = self.tokens.mean.detach().clone()
        columns = tokens.shape[1]
        return Summed(dense, Linear(torch.zeros(self.encoder.width, columns), tokens, torch.zeros(columns)))


class Factors(nn.Module):
    """The query is [context's level, factors, 1, values]; the vector is [1, factors, action's level, slopes]."""

    def __init__(self, lesson: Lesson, rows: Indices, matches: list[Scorer]) -> None:
        super().__init__()
        self.lesson, self.matches, data = lesson, matches, lesson.data
        axes = principal_values(data.context_encoder, data.contexts, thinned(rows, SURVEYED), MOST_SLOPES)
        one = torch.eye(1 + axes.shape[1])[0]
        self.known = Linear(nn.functional.pad(axes, (1, 0)), None, one).requires_grad_(False)
        self.context = Side(data.context_encoder, data.contexts, rows, torch.zeros(1 + RANK))
        logged = np.unique(data.description[thinned(rows, SURVEYED)]).astype(np.int64)
        place, rare = torch.arange(RANK + len(one)), lesson.likelihood.link != "identity"
        floor = rare * LEAST_TOKEN_FACTOR * (place < RANK)
        self.action = Side(data.action_encoder, data.actions.features, logged, floor)
        counts = np.bincount(data.action[rows], minlength=len(data.actions.ids))
        chosen = np.argsort(-counts, kind="stable")[: min(MOST_OWN, np.count_nonzero(counts))]
        self.slot = torch.zeros(len(counts), dtype=torch.int64)  # slot 0 stands for all others, and stays at 0
        self.slot[chosen] = torch.arange(1, len(chosen) + 1)
        floor = rare * LEAST_OWN_LEVEL * (place == RANK)
        self.own = Posterior(torch.zeros(len(chosen), dtype=torch.int64), len(floor), torch.tensor([GUESS / 2]), floor)
        self.match_weights = nn.Parameter(torch.zeros(len(matches)))
        self.position_steps = nn.Parameter(torch.zeros(min(max(int(data.position.max()) - 1, 0), MOST_POSITIONS)))
        self.log_noise = nn.Parameter(torch.zeros(()), requires_grad=lesson.likelihood.link == "identity")
        self._started = False
        self.matched = torch.zeros(len(data), len(matches))
        for column, match in enumerate(matches):
            self.matched[rows, column] = match.logged(data, rows)
        self._open(thinned(rows, 1000))

    @torch.no_grad()
    def _open(self, rows: Indices) -> None:
        """Under a narrow prior a product of two factors is held at 0, whatever the data say. So it starts wide."""
        data = self.lesson.data
        context = self.context(inputs(data.contexts, rows))[1][:, 1].mean()
        action = self.action(inputs(data.actions.features, data.description[rows]))[1][:, 0].mean()
        action += self.own.moments()[1][:, 0].mean()
        for tables, columns, variance, wanted in (
            ((self.context.dense, self.context.tokens), slice(1, None), context, OPENING[0]),
            ((self.action.dense, self.action.tokens, self.own), slice(RANK), action, OPENING[1]),
        ):
            for table in tables:
                table.widen(columns, float((wanted * START / variance.sqrt()).clamp(1, MOST_WIDENING)))

    def fit(self, rows: Indices, offset: Tensor | None = None, partner: Indices | None = None) -> list[float]:
        """`offset` and `partner` are for every row of the data. A second call carries on from the first."""
        likelihood, clock = self.lesson.likelihood, itertools.count(1)
        drawn, repeats = self._balanced(rows)
        batch = int(max(np.clip(len(drawn) // 16, *SMALL_BATCH), min(len(drawn) // 400, LARGEST_BATCH)))
        steps = np.clip(len(drawn) / 400, *(STEPS_ON_RARE if repeats > 1 else STEPS)) / (3 if self._started else 1)
        epochs = max(1 if self._started else 2, round(steps / math.ceil(len(drawn) / batch)))
        # Doubt about a factor pushes it to 0 before it has found its direction, so doubt is phased in.
        warm_up = 1 if self._started else WARM_UP * epochs * math.ceil(len(drawn) / batch)
        schedule = Schedule(epochs, batch, RATE / 2 if self._started else RATE)
        self._started = True

        def loss(rows: Indices) -> Tensor:
            others = np.full(len(rows), NO_PARTNER) if partner is None else partner[rows]
            paired = np.flatnonzero(others != NO_PARTNER)
            both = np.concatenate([rows, others[paired]])
            level, variance, divergence = self(both, min(1, next(clock) / warm_up))
            level = level + likelihood.base + (0 if offset is None else offset[both])
            target, count = self.lesson.target(both), len(rows)
            losses = likelihood.loss(level[:count], target[:count], variance[:count])
            if len(paired):
                # A pair's difference holds half of its information, and takes that half of its rows' place.
                pair = likelihood.pair_loss(level[paired] - level[count:], target[paired], target[count:])
                losses = losses.index_add(0, torch.as_tensor(paired), (pair - losses[paired]) / 2)
            weight = self.lesson.weight(rows) / torch.where(target[:count] > 0, repeats, 1)
            fit = (weight * (losses * (-2 * self.log_noise).exp() + self.log_noise)).mean()
            total: Tensor = fit + divergence / len(drawn)
            return total

        return descend("Reward model", self, loss, drawn, schedule, self.lesson.seed)

    def forward(self, rows: Indices, wariness: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance of h with the position's effect, and the posterior's divergence from the prior.

        `wariness` scales the variance that comes from the features. An action's own always counts in full, or its
        coefficients would learn its few rows by heart.
        """
        data = self.lesson.data
        x = inputs(data.contexts, rows)
        context, context_variance, context_divergence = self.context(x)
        descriptions, place = np.unique(data.description[rows], return_inverse=True)
        action, action_variance, action_divergence = self.action(inputs(data.actions.features, descriptions))
        *moments, own_divergence = self.own.moments()
        own = nn.functional.pad(torch.cat(moments, dim=1), (0, 0, 1, 0))
        own = own.index_select(0, self.slot[data.actions.owner[descriptions]])
        both = (torch.cat([action, wariness * action_variance], dim=1) + own).index_select(0, torch.as_tensor(place))
        vector, vector_variance = both.chunk(2, dim=1)
        query = torch.cat([context[:, 1:], self.known(x)], dim=1)
        mean = context[:, 0] + (query * vector).sum(dim=1) + self.matched[rows] @ self.match_weights
        variance = context_variance[:, 0] + (query**2 * vector_variance).sum(dim=1)
        variance = variance + wariness * (context_variance[:, 1:] * (vector**2 + vector_variance)[:, :RANK]).sum(dim=1)
        return mean + self.position_effect(rows), variance, context_divergence + action_divergence + own_divergence

    def position_effects(self) -> Tensor:
        return nn.functional.pad(self.position_steps, (1, 0)).cumsum(dim=0)

    def position_effect(self, rows: Indices) -> Tensor:
        place = (self.lesson.data.position[rows].astype(np.int64) - 1).clip(0, len(self.position_steps))
        return self.position_effects().index_select(0, torch.as_tensor(place))

    @torch.no_grad()
    def doubt(self, rows: Indices) -> float:
        """The typical posterior deviation of h."""
        return float(torch.cat([self(part)[1] for part in chunks(thinned(rows, SURVEYED))]).median().sqrt())

    @torch.no_grad()
    def doubt_by_action(self, rows: Indices) -> Tensor:
        """The deviation of each action's h in a typical context, as far as trying that action could lessen it."""
        data = self.lesson.data
        x = inputs(data.contexts, thinned(rows, 4000))
        context, variance, _ = self.context(x)
        squares = torch.cat([(context**2 + variance)[:, 1:], self.known(x) ** 2], dim=1).mean(dim=0)
        own = torch.cat([self.own.prior() ** 2, self.own.moments()[1]]) @ squares
        every = chunks(np.arange(len(self.slot)))
        described = torch.cat([self.action(inputs(data.actions.features, part))[1] @ squares for part in every])
        return (own[self.slot] + described).sqrt()

    @torch.no_grad()
    def scorer(self) -> Scorer:
        """The posterior mean as it is now, without the position's effect."""
        one = Linear.constant(self.action.encoder, torch.ones(1))
        own = nn.functional.pad(self.own.mean, (1, 0, 1, 0))[self.slot]
        factors = Scorer(Joined(self.context.net(), self.known), Joined(one, self.action.net()), own)
        weighted = zip(self.matches, self.match_weights.tolist(), strict=True)
        return total(factors, *(match.times(weight) for match, weight in weighted if abs(weight) > LEAST_MATCH))

    def _balanced(self, rows: Indices) -> tuple[Indices, int]:
        """Rare successes carry most of the information, so they are drawn more often and weigh less."""
        if self.lesson.likelihood.link == "identity":
            return rows, 1
        successes = rows[self.lesson.target(rows).cpu().numpy() > 0]
        repeats = int(np.clip(0.3 * len(rows) / max(len(successes), 1), 1, 50))
        return np.concatenate([rows, np.tile(successes, repeats - 1)]), repeats
