"""h by retrieval: a two-tower model that learns which action succeeded in a context.

It is trained by a sampled softmax, with in-batch and uniform negatives and the log-Q correction for their chances.
Regression sees each logged action alone. This contrasts a success with all that was not chosen, so it inherits what the
logging policy knew, and ranks low whatever has never succeeded. On sparse contexts such as text, that counts for more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from potec.features.fields import Terms
from potec_trainer.configs.default import TowerConfig
from potec_trainer.data.dataset import Indices
from potec_trainer.data.sampling import chunks, subsample
from potec_trainer.nn.layers import Linear, inputs
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.training_loop import Curve, Schedule, minimise
from potec_trainer.reward_models.training_set import TrainingSet

MAX_VALIDATION_SUCCESSES = 4000
VALIDATION_BATCH_SIZE = 512
INVERSE_TEMPERATURES = (0.5, 0.7, 1.0, 1.4)


@dataclass(frozen=True)
class Retrieval:
    scorer: Scorer
    successful_actions: Indices  # the most successful first
    curve: Curve
    refit: Callable[[TrainingSet, Indices], "Retrieval | None"]  # fits one with the same settings on other rows


def select_retrieval(training: TrainingSet, train: Indices, validation: Indices) -> Retrieval | None:
    """The shape that predicts the validation rows' successes best. None where there are too few successes."""
    fitted = [fit_retrieval(training, train, shape) for shape in _shapes_to_try(training)]
    models = [model for model in fitted if model is not None]
    if len(models) < 2:
        return models[0] if models else None
    return min(models, key=lambda model: _validation_loss(training, validation, model))


