"""Small changes of features, stored in the service's group commit.

Stock changes many times a second. With transactions of their own, each change would cost more than ten decisions, and
would keep them waiting. Here a commit's changes make one version of the catalogue, in five statements.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Literal, NamedTuple, TypedDict

from potec.errors import InvalidInputError
from potec.records import Action
from potec.store.catalogue_merging import StoredAction, merged
from potec.store.driver_connection import DriverConnection
from potec.store.serving_statements import IncompleteWriteError, fetch, insert
from potec.store.tables.catalogue import actions, catalogue_versions

_STATE = """SELECT version, implied,
    (SELECT max(added_in) FROM actions),
    (SELECT max(retired_in) FROM actions WHERE retired_in IS NOT NULL)
FROM catalogue_versions ORDER BY version DESC LIMIT 1"""
_CURRENT = "SELECT action, key, features, cluster FROM actions WHERE action IN_LIST AND retired_in IS NULL"


class Patches(NamedTuple):
    """One request's changes. Refused whenever `catalogue.merge` is needed, which can wait and explain."""

    actions: list[Action]
    time: float


class Patched(TypedDict):
    catalogue_version: int
    ignored: list[str]  # the ids that the catalogue lacks


def store_patches(
    connection: DriverConnection, writes: Sequence[Patches], until_commit: ExitStack
) -> list[Patched | Literal[False]]:
    if not writes or not connection.try_lock("catalogue", until_commit):
        return [False] * len(writes)
    version, implied, *named = next(iter(connection.execute(_STATE, ()).fetchall()), (0, True))
    # A row of a later version is one that a killed import left behind.
    if implied or any(each is not None and each > version for each in named):
        return [False] * len(writes)

    names = {patch.action for write in writes for patch in write.actions}
    rows = fetch(connection, _CURRENT, names) if names else []
    keys = {name: key for name, key, _, _ in rows}
    before = {name: StoredAction(features, cluster) for name, _, features, cluster in rows}
    after = dict(before)
    try:
        for patch in (patch for write in writes for patch in write.actions if patch.action in after):
            after[patch.action] = merged(after[patch.action], patch)
    except InvalidInputError:
        return [False] * len(writes)

    if changed := sorted(name for name in after if not after[name].equals(before[name])):
        version = int(version) + 1
        retiring = f"UPDATE actions SET retired_in = {version} WHERE key IN_LIST RETURNING key"
        if missed := len(changed) - len(fetch(connection, retiring, [keys[name] for name in changed])):
            raise IncompleteWriteError(actions, missed)
        new_rows = [(name, version, *after[name]) for name in changed]
        insert(connection, actions, ("action", "added_in", *StoredAction._fields), new_rows, key_length=2)
        published = (version, writes[-1].time, False)
        insert(connection, catalogue_versions, ("version", "time", "implied"), [published], key_length=1)
    ignored = [dict.fromkeys(patch.action for patch in write.actions if patch.action not in after) for write in writes]
    return [Patched(catalogue_version=version, ignored=list(each)) for each in ignored]
