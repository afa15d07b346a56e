"""A first policy from events alone. It has the default method's two stages and its exploration, but no reward model."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import logsumexp

from potec.action_ids import ActionIds
from potec.errors import InvalidInputError
from potec.model import EVENTS_METHOD, Manifest, Model
from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.clustering.learned import main_axes, usual_cluster_count
from potec_trainer.configs.default import PotecConfig
from potec_trainer.configs.next_action import NEXT_ACTION
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset
from potec_trainer.data.event_scores import NextActionModel
from potec_trainer.methods.clusterings import requested_clusters
from potec_trainer.methods.options import Options
from potec_trainer.nn.layers import Linear
from potec_trainer.policies.export import checked_graph, reordered_history, serving_order
from potec_trainer.policies.temperature import SAMPLE_ROWS, temperature_for_regret

CONFIG = PotecConfig()


def fit_events_alone(data: Dataset, learned: NextActionModel, options: Options) -> Model:
    if options.method != "potec" or options.clustering in ("lipschitz", "agglomerative"):
        raise InvalidInputError("That method needs logs with rewards. With events alone, leave out its flags.")
    scores = learned.scores
    clusters = requested_clusters(data, np.arange(0), options) or _similar_actions(data, learned, options)
    order = serving_order(data, clusters)
    cluster = clusters.of_action[order]
    best_scores, log_totals = _best_in_each_cluster(learned, clusters, order[: data.actions.served])
    chances = (best_scores - log_totals[:, None]).exp()
    temperature = temperature_for_regret(best_scores, NEXT_ACTION.regret, chances)
    manifest = Manifest(
        method=EVENTS_METHOD,
        clusters=clusters.names,
        cluster_map=clusters.name(data.actions),
        given_clusters=clusters.given,
        catalogue_version=data.actions.catalogue_version,
        served=data.actions.served,
        sharpness=1 / temperature,
        second_stage="argmax",
        spread=CONFIG.exploration.within_cluster_temperature * temperature,
        link="sigmoid",
        reward_offset=0.0,
        reward_scale=1.0,
    )

    # The graphs give constants. The query's one column from the context is 0, and the history gives the others.
    vectors = np.pad(scores.vectors[order], ((0, 0), (1, 0)))
    context_outputs = {
        "cluster_logits": torch.zeros(len(clusters)),
        "query": torch.zeros(1),
        # With this, the "expected reward" is roughly the action's chance of being taken next.
        "cluster_effect": torch.full((len(clusters),), -float(log_totals.mean())),
        "reward_query": torch.zeros(1),
    }
    graphs = []
    action_outputs = {"vector": torch.zeros(vectors.shape[1])}
    for encoder, outputs in ((data.context_encoder, context_outputs), (data.action_encoder, action_outputs)):
        nets = {name: Linear.constant(encoder, output) for name, output in outputs.items()}
        graphs.append(checked_graph(nets, encoder, encoder.encode_all([{}]), np.arange(1)))
    return Model(
        manifest,
        data.context_encoder,
        data.action_encoder,
        graphs[0],
        graphs[1],
        ActionIds.of([data.actions.ids[action] for action in order.tolist()]),
        vectors,
        vectors,
        cluster,
        novelty=np.ones(len(order), np.float32),
        leader=_is_leader(learned, order, cluster, data.actions.served),
        centres=np.zeros((len(clusters), vectors.shape[1]), np.float32),
        history=reordered_history(scores.history, order),
        sequence=scores.sequence,
        min_rating=learned.summary.min_rating,
    )


def _similar_actions(data: Dataset, learned: NextActionModel, options: Options) -> ClusterMap:
    queries = torch.as_tensor(learned.scores.queries(learned.sample_histories))
    profiles = learned.scores.vectors @ main_axes(queries, CONFIG.clustering.profile_dimension).numpy()
    count = options.clusters or usual_cluster_count(data, CONFIG.clustering.fine, CONFIG.clustering)
    return balanced_clusters(profiles, np.exp(learned.scores.vectors[:, 0]), count, options.seed)


def _best_in_each_cluster(
    learned: NextActionModel, clusters: ClusterMap, served: NDArray[np.int64]
) -> tuple[torch.Tensor, torch.Tensor]:
    """For sample histories: each cluster's best score, and the softmax's log total. `served` is sorted by cluster."""
    _, starts = np.unique(clusters.of_action[served], return_index=True)
    best_scores, log_totals = [], []
    for scores in learned.scores.scores(learned.sample_histories[:SAMPLE_ROWS]):
        best_scores.append(np.maximum.reduceat(scores[served], starts))
        log_totals.append(logsumexp(scores))
    return torch.as_tensor(np.array(best_scores)), torch.as_tensor(np.array(log_totals))


def _is_leader(
    learned: NextActionModel, order: NDArray[np.int64], cluster: NDArray[np.int32], served: int
) -> NDArray[np.bool_]:
    """[actions], in the model's order: the events' leaders, and each cluster's most popular action."""
    is_leader = np.isin(order, learned.leaders)
    by_popularity = np.argsort(-learned.scores.vectors[order[:served], 0], kind="stable")
    _, first = np.unique(cluster[by_popularity], return_index=True)
    is_leader[by_popularity[first]] = True
    return is_leader
