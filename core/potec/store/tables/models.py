"""Models, the history of which one was live, and trials."""

from sqlalchemy import Column, Double, Integer, LargeBinary, Table, Text

from potec.store.tables.base import Key, metadata
from potec.store.tables.scenarios import owned_by_scenario

# A model's row is written after all of its parts, so a model that is listed is whole.
models = Table(
    "models",
    metadata,
    Column("key", Key, primary_key=True),
    Column("model", Text, nullable=False, unique=True),
    Column("time", Double, nullable=False),
    Column("status", Text, nullable=False),
    Column("reason", Text, nullable=False),  # why it has that status
    Column("format_version", Integer, nullable=False),
    Column("checksum", Text, nullable=False),
    Column("summary", Text, nullable=False),
    *owned_by_scenario(),
    sqlite_autoincrement=True,
)

# A model's archive or a text model's, under its id or its digest, in parts
# small enough to commit without stalling the service.
model_parts = Table(
    "model_parts",
    metadata,
    Column("model", Text, primary_key=True),
    Column("part", Integer, primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

# The text model of each model that has one. Its files are in `model_parts` once, however many models use it.
model_text_models = Table(
    "model_text_models",
    metadata,
    Column("model", Text, primary_key=True),
    Column("digest", Text, nullable=False),
)

# Every change of the live model. A scenario's newest row names the one that is live.
promotions = Table(
    "promotions",
    metadata,
    Column("key", Key, primary_key=True),
    Column("time", Double, nullable=False),
    Column("model", Text, nullable=False),
    Column("previous", Text),
    Column("reason", Text, nullable=False),
    Column("returns_to", Key),  # the row that a rollback from this one restores
    *owned_by_scenario(),
    sqlite_autoincrement=True,
)

trials = Table(
    "trials",
    metadata,
    Column("key", Key, primary_key=True),
    Column("model", Text, nullable=False),
    Column("baseline", Text),  # the live model; null where a first model is tried against the callers' baselines
    Column("share", Double, nullable=False),
    Column("after_key", Key, nullable=False),  # the newest decision that was stored when it began
    Column("started", Double, nullable=False),
    Column("ended", Double),
    Column("outcome", Text),
    Column("finding", Text),  # the last review's sentence, or why it ended
    *owned_by_scenario(),
    sqlite_autoincrement=True,
)
