"""The settings of the model that learns from events. They were tuned on the problems of docs/quality.md."""

from dataclasses import dataclass

from potec_trainer.configs.default import HistoryConfig

_NEIGHBOURS = HistoryConfig(backward_weight=0.15)


@dataclass(frozen=True)
class TargetConfig:
    """What counts as coming next."""

    # Events this close together are one basket: no recommendation could have come between them.
    basket_seconds: float = 5
    horizon: int = 20  # The k-th event after a moment is drawn with the weight 1/k, up to this one.
    # A subject weighs the root of their number of events, and no more than the newest so many events count.
    max_events_per_subject: int = 1000


@dataclass(frozen=True)
class EmbeddingConfig:
    dimension: int = 64
    initial_std: float = 0.05
    dropout: float = 0.5
    learning_rate: float = 0.01
    decay_epochs: float = 4  # Weight decay forgets in about so many epochs, whatever the number of events.
    negative_power: float = 0.75  # Negatives are drawn by popularity to this power, as in word2vec.
    min_improvement: float = 0.004  # of the held-out loss in half an epoch, in nats
    patience: int = 2  # half epochs
    final_epochs: float = 2  # on all the subjects, once the held-out ones have served

    # These bound the cost.
    max_epochs: int = 20
    max_examples: int = 30_000_000
    validation_examples: int = 6000


@dataclass(frozen=True)
class RankingConfig:
    """The weights of the embeddings' score, of popularity and of the history's terms."""

    weight_within_basket: float = 0.02  # of all the moments inside a basket, against the moment before it
    moments: int = 8000
    targets: int = 100  # drawn for each moment
    negatives: int = 150
    shortlist: int = 10
    catalogue_share: float = 0.02  # of the loss over the whole catalogue, which keeps the rest of the order in place


@dataclass(frozen=True)
class NextActionConfig:
    min_events: int = 20
    held_out_share: float = 0.2  # of the subjects
    max_held_out_events: int = 60_000
    targets: TargetConfig = TargetConfig()
    embeddings: EmbeddingConfig = EmbeddingConfig()
    neighbours: HistoryConfig = _NEIGHBOURS
    max_pairs_per_action: int = 1_000_000  # bounds the cost
    prior_repeats: float = 3  # So many repeats, observed and expected, are added to each action's own.
    ranking: RankingConfig = RankingConfig()

    top: int = 10  # The hit rate is that of so many recommendations.
    sample_histories: int = 6000  # choose the leaders and the clusters
    max_leaders: int = 2048
    regret: float = 0.03  # the share of the best cluster's lead that the first stage gives up, with events alone


NEXT_ACTION = NextActionConfig()