def fit_retrieval(training: TrainingSet, rows: Indices, shape: TowerConfig) -> Retrieval | None:
    """None where there are too few successes."""
    data = training.data
    config = training.config.retrieval
    successes = subsample(successful_rows(training, rows), config.max_successes)
    counts = np.bincount(data.action[successes], minlength=len(data.actions.ids))
    actions = np.argsort(-counts, kind="stable")[: min(config.max_actions, np.count_nonzero(counts))]
    if len(successes) < config.min_successes or len(actions) < 2:
        return None
    successes = successes[np.isin(data.action[successes], actions)]

    batches = math.ceil(len(successes) / config.batch_size)
    min_steps, max_steps = config.steps
    min_epochs, max_epochs = config.epochs
    epochs = max(round(min_steps / batches), min(min_epochs, max_steps // batches))
    schedule = Schedule(int(np.clip(epochs, 1, max_epochs)), config.batch_size, config.learning_rate)

    towers = _TwoTowers(training, successes, actions, counts[actions], shape)
    curve = minimise("Retrieval", towers, towers.loss, successes, schedule, training.seed)
    return Retrieval(towers.scorer(), actions, curve, partial(fit_retrieval, shape=shape))


def successful_rows(training: TrainingSet, rows: Indices) -> Indices:
    return rows.compress((success(training, rows) > 0).cpu().numpy())


def success(training: TrainingSet, rows: Indices) -> Tensor:
    """[rows]: how much of a success each was. It is 0 for most."""
    target = training.target(rows)
    if training.likelihood.link != "identity":
        return target
    low, high = training.config.retrieval.success_range
    return (target - low).clamp(0, high - low)


def _row_weights(training: TrainingSet, rows: Indices) -> Tensor:
    data = training.data
    tempered_inverse = data.propensity[rows].clip(1e-6) ** training.config.retrieval.propensity_power
    return success(training, rows) * torch.as_tensor(tempered_inverse).float() * torch.as_tensor(data.weight[rows])


def _shapes_to_try(training: TrainingSet) -> list[TowerConfig]:
    encoder = training.data.context_encoder
    config = training.config.retrieval
    if encoder.vocabulary + encoder.width < config.max_narrow_inputs:
        return [config.narrow]
    has_text = any(isinstance(field, Terms) for field in encoder.fields)
    affordable = max(config.max_parameters // encoder.vocabulary, config.narrow.dimension)
    shapes = config.text if has_text else (config.wide,)
    return [replace(shape, dimension=min(shape.dimension, affordable)) for shape in shapes]


def _validation_loss(training: TrainingSet, rows: Indices, model: Retrieval) -> float:
    """The weighted log-loss on the rows' successes, at the best temperature, since dropout changes the scale."""
    data = training.data
    rows = successful_rows(training, rows)
    rows = subsample(rows[np.isin(data.action[rows], model.successful_actions)], MAX_VALIDATION_SUCCESSES)
    vectors = model.scorer.vectors(data, model.successful_actions)
    totals = torch.zeros(len(INVERSE_TEMPERATURES))
    for batch in chunks(rows, VALIDATION_BATCH_SIZE):
        logits = model.scorer.queries(data, batch) @ vectors.T
        logged = model.scorer.logged(data, batch)
        losses = [(logits * beta).logsumexp(dim=1) - logged * beta for beta in INVERSE_TEMPERATURES]
        totals += torch.stack(losses) @ _row_weights(training, batch)
    return float(totals.min())


class _TwoTowers(nn.Module):
    def __init__(
        self, training: TrainingSet, successes: Indices, actions: Indices, counts: Indices, shape: TowerConfig
    ) -> None:
        """The softmax is over `actions`, each of which has succeeded `counts` times."""
        super().__init__()
        data = training.data
        self.training_set = training
        self.config = config = training.config.retrieval
        self.shape = shape
        self.actions = actions
        self.index_of = np.zeros(len(data.actions.ids), np.int64)
        self.index_of[actions] = np.arange(len(actions))
        self.has_features = len(data.action_encoder.fields) > 0
        self.mean_weight = float(_row_weights(training, successes).mean())
        self.rng = np.random.default_rng(training.seed)

        self.context = Linear.random(data.context_encoder, shape.dimension, config.initial_std)
        self.action = Linear.random(data.action_encoder, shape.dimension, config.initial_std)
        self.id_embeddings = nn.Parameter(torch.randn(len(actions), shape.dimension) / shape.dimension**0.5)
        self.biases = nn.Parameter(torch.zeros(len(actions)))

        # The encoder weighs words by their inverse document frequency, which this scale takes out again.
        self.token_scale = torch.ones(data.context_encoder.vocabulary)
        for field in data.context_encoder.fields:
            if isinstance(field, Terms) and not shape.use_idf and field.rarity:
                idf = torch.tensor(field.rarity)
                self.token_scale[field.first : field.first + len(idf)] = config.weight_without_idf * idf.mean() / idf

        # Q, the chance that a batch's softmax holds an action: as a success of the batch, or as a uniform negative.
        not_in_batch = (1 - counts / counts.sum()) ** config.batch_size
        not_sampled = 1 - min(shape.negatives / len(actions), 1)
        self.log_q = torch.as_tensor(1 - not_in_batch * not_sampled).float().log()

    def loss(self, rows: Indices) -> Tensor:
        data = self.training_set.data
        x = inputs(data.contexts, rows)
        query = self.context(x._replace(weights=x.weights * self.token_scale[x.tokens]))
        positives = self.index_of[data.action[rows]]
        negatives = self.rng.permutation(len(self.actions))[: self.shape.negatives]
        compared = np.union1d(positives, negatives)

        index = torch.as_tensor(compared)
        vectors = self.id_embeddings.index_select(0, index)
        if self.has_features:
            vectors = vectors + self.action(inputs(data.actions.features, self.actions[compared]))
        dropout_mask = (torch.rand(query.shape) >= self.shape.dropout) / (1 - self.shape.dropout)
        logits = torch.addmm(self.biases.index_select(0, index) - self.log_q[index], query * dropout_mask, vectors.T)
        losses = cross_entropy(logits, torch.as_tensor(compared.searchsorted(positives)), reduction="none")
        return (_row_weights(self.training_set, rows) * losses).mean() / self.mean_weight

    @torch.no_grad()
    def scorer(self) -> Scorer:
        """A frozen scorer of every action. One more dimension holds the biases, which are 0 for the unsuccessful."""
        data = self.training_set.data
        # A softmax cannot tell where the mean vector lies, so it is moved to 0, where the other actions are.
        centred = self.id_embeddings - self.id_embeddings.mean(dim=0)
        biases = self.biases - self.biases.quantile(self.config.unsuccessful_quantile) + self.config.unsuccessful_margin
        id_embeddings = torch.zeros(len(data.actions.ids), self.shape.dimension + 1)
        id_embeddings[self.actions] = torch.cat([centred, biases[:, None]], dim=1)

        token_weight = self.context.token_weight
        scaled_tokens = None if token_weight is None else token_weight * self.token_scale[:, None]
        context = _with_constant_output(self.context.value_weight, scaled_tokens, self.context.bias, 1)
        if not self.has_features:
            return Scorer.of_ids(data, context, id_embeddings)
        mean = self.action.apply_to(data.actions.features, self.actions).mean(dim=0)
        action = _with_constant_output(self.action.value_weight, self.action.token_weight, self.action.bias - mean, 0)
        return Scorer(context, action, id_embeddings)


def _with_constant_output(value_weight: Tensor, token_weight: Tensor | None, bias: Tensor, constant: float) -> Linear:
    padded_tokens = None if token_weight is None else pad(token_weight, (0, 1))
    return Linear(pad(value_weight, (0, 1)), padded_tokens, pad(bias, (0, 1), value=constant))
