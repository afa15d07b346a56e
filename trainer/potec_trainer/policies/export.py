"""Turns a fitted policy into a stored `Model`, and checks that ONNX gives what torch gives."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array

from potec.action_ids import ActionIds
from potec.errors import BrokenModelError
from potec.features.encoder import Encoded, Encoder
from potec.history import HistoryModel
from potec.model import Manifest, Model
from potec.policy import runtime
from potec_trainer.clustering.learned import cluster_centres
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.layers import Affine, Net
from potec_trainer.nn.onnx_graph import Graph
from potec_trainer.policies.fitted import FittedPolicy

CHECKED_ROWS = 256
TOLERANCE = 1e-3  # of an output's largest value
NOVELTY_HALF_LIFE = 10  # in logged rows of the action


@torch.no_grad()
def export(policy: FittedPolicy, data: Dataset, rows: Indices, method: str) -> Model:
    actions = data.actions
    clusters = policy.f.g.clusters
    every_action = np.arange(len(actions.ids))
    order = serving_order(data, clusters)
    cluster = clusters.of_action[order]

    from_features = policy.score.action.apply_to(actions.features, order)
    # A new action has no id embedding, so it is placed among the clusters by its features alone.
    centres = cluster_centres(from_features, torch.from_numpy(cluster), len(clusters))
    id_embeddings = policy.score.id_embeddings[order]
    vectors = from_features.add_(id_embeddings)
    if not vectors.isfinite().all():
        raise BrokenModelError("Training diverged: an action's vector is not finite. Try another --seed.")

    g = policy.f.g.net
    context_outputs = {
        "cluster_logits": policy.first_stage,
        "query": policy.score.context,
        "cluster_effect": Affine(g.inner, g.weight, g.bias + policy.f.intercept),
        "reward_query": policy.f.h.context,
    }
    logged_rows = np.bincount(data.action[rows], minlength=len(order))[order]
    return Model(
        _manifest(policy, data, method),
        data.context_encoder,
        data.action_encoder,
        checked_graph(context_outputs, data.context_encoder, data.contexts, rows),
        checked_graph({"vector": policy.score.action}, data.action_encoder, actions.features, every_action),
        ActionIds.of([actions.ids[action] for action in order.tolist()]),
        vectors.numpy(),
        id_embeddings.numpy(),
        cluster,
        (NOVELTY_HALF_LIFE / (NOVELTY_HALF_LIFE + logged_rows)).astype(np.float32),
        np.zeros(len(order), bool) if policy.is_leader is None else policy.is_leader[order],
        centres.numpy(),
        history=reordered_history(policy.terms.history.model, order) if policy.terms.history else None,
        sequence=policy.terms.events.sequence if policy.terms.events else None,
        age=policy.terms.age and replace(policy.terms.age, dates=policy.terms.age.dates[order]),
        half_life=policy.half_life,
        min_rating=data.next_action.summary.min_rating if data.next_action else None,
    )


def serving_order(data: Dataset, clusters: ClusterMap) -> Indices:
    """A model lists the catalogue's actions first, sorted by cluster, and then those that it does not serve."""
    return np.lexsort((clusters.of_action, np.arange(len(data.actions.ids)) >= data.actions.served))


def reordered_history(history: HistoryModel, order: Indices) -> HistoryModel:
    """With row i for the action `order[i]`."""
    table = csr_array((history.similarities, history.neighbours, history.starts), (len(order), len(order)))[order]
    neighbours = np.argsort(order).astype(np.int32)[table.indices]
    starts = table.indptr.astype(np.int64)
    return HistoryModel(history.path, history.weights, starts, neighbours, table.data, history.statistics[order])


@torch.no_grad()
def checked_graph(outputs: Mapping[str, Net], encoder: Encoder, encoded: Encoded, rows: Indices) -> bytes:
    """The nets as one ONNX graph, which onnxruntime has run on a sample of the rows."""
    graph = Graph(encoder.width)
    content = graph.finish({name: net.write(graph) for name, net in outputs.items()})
    sample = rows[:: max(1, len(rows) // CHECKED_ROWS)]
    results = runtime.Graph(content).run(encoded.take(sample).padded())
    for (name, net), result in zip(outputs.items(), results, strict=True):
        expected = net.apply_to(encoded, sample).numpy()
        if not np.isfinite(expected).all():
            raise BrokenModelError(f"Training diverged: {name} is not finite. Try another --seed.")
        if not np.abs(result - expected).max() <= TOLERANCE * max(np.abs(expected).max(), 1):
            raise BrokenModelError(f"ONNX and torch disagree on {name}, so the model was not stored. Report this.")
    return content


def _manifest(policy: FittedPolicy, data: Dataset, method: str) -> Manifest:
    clusters = policy.f.g.clusters
    likelihood = policy.f.likelihood
    return Manifest(
        method=method,
        clusters=clusters.names,
        cluster_map=clusters.name(data.actions),
        given_clusters=clusters.given,
        catalogue_version=data.actions.catalogue_version,
        served=data.actions.served,
        sharpness=float(policy.leader_weight),
        second_stage=policy.second_stage,
        spread=float(policy.exploration_temperature),
        link=likelihood.link,
        reward_offset=float(likelihood.offset),
        reward_scale=float(likelihood.scale),
        position_effects=policy.f.positions.by_position().tolist(),
    )
