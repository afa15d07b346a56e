"""Clusterwise regression (Späth, 1979): each action moves to the cluster whose g explains its rewards best.

An action is judged by regressions that left its rows out, or it would always prefer the cluster that it is in. Its
features give a prior, by linear discriminant analysis, and that is all there is where it has no rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from potec_trainer.clustering.learned import cluster_centres
from potec_trainer.configs.default import ClusteringConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import CHUNK_ROWS, subsample
from potec_trainer.nn.bases import SAMPLE_ROWS, principal_axes
from potec_trainer.nn.layers import Affine, Concat, Linear, Net
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.validation import significantly_positive
from potec_trainer.progress import task
from potec_trainer.reward_models.g import basis_of_g, fit_g
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.ridge import BayesianRidge, SufficientStatistics
from potec_trainer.reward_models.training_set import TrainingSet


class Clustering(NamedTuple):
    clusters: ClusterMap
    # Only clusterwise regression gives this. It scores 0, but its vectors put a new action nearest to the right centre.
    placement: Scorer | None = None


def clusterwise_regression(
    training: TrainingSet, train: Indices, validation: Indices, initial: ClusterMap, draft: RewardModel
) -> Clustering | None:
    """Clusters whose g alone predicts the validation rows better than the draft does. Often there are none."""
    data = training.data
    config = training.config.clustering
    feature_net = _compact_features(data, draft.h, config)
    features = feature_net.apply_to(data.actions.features, np.arange(len(data.actions.ids)))
    clusters = _reassign(training, train, initial, features)
    max_size = max(config.max_cluster_size, config.max_imbalance * len(features) / len(initial))
    if clusters is None or np.bincount(clusters.of_action).max() > max_size:
        return None

    g = fit_g(training, train, clusters)
    draft_losses = training.losses(validation, draft.predictor(data, validation))
    g_losses = training.losses(validation, training.offset(validation) + g.logged(data, validation))
    if not significantly_positive(draft_losses - g_losses, config.errors):
        return None

    whitening = _Discriminant(features, torch.as_tensor(clusters.of_action).long(), len(clusters), config).whitening
    zero_query = Linear.constant(data.context_encoder, torch.zeros(len(whitening)))
    return Clustering(clusters, Scorer.of_features(data, zero_query, Affine(feature_net, whitening), len(whitening)))


def _compact_features(data: Dataset, h: Scorer, config: ClusteringConfig) -> Net:
    """An action's features in a few numbers: its values, and for its tokens the principal components of h's vector."""
    features = data.actions.features
    sample = subsample(np.arange(len(data.actions.ids)), SAMPLE_ROWS)
    values = Linear.of_values(principal_axes(data.action_encoder, features, sample, config.profile_dimension))
    if data.action_encoder.vocabulary == 1:
        return values
    vectors = h.action.apply_to(features, sample)
    axes = torch.linalg.svd(vectors - vectors.mean(dim=0), full_matrices=False).Vh[: config.token_components].T
    largest_std = (vectors @ axes).std(dim=0, correction=0).max().clamp(min=1e-6)
    return Concat(values, Affine(h.action, axes / largest_std))


def _reassign(training: TrainingSet, rows: Indices, initial: ClusterMap, features: Tensor) -> ClusterMap | None:
    """`features` is [actions, any]. None where the clusters explain too little of the rewards."""
    data = training.data
    config = training.config.clustering
    rng = np.random.default_rng(training.seed)
    count = len(initial)
    rows = subsample(rows, config.max_rows)
    basis = basis_of_g(training, rows, count)
    ridge = BayesianRidge(basis.groups, training.config.cluster_effect.prior_variance)
    x = basis.apply_to(data.contexts, rows)
    y = training.target(rows)
    y = (y - y.mean()) / y.std().clamp(min=1e-6)
    weight = training.weight(rows)

    # Until the end, only the logged actions take part, and `action` [rows] counts among those.
    logged, action = torch.as_tensor(data.action[rows]).long().unique(return_inverse=True)
    logged_features = features[logged]
    cluster = torch.as_tensor(initial.of_action).long()[logged]
    with task("Clusters", config.max_sweeps) as advance:
        for _ in range(config.max_sweeps):
            cluster_before = cluster
            fold_of = torch.as_tensor(rng.integers(config.folds, size=len(logged)))
            unexplained = 0.0
            for fold in range(config.folds):
                held_out = fold_of[action] == fold
                statistics = SufficientStatistics(count, x.shape[1])
                statistics.add(x[~held_out], y[~held_out], weight[~held_out], cluster[action[~held_out]])
                if fold == 0:
                    ridge.tune(statistics, rounds=1)
                predictions = x[held_out] @ ridge.solve(statistics).T  # [held-out rows, clusters]
                errors = weight[held_out, None] * (y[held_out, None] - predictions) ** 2
                current_errors = errors.gather(1, cluster[action[held_out], None])
                unexplained += float(current_errors.sum()) / len(rows)

                errors_by_action = torch.zeros(len(logged), count).index_add(0, action[held_out], errors)
                log_likelihood = -errors_by_action / (2 * current_errors.mean().nan_to_num(1))
                log_prior = _Discriminant(logged_features, cluster, count, config).logits(logged_features)
                cluster = torch.where(fold_of == fold, (log_prior + log_likelihood).argmax(dim=1), cluster)
            if 1 - unexplained < config.min_explained_share:
                return None
            advance(1)
            if (cluster_before != cluster)[action].float().mean() < config.converged_share:
                break

    discriminant = _Discriminant(logged_features, cluster, count, config)
    by_features = torch.cat([discriminant.logits(part).argmax(dim=1) for part in features.split(CHUNK_ROWS)])
    return ClusterMap.numbered(by_features.index_copy(0, logged, cluster).cpu().numpy())


class _Discriminant:
    """Linear discriminant analysis of the actions' features [actions, any] by their cluster [actions]."""

    def __init__(self, features: Tensor, cluster: Tensor, count: int, config: ClusteringConfig) -> None:
        centres = cluster_centres(features, cluster, count)
        deviations = features - centres[cluster]
        variances, axes = torch.linalg.eigh(deviations.T @ deviations / len(features))
        shrinkage = config.covariance_shrinkage * features.var(dim=0, correction=0).mean()
        # After this matrix, features scatter around their centre equally in all directions.
        self.whitening: Tensor = axes / (variances.clamp(min=0) + shrinkage + 1e-6).sqrt()
        self._centres: Tensor = centres @ self.whitening
        self._log_sizes = torch.bincount(cluster, minlength=count).log()

    def logits(self, features: Tensor) -> Tensor:
        """[actions, clusters]: log P(cluster | features), up to a constant."""
        products: Tensor = features @ self.whitening @ self._centres.T
        return products - (self._centres**2).sum(dim=1) / 2 + self._log_sizes
