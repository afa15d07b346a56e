"""Retrieval on a text model's vectors: a softmax over the actions, which learns from failures as well as successes.

    score(x, a) = text(x) . (similarity weight * text(a) + own(a))

An action thus starts from what its title says, and its rows move it from there under a ridge penalty. A new action has
the title alone. The log-odds of a success are those of the action's share of the softmax, plus an intercept. So a
success counts against all other actions, and a failure counts for them.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from potec_trainer.data.dataset import Indices
from potec_trainer.data.sampling import subsample
from potec_trainer.nn.layers import Inputs, Linear, Net
from potec_trainer.nn.onnx_graph import Graph
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.training_loop import Schedule, minimise
from potec_trainer.reward_models.retrieval import Retrieval, success, successful_rows
from potec_trainer.reward_models.text_space import TextSpace, text_space
from potec_trainer.reward_models.training_set import TrainingSet

# Adam moves every parameter at about one pace, so those that have further to go are scaled up by these.
SIMILARITY_SCALE = 10
INTERCEPT_SCALE = 3


def text_retrievals(training: TrainingSet, rows: Indices) -> list[Retrieval]:
    """One for each width of the prior. There are none where the contexts have no text, or successes are too few."""
    space = text_space(training.data, training.config.text)
    if space is None:
        return []
    fitted = (_fit(training, rows, space, prior_std) for prior_std in training.config.text.prior_stds)
    return [model for model in fitted if model is not None]


def _fit(training: TrainingSet, rows: Indices, space: TextSpace, prior_std: float) -> Retrieval | None:
    data = training.data
    config = training.config.text
    rows = subsample(rows, config.max_rows)
    successes = successful_rows(training, rows)
    if len(successes) < training.config.retrieval.min_successes or len(data.actions.ids) < 2:
        return None
    counts = np.bincount(data.action[successes], minlength=len(data.actions.ids))
    ranked = np.argsort(-counts, kind="stable")

    batches = math.ceil(len(rows) / config.batch_size)
    steps = int(np.clip(config.epochs * batches, *config.steps))
    schedule = Schedule(max(1, steps // batches), config.batch_size, config.learning_rate)
    model = _TextSoftmax(training, rows, space, ranked, prior_std)
    curve = minimise("Retrieval by text", model, model.loss, np.arange(len(rows)), schedule, training.seed)
    refit = partial(_fit, space=space, prior_std=prior_std)
    return Retrieval(model.scorer(), ranked[: np.count_nonzero(counts)], curve, refit)


class _TextSoftmax(nn.Module):
    def __init__(
        self, training: TrainingSet, rows: Indices, space: TextSpace, ranked: Indices, prior_std: float
    ) -> None:
        """`ranked` holds all actions, the most successful first."""
        super().__init__()
        data = training.data
        self.data = data
        self.config = config = training.config.text
        self.space = space
        self.ranked = ranked
        self.prior_std = prior_std
        self.logged_actions = data.action[rows]
        self.rng = np.random.default_rng(training.seed)

        # The query ends with a constant, which gives each action a bias.
        columns = space.context.flatten(1)
        constant = pad(torch.tensor([config.bias_share]), (columns.shape[1], 0))
        self.query = Linear(pad(columns, (0, 1)), None, constant)
        self.queries = self.query.apply_to(data.contexts, rows)
        self.similarity_weights = nn.Parameter(torch.zeros(space.context.shape[1], space.action.shape[1]))
        # `own` is in units of the prior's standard deviation. Index 0 stands for the zeros of the actions beyond it.
        with_own = ranked[: config.max_parameters // len(constant)]
        self.own = nn.Parameter(torch.zeros(len(with_own), len(constant)))
        self.own_index = torch.zeros(len(ranked), dtype=torch.int64)
        self.own_index[with_own] = torch.arange(1, len(with_own) + 1)

        # A success's size counts as its probability, and the mean weight of a success is 1.
        sizes = success(training, rows)
        self.targets = sizes / sizes.max()
        tempered_inverse = data.propensity[rows].clip(1e-6) ** config.propensity_power
        weights = torch.as_tensor(tempered_inverse * data.weight[rows]).float()
        self.weights = weights * self.targets.sum() / (weights * self.targets).sum()
        # The intercept starts where a uniform softmax would predict the success rate. But it starts no higher than 0,
        # the value for one right answer, or the first steps would lower every action that was logged.
        uniform_intercept = float(self.targets.mean().logit(eps=1e-6)) + math.log(len(ranked) - 1)
        self.intercept = nn.Parameter(torch.tensor(min(uniform_intercept, 0.0) / INTERCEPT_SCALE))

        # Q, the chance that a batch's softmax holds an action: as one that the batch logged, or as a uniform negative.
        shares = np.bincount(self.logged_actions, minlength=len(ranked)) / len(rows)
        not_sampled = 1 - min(config.negatives / len(ranked), 1)
        self.log_q = torch.as_tensor(1 - (1 - shares) ** config.batch_size * not_sampled).float().log()

    def loss(self, batch: Indices) -> Tensor:
        """`batch` holds indices into the rows that the model was made with."""
        actions = self.logged_actions[batch]
        negatives = self.rng.choice(len(self.ranked), min(self.config.negatives, len(self.ranked)), replace=False)
        compared = np.union1d(actions, negatives)
        scores = self.queries[batch] @ self._vectors(compared).T
        logged = torch.as_tensor(compared.searchsorted(actions))[:, None]
        others = (scores - self.log_q[compared]).scatter(1, logged, -math.inf).logsumexp(dim=1)
        log_odds = scores.gather(1, logged)[:, 0] - others + INTERCEPT_SCALE * self.intercept
        losses = binary_cross_entropy_with_logits(log_odds, self.targets[batch], reduction="none")
        penalty = self.own.square().sum() / 2
        return (self.weights[batch] * losses).mean() + penalty / len(self.targets)

    @torch.no_grad()
    def scorer(self) -> Scorer:
        """A frozen scorer of every action, whose score is the logarithm of its share of the softmax."""
        context = _WithNormaliser(self.query, self._vectors(self.ranked[: self.config.negatives]))
        from_text = pad(self._action_weights(), (0, 1))
        last_is_one = pad(torch.ones(1), (from_text.shape[1] - 1, 0))
        id_embeddings = pad(self.prior_std * self.own, (0, 1, 1, 0))[self.own_index]
        return Scorer(context, Linear(from_text, None, last_is_one), id_embeddings)

    def _action_weights(self) -> Tensor:
        """[width, columns of the query]: from an action's values to the part of its vector that its texts give."""
        mixed = torch.einsum("ca,wad->wcd", SIMILARITY_SCALE * self.similarity_weights, self.space.action)
        return pad(mixed.flatten(1), (0, 1))

    def _vectors(self, actions: Indices) -> Tensor:
        """[actions, columns of the query]"""
        values = torch.as_tensor(self.data.actions.features.values[actions])
        texts = torch.einsum("nw,wad->nad", values, self.space.action)
        from_text = torch.einsum("ca,nad->ncd", SIMILARITY_SCALE * self.similarity_weights, texts)
        own = pad(self.own, (0, 0, 1, 0)).index_select(0, self.own_index[actions])
        return pad(from_text.flatten(1), (0, 1)) + self.prior_std * own


class _WithNormaliser(Net):
    """A query, and then minus the logarithm of its softmax's denominator over some actions.

    That changes no choice. It makes the scores of different contexts comparable, so that they can predict rewards.
    """

    def __init__(self, query: Net, vectors: Tensor) -> None:
        super().__init__()
        self.query = query
        self.columns = nn.Parameter(vectors.T.contiguous(), requires_grad=False)  # [dimension, actions]

    def forward(self, x: Inputs) -> Tensor:
        query = self.query(x)
        return torch.cat([query, -(query @ self.columns).logsumexp(dim=1, keepdim=True)], dim=1)

    def nodes(self, graph: Graph) -> str:
        query = self.query.write(graph)
        log_denominator = graph.op("ReduceLogSumExp", graph.op("MatMul", query, self.columns), [1], keepdims=1)
        return graph.op("Concat", query, graph.op("Neg", log_denominator), axis=1)
