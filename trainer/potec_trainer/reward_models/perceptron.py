"""The two neural networks that may join the factorisation: a plain regression, and a classifier.

The classifier suits rewards where one action is right and all others are wrong. Its softmax lets a success count
against every other action, and a failure in their favour, as in learning from partial labels.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from potec.features.encoder import Encoder
from potec.features.fields import Category, Number
from potec_trainer.data.dataset import Indices
from potec_trainer.nn.layers import MLP, Inputs, Linear, Net, inputs
from potec_trainer.nn.onnx_graph import Graph
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.training_loop import Schedule, minimise
from potec_trainer.objectives import regression_loss
from potec_trainer.reward_models.training_set import TrainingSet

NetworkFit = Callable[[TrainingSet, Indices], Scorer]
_Predictor = Callable[[Inputs, Indices], Tensor]  # the linear predictor [rows] of a batch
MIN_PROBABILITY = 1e-4  # This bounds the classifier's log odds, which single precision could not hold.


def fit_regression_network(training: TrainingSet, rows: Indices) -> Scorer:
    data = training.data
    config = training.config.network
    context = MLP(data.context_encoder, [*config.hidden_sizes, config.dimension])
    action = Linear.random(data.action_encoder, config.dimension, config.initial_action_std)
    id_embeddings = nn.Parameter(torch.randn(len(data.actions.ids), config.dimension) / config.dimension**0.5)
    network = Scorer(context, action, id_embeddings)

    def predictor(x: Inputs, batch: Indices) -> Tensor:
        vectors = network.vectors(data, data.feature_version[batch].astype(int))
        scores: Tensor = (context(x) * vectors).sum(dim=1)
        return training.offset(batch) + scores

    _train(network, context.first, predictor, training, rows)
    return network


def fit_classifier(training: TrainingSet, rows: Indices) -> Scorer:
    """For Bernoulli rewards. An action's score is the log odds that it is the right one."""
    data = training.data
    actions = len(data.actions.ids)
    logits = MLP(data.context_encoder, [*training.config.network.hidden_sizes, actions])

    def predictor(x: Inputs, batch: Indices) -> Tensor:
        table: Tensor = logits(x)
        logged = torch.as_tensor(data.action[batch, None]).long()
        return table.gather(1, logged)[:, 0] - table.scatter(1, logged, -torch.inf).logsumexp(dim=1)

    _train(logits, logits.first, predictor, training, rows)
    # An action's vector picks out its own log odds. One that is added later gets the mean of them all.
    mean_of_all = Linear.constant(data.action_encoder, torch.full((actions,), 1 / actions))
    return Scorer(_LogOdds(logits), mean_of_all, torch.eye(actions) - 1 / actions)


def _train(
    network: nn.Module, first_layer: Linear, predictor: _Predictor, training: TrainingSet, rows: Indices
) -> None:
    """Fits the network, and then freezes it."""
    config = training.config.network
    is_read = _read_tokens(training.data.context_encoder)

    def loss(batch: Indices) -> Tensor:
        x = inputs(training.data.contexts, batch)
        # Noise on the numbers keeps the boundaries smooth.
        noise = config.input_noise * torch.randn_like(x.values)
        jittered = x._replace(values=x.values + noise, weights=x.weights * is_read[x.tokens])
        losses = regression_loss(training.likelihood.link, predictor(jittered, batch), training.target(batch))
        return (training.weight(batch) * losses).mean()

    batch_size = max(config.min_batch_size, math.ceil(len(rows) / config.max_steps))
    epochs = min(config.max_epochs, config.max_steps // math.ceil(len(rows) / batch_size))
    schedule = Schedule(epochs, batch_size, config.learning_rate, config.weight_decay)
    minimise("Network", network, loss, rows, schedule, training.seed)
    network.requires_grad_(False)
    if first_layer.token_weight is not None:
        first_layer.token_weight[~is_read] = 0


def _read_tokens(encoder: Encoder) -> Tensor:
    """[vocabulary]. A whole number is a category too, by which a network would learn its rows by heart."""
    numbers = {field.path for field in encoder.fields if isinstance(field, Number)}
    is_read = torch.ones(encoder.vocabulary, dtype=torch.bool)
    for field in encoder.fields:
        if isinstance(field, Category) and field.path in numbers:
            is_read[list(field.tokens.values())] = False
    return is_read


class _LogOdds(Net):
    """log(p / (1 - p)), where p is the softmax of another net's outputs."""

    def __init__(self, logits: Net) -> None:
        super().__init__()
        self.logits = logits

    def forward(self, x: Inputs) -> Tensor:
        logits: Tensor = self.logits(x)
        p = logits.softmax(dim=1)
        return ((p + MIN_PROBABILITY) / (1 + MIN_PROBABILITY - p)).log()

    def nodes(self, graph: Graph) -> str:
        p = graph.op("Softmax", self.logits.write(graph), axis=1)
        right = graph.op("Add", p, torch.tensor(MIN_PROBABILITY))
        wrong = graph.op("Sub", torch.tensor(1 + MIN_PROBABILITY), p)
        return graph.op("Log", graph.op("Div", right, wrong))
