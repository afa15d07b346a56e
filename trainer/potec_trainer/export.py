"""Turns a fitted policy into a `Model`, and checks that ONNX gives what torch gives."""

from collections.abc import Mapping

import numpy as np
import torch

from potec.action_ids import ActionIds
from potec.errors import BrokenModelError
from potec.features.encoder import Encoded, Encoder
from potec.model import Manifest, Model
from potec.policy import runtime
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Fitted
from potec_trainer.networks.graph import Graph
from potec_trainer.networks.nets import Net

CHECKED_ROWS = 256
TOLERANCE = 1e-3  # of an output's largest value
WELL_TRIED = 10  # rows at which an action's novelty has halved


@torch.no_grad()
def export(fitted: Fitted, data: Dataset, rows: Indices, method: str) -> Model:
    actions, clusters = data.actions, fitted.clusters
    every = np.arange(len(actions.ids))
    order = np.lexsort((clusters.of_action, every >= actions.served))
    described = fitted.action.apply_to(actions.features, order).cpu()
    cluster, own = clusters.of_action[order], fitted.own.detach().cpu()[order]
    centres = torch.zeros(len(clusters), own.shape[1]).index_add_(0, torch.from_numpy(cluster), described)
    centres /= torch.from_numpy(np.bincount(cluster, minlength=len(clusters)).clip(1))[:, None]
    vectors = described.add_(own)
    if not vectors.isfinite().all():
        raise BrokenModelError("Training diverged: an action's vector is not finite. Try another --seed.")
    tries = np.bincount(data.action[rows], minlength=len(every))[order]
    outputs = {name: getattr(fitted, name) for name in runtime.CONTEXT_OUTPUTS}
    return Model(
        _manifest(fitted, data, method),
        data.context_encoder,
        data.action_encoder,
        checked_graph(outputs, data.context_encoder, data.contexts, rows),
        checked_graph({"vector": fitted.action}, data.action_encoder, actions.features, every),
        ActionIds.of([actions.ids[action] for action in order.tolist()]),
        vectors.numpy(),
        own.numpy(),
        cluster,
        (WELL_TRIED / (WELL_TRIED + tries)).astype(np.float32),
        np.zeros(len(every), bool) if fitted.leader is None else fitted.leader[order],
        centres.numpy(),
    )


def checked_graph(outputs: Mapping[str, Net], encoder: Encoder, encoded: Encoded, rows: Indices) -> bytes:
    graph = Graph(encoder.width)
    content = graph.finish({name: net.eval().write(graph) for name, net in outputs.items()})
    sample = rows[:: max(1, len(rows) // CHECKED_ROWS)]
    results = runtime.Graph(content).run(encoded.take(sample).padded())
    for (name, net), result in zip(outputs.items(), results, strict=True):
        expected = net.apply_to(encoded, sample).cpu().numpy()
        if not np.isfinite(expected).all():
            raise BrokenModelError(f"Training diverged: {name} is not finite. Try another --seed.")
        if not np.abs(result - expected).max() <= TOLERANCE * max(np.abs(expected).max(), 1):
            raise BrokenModelError(f"ONNX and torch disagree on {name}, so the model was not stored. Report this.")
    return content


def _manifest(fitted: Fitted, data: Dataset, method: str) -> Manifest:
    return Manifest(
        method=method,
        clusters=fitted.clusters.names,
        cluster_map=fitted.clusters.name(data.actions),
        given_clusters=fitted.clusters.given,
        catalogue_version=data.actions.catalogue_version,
        served=data.actions.served,
        sharpness=float(fitted.sharpness),
        second_stage=fitted.second_stage,
        spread=float(fitted.spread),
        link=fitted.link,
        reward_offset=float(fitted.reward_offset),
        reward_scale=float(fitted.reward_scale),
        position_effects=fitted.position_effects,
    )
