"""From the database to a `Dataset`."""

from dataclasses import replace
from functools import lru_cache

from potec.errors import BrokenModelError, NotFoundError
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.settings import Settings
from potec.store import catalogue, logs, models
from potec.store.database import Database
from potec_trainer.data.building import build
from potec_trainer.data.dataset import Dataset, Origin

SECONDS_A_DAY = 86_400


def load(
    db: Database,
    settings: Settings,
    now: float,
    *,
    newest: int | None = None,
    up_to_key: int | None = None,
    at: logs.Snapshot | None = None,
) -> Dataset:
    """The rows that are fit to train on and inside the training window, in the order of their keys.

    `db` has to stay open for as long as logged models may be replayed.
    """
    rules, days = logs.RewardRules.of(settings), settings.training_window_days
    since = None if days is None else now - days * SECONDS_A_DAY
    at = at or logs.snapshot(db)
    version = catalogue.imply(db)
    rows = logs.read(db, rules, now, up_to_key=up_to_key, since=since, newest=newest, at=at)
    at_most = at.last_key if newest is None else min(newest, at.last_key)  # counting would take a scan
    data = build(rows, catalogue.history(db), version, implied=False, expected=at_most)
    return replace(data, provenance=replace(data.provenance, policy_of=_LoggedPolicies(db)))


class _LoggedPolicies:
    """Gives the policy that made a row's decision, or None where its model is gone or damaged."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._runtime = lru_cache(maxsize=1)(self._load)

    def __call__(self, origin: Origin) -> ModelPolicy | None:
        if origin.model is None or origin.catalogue_version is None or origin.exploration is None:
            return None
        if (runtime := self._runtime(origin.model)) is None:
            return None
        changes = catalogue.changes(self._db, runtime.model.manifest.catalogue_version, origin.catalogue_version)
        return ModelPolicy(runtime, origin.exploration, changes)

    def _load(self, model: str) -> Runtime | None:
        try:
            return Runtime(models.load(self._db, model))
        except (NotFoundError, BrokenModelError):
            return None
