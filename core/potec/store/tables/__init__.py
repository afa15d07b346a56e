"""Every table. A change here needs a revision under `migrations/`."""

from potec.store.tables import catalogue, logs, models, runs
from potec.store.tables.base import metadata

__all__ = ["catalogue", "logs", "metadata", "models", "runs"]
