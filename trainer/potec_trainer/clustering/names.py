"""Each clustering by its name."""

from potec.errors import InvalidInputError
from potec_trainer.clustering.agglomerative import agglomerative_clusters
from potec_trainer.clustering.given import given_clusters
from potec_trainer.clustering.lipschitz import lipschitz_clusters
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Options

CLUSTERINGS = ("given", "learned", "lipschitz", "agglomerative")


def requested_clusters(data: Dataset, rows: Indices, options: Options) -> ClusterMap | None:
    """None leaves the method to learn them. Asking for a number of clusters is asking to learn them."""
    match options.clustering:
        case None:
            return given_clusters(data) if options.clusters is None else None
        case "given":
            return _insist_on_given(data, options)
        case "learned":
            return None
        case "lipschitz":
            return lipschitz_clusters(data, rows, options)
        case "agglomerative":
            return agglomerative_clusters(data, rows, options)
    raise InvalidInputError(f"There is no clustering {options.clustering!r}. Choose one of: {', '.join(CLUSTERINGS)}.")


def _insist_on_given(data: Dataset, options: Options) -> ClusterMap:
    if options.clusters is not None:
        raise InvalidInputError("The catalogue fixes the number of given clusters. Leave out --clusters.")
    if (clusters := given_clusters(data)) is None:
        raise InvalidInputError(
            'Most actions of the catalogue have no "cluster". Import actions with one, or use --clustering learned.'
        )
    return clusters
