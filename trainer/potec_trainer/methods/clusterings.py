"""Each value of `--clustering`, composed from a reward network and a way to cluster vectors."""

from torch import Tensor

from potec.errors import InvalidInputError
from potec_trainer.clustering.agglomerative import ward_tree
from potec_trainer.clustering.given import given_clusters
from potec_trainer.clustering.learned import learned_clusters, score_profiles
from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.options import Options
from potec_trainer.reward_models.network import RewardNetwork

CLUSTERINGS = ("given", "learned", "lipschitz", "agglomerative")


def requested_clusters(data: Dataset, rows: Indices, options: Options) -> ClusterMap | None:
    """None leaves the method to learn them. Asking for a number of clusters is asking to learn them."""
    count = _cluster_count(data, options)
    match options.clustering:
        case None:
            return given_clusters(data) if options.clusters is None else None
        case "given":
            return _required_given_clusters(data, options)
        case "learned":
            return None
        case "lipschitz":
            return learned_clusters(data, rows, lipschitz_embedding(data, rows, options.seed), count, options.seed)
        case "agglomerative":
            # The paper clusters the true labels, which a log lacks. Predicted rewards stand in for them.
            return ward_tree(_reward_profiles(data, rows, options.seed).cpu().numpy(), count, options.seed)(count)
    raise InvalidInputError(f"There is no clustering {options.clustering!r}. Choose one of: {', '.join(CLUSTERINGS)}.")


def clusters_from_network(data: Dataset, rows: Indices, options: Options) -> ClusterMap:
    """The `learned` clustering, for a method that has no draft of h to take the scores from."""
    profiles = _reward_profiles(data, rows, options.seed)
    return learned_clusters(data, rows, profiles, _cluster_count(data, options), options.seed)


def lipschitz_embedding(data: Dataset, rows: Indices, seed: int) -> Tensor:
    """[actions, dimension]: an embedding in which near actions have near predicted rewards."""
    return _network(data, rows, seed).fit_lipschitz().h.catalogue(data)


def _reward_profiles(data: Dataset, rows: Indices, seed: int) -> Tensor:
    h = _network(data, rows, seed).fit().h
    return score_profiles(data, rows, h, h.dimension)


def _network(data: Dataset, rows: Indices, seed: int) -> RewardNetwork:
    return RewardNetwork(data, rows, ClusterMap.single(data.actions), PaperConfig(), seed)


def _cluster_count(data: Dataset, options: Options) -> int:
    return min(options.clusters or round(data.actions.served**0.5), len(data.actions.ids))


def _required_given_clusters(data: Dataset, options: Options) -> ClusterMap:
    if options.clusters is not None:
        raise InvalidInputError("The catalogue fixes the number of given clusters. Leave out --clusters.")
    if (clusters := given_clusters(data)) is None:
        raise InvalidInputError(
            'Most actions of the catalogue have no "cluster". Import actions with one, or use --clustering learned.'
        )
    return clusters
