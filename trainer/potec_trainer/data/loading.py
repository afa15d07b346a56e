"""From the database to a `Dataset`."""

from potec.features.text_model import TextModel
from potec.settings import Settings
from potec.store import catalogue, events, logs
from potec.store.database import Database
from potec_trainer.data.building import build
from potec_trainer.data.dataset import Dataset

SECONDS_A_DAY = 86_400
MAX_VERSIONS_READ_WHOLE = 1000  # A shorter history of the catalogue is not worth a scan of the decisions.


def load(
    db: Database,
    settings: Settings,
    now: float,
    *,
    newest: int | None = None,
    at: logs.Snapshot | None = None,
    text_model: TextModel | None = None,
) -> Dataset:
    """The rows that are fit to train on, in the order of their keys, and the events. All are inside the window."""
    rules = logs.RewardRules.of(settings)
    days = settings.training_window_days
    since = None if days is None else now - days * SECONDS_A_DAY
    at = at or logs.snapshot(db)
    version = catalogue.imply_from_logs(db)
    rows = logs.read(db, rules, now, since=since, newest=newest, at=at)
    at_most = at.last_key if newest is None else min(newest, at.last_key)  # An exact count would take a scan.
    return build(
        rows,
        catalogue.history(db, _oldest_needed_version(db, version, since)),
        version,
        implied=False,
        expected=at_most,
        text_model=text_model,
        events=events.read(db, since=since),
        min_rating=settings.min_rating,
    )


def _oldest_needed_version(db: Database, version: int, since: float | None) -> int:
    """Changes of stock from before the oldest row would only cost time and memory."""
    if version <= MAX_VERSIONS_READ_WHOLE:
        return 0
    oldest = logs.oldest_catalogue_version(db, since)
    return version if oldest is None else min(oldest, version)
