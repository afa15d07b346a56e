"""Takes out of the catalogue what an undone import put there. Versions stay, as served decisions name them."""

from collections.abc import Callable

from potec.store import bulk, catalogue
from potec.store.database import Database
from potec.store.tables.catalogue import catalogue_versions as versions
from potec.store.tables.logs import decisions


def revert(db: Database, version: int, clock: Callable[[], float]) -> None:
    """Makes a new version without the changes of `version`. An action that has been changed since stays as it is."""
    with db.lock("catalogue", wait=True):
        restoring = catalogue.changes(db, version, version - 1)
        changed_since = _changed_since(db, version)
        # Once the version no longer counts as given, no log that is imported later takes its features.
        with db.append() as connection:
            connection.execute(versions.update().where(versions.c.version == version).values(implied=True))
        # A later given version still holds the undone changes. If there is one, the new version must count as given
        # too, so that it supersedes that version.
        holds_later_change = any(given > version for given, _ in catalogue.given_versions(db))
        with catalogue.new_version(db, clock, implied=not holds_later_change) as draft:
            draft.put(action for action in restoring.put if action.action not in changed_since)
            draft.retire(name for name in restoring.removed if name not in changed_since)
    _detach_imported_logs(db, version)


def _changed_since(db: Database, version: int) -> set[str]:
    """An action that was changed and then changed back, as by the undo of a later import, is not among them."""
    current = catalogue.current_version(db)
    later = catalogue.changes(db, version, current)
    as_it_was = {action.action: action for action in catalogue.changes(db, current, version).put}
    return {action.action for action in later.put if action != as_it_was.get(action.action)}.union(later.removed)


def _detach_imported_logs(db: Database, version: int) -> None:
    """Imported logs got this version only because of their times. Left so, they would train on its features."""
    attached = (decisions.c.catalogue_version == version) & decisions.c.import_key.is_not(None)
    for chunk in bulk.in_chunks(db, decisions, attached):
        with bulk.by_index(db.append()) as connection:
            connection.execute(decisions.update().where(chunk).values(catalogue_version=None))


def imply_again(db: Database, clock: Callable[[], float]) -> None:
    """Where no catalogue is given, makes it the actions of the stored logs and events, and no others."""
    catalogue.imply_from_logs(db, clock=clock)
    with db.lock("catalogue", wait=True):
        if catalogue.was_given(db):
            return
        recorded = {action.action for action in catalogue.recorded_actions(db)}
        with catalogue.new_version(db, clock, implied=True) as draft:
            draft.retire(name for name in catalogue.ids(db) if name not in recorded)
