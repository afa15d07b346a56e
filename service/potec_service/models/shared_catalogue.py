"""The stored catalogue, as the source that all of a worker's policies read."""

from collections.abc import Iterator

from potec.records import Action, CatalogueChanges
from potec.store import catalogue
from potec.store.database import Database

MAX_KEPT_CHANGES = 2000  # More would hold memory until the next change, which may be long in coming.


class SharedCatalogue:
    """Every scenario takes the same step after a poll, so the last step's changes are kept. Threads may share it."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._last = (0, 0), CatalogueChanges()

    def read(self, version: int) -> Iterator[Action]:
        return catalogue.read(self._db, version)

    def changes(self, since: int, until: int) -> CatalogueChanges:
        step, changes = self._last
        if step != (since, until):
            changes = catalogue.changes(self._db, since, until)
            if len(changes.put) + len(changes.removed) <= MAX_KEPT_CHANGES:
                self._last = (since, until), changes
        return changes
