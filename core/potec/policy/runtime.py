"""Runs a model's two ONNX graphs."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec.errors import BrokenModelError
from potec.features.encoder import Padded, features_with_cluster
from potec.model import Model
from potec.records import Action, Json

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read when the library loads
import onnxruntime

Floats = NDArray[np.float32]
CONTEXT_OUTPUTS = ["cluster_logits", "query", "cluster_effect", "reward_query"]
BATCH = 512


class Graph:
    def __init__(self, content: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_cpu_mem_arena = False  # it would keep the memory of the largest batch for ever
        options.log_severity_level = 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no other base
            raise BrokenModelError(f"The model's graph does not load ({error}). Train again.") from error
        self._outputs = [output.name for output in self._session.get_outputs()]
        # The Python wrapper checks its arguments on every call, which takes as long as a small graph does to run.
        self._run = getattr(self._session, "_sess", self._session).run
        self._run_options = onnxruntime.RunOptions()  # it would make new ones for each run

    def run(self, batch: Padded) -> list[Any]:
        feed = {"values": batch.values, "tokens": batch.tokens, "weights": batch.weights}
        outputs: list[Any] = self._run(self._outputs, feed, self._run_options)
        return outputs


class Runtime:
    """A loaded model. Make it after any fork, and share it between the policies of one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._context = Graph(model.context_graph)
        self._action = Graph(model.action_graph)
        self._named = {name: index for index, name in enumerate(model.manifest.clusters)}
        self._half_norms = (model.centres**2).sum(axis=1) / 2

    def read_context(self, context: Json) -> list[Floats]:
        """`CONTEXT_OUTPUTS` for one context."""
        return [output[0] for output in self._context.run(self.model.context_encoder.encode(context))]

    def read_contexts(self, contexts: Sequence[Json]) -> list[Floats]:
        """`CONTEXT_OUTPUTS` with a row for each of one or more contexts, which does not depend on the others.

        A small graph costs nearly as much for one row as for dozens.
        """
        places: list[int] = []
        runs: list[list[Floats]] = []
        for group, batch in self.model.context_encoder.encode_alike(contexts):
            places += group
            runs.append(self._context.run(batch))
        if len(runs) == 1:
            return runs[0] if len(contexts) > 1 else [output[:1] for output in runs[0]]
        rows = np.empty(len(contexts), np.int64)
        rows[places] = np.arange(len(places))
        return [np.concatenate(parts)[rows] for parts in zip(*runs, strict=True)]

    def embed(self, actions: Sequence[Action]) -> tuple[Floats, NDArray[np.int32], Floats]:
        """The vector, cluster and novelty of actions with these features, whether the model has met them or not."""
        model = self.model
        vectors = np.empty((len(actions), model.vectors.shape[1]), np.float32)
        clusters = np.empty(len(actions), np.int32)
        for start in range(0, len(actions), BATCH):
            part = slice(start, start + BATCH)
            vectors[part] = self._action.run(model.action_encoder.encode_all(map(features_with_cluster, actions[part])).padded())[0]
            clusters[part] = (vectors[part] @ model.centres.T - self._half_norms).argmax(axis=1)
        rows = np.array([model.actions.row(action.action) for action in actions], np.int64)
        known = rows >= 0
        novelty = np.ones(len(actions), np.float32)
        vectors[known] += model.id_embeddings[rows[known]]
        clusters[known], novelty[known] = model.cluster[rows[known]], model.novelty[rows[known]]
        if model.manifest.given_clusters:
            for index, action in enumerate(actions):
                clusters[index] = self._named.get(action.cluster or "", clusters[index])
        return vectors, clusters, novelty
