"""The logs and the catalogue, encoded. A set of rows is an array of indices into a `Dataset`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder
from potec.records import Action, Eligibility, Json, Log, PropensitySource, RewardSource
from potec_trainer.data.disk_arrays import Documents

Indices = NDArray[np.int64]
FOR_EVER = 2**31 - 1  # the version in which an action of today's catalogue is retired


@dataclass(frozen=True)
class Actions:
    ids: list[str]  # the catalogue first, then those met in logs alone
    served: int  # how many are in the catalogue
    labels: list[str | None]  # the clusters that the user gave
    features: Encoded  # description i < len(ids) is action i today; later ones are earlier or inline features
    owner: NDArray[np.int32]  # [description]: its action
    catalogue_version: int
    has_features: NDArray[np.bool_]  # [action]: the catalogue or a request has described it, now or earlier

    @cached_property
    def number(self) -> dict[str, int]:
        return dict(zip(self.ids, range(len(self.ids)), strict=True))


@dataclass(frozen=True)
class EligibilityTable:
    """The distinct restrictions that requests made. Offer i lists the members from `offsets[i]` to `offsets[i + 1]`."""

    offsets: NDArray[np.int64]
    members: NDArray[np.int32]  # descriptions
    lists_candidates: NDArray[np.bool_]  # [offer]: the members were the candidates; otherwise they were excluded


class ValidityIntervals(NamedTuple):
    """Each stretch of versions for which an action was in the catalogue."""

    action: NDArray[np.int32]
    added: NDArray[np.int32]
    retired: NDArray[np.int32]

    def actions_in(self, version: int) -> NDArray[np.int32]:
        return self.action[(self.added <= version) & (version < self.retired)]


class LoggingSetup(NamedTuple):
    """What many rows have in common: who decided, and under what terms. The fields are those of `Log`."""

    model: str | None
    cluster_map: str | None
    catalogue_version: int | None
    exploration: float | None
    trial: int | None
    model_probability: float | None
    propensity_source: PropensitySource
    reward_source: RewardSource


@dataclass(frozen=True)
class Provenance:
    """Where the rows came from, and the parts of their logs that no network reads."""

    setups: list[LoggingSetup]
    setup: NDArray[np.int32]  # [row]
    time: NDArray[np.float64]  # [row]; NaN where the log has none
    cluster_names: list[str | None]
    cluster: NDArray[np.int32]  # [row]: the logged cluster, among those names
    contexts: Documents  # [row]
    ids: Documents  # [row]: the decision's and the slate's
    eligibilities: Documents  # [offer]
    stays: ValidityIntervals
    relabelled: dict[str, int]  # the last version in which an action moved into or out of a given cluster

    def is_served(self, rows: Indices) -> NDArray[np.bool_]:
        """Which of the rows are the service's own decisions."""
        own: NDArray[np.bool_] = np.array([setup.propensity_source == "served" for setup in self.setups], bool)
        return own.take(self.setup[rows])

    def eligibility(self, offer: int) -> Eligibility | None:
        if offer < 0:
            return None
        stored: Json = self.eligibilities.read(offer)
        if (candidates := stored["candidates"]) is not None:
            candidates = tuple(c if isinstance(c, str) else Action(**c) for c in candidates)
        return Eligibility(candidates, tuple(stored["exclude"]))


@dataclass(frozen=True)
class Dataset:
    context_encoder: Encoder
    action_encoder: Encoder
    actions: Actions
    eligibilities: EligibilityTable
    contexts: Encoded
    action: NDArray[np.int32]
    feature_version: NDArray[np.int32]  # the action's features as they were when it was chosen
    eligibility: NDArray[np.int32]  # -1 where the whole catalogue was eligible
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    weight: NDArray[np.float32]
    position: NDArray[np.int16]  # counts from 1; 0 outside slates
    context_hash: NDArray[np.uint64]  # a hash of the context, the same in every training
    key: NDArray[np.int64]  # the row's number in the database
    logged_cluster_propensity: NDArray[np.float64]  # NaN where the log has none
    provenance: Provenance

    def __len__(self) -> int:
        return len(self.action)

    def logs(self, rows: Indices) -> Iterator[Log]:
        """Those rows as they were read, in the order given."""
        source, offer, eligibility = self.provenance, -1, None
        documents = zip(map(int, rows), source.contexts.each(rows), source.ids.each(rows), strict=True)
        for row, context, (decision_id, slate_id) in documents:
            if self.eligibility[row] != offer:
                offer = int(self.eligibility[row])
                eligibility = source.eligibility(offer)
            yield Log(
                context,
                self.actions.ids[self.action[row]],
                float(self.reward[row]),
                float(self.propensity[row]),
                decision_id,
                _known(source.time.item(row)),
                float(self.weight[row]),
                source.cluster_names[source.cluster[row]],
                _known(self.logged_cluster_propensity.item(row)),
                eligibility=eligibility,
                slate_id=slate_id,
                position=int(self.position[row]) or None,
                key=int(self.key[row]),
                **source.setups[source.setup[row]]._asdict(),
            )


def _known(number: float) -> float | None:
    return number if number == number else None
