"""Imports a catalogue."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace as changed

import orjson

from potec.checking import check_action
from potec.errors import InvalidInputError
from potec.records import Action, Json
from potec.store import catalogue
from potec.store.database import Database
from potec_trainer.importing.source import Source
from potec_trainer.importing.staging import Checked, Checker, Counts, ImportOptions, Staged, staged


def import_actions(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    *,
    replace: bool = False,
    clock: Callable[[], float] = time.time,
) -> tuple[Counts, catalogue.Outcome]:
    """The first catalogue that is imported takes the place of one that the logs implied."""
    options, checker = options or ImportOptions(), _ActionChecker(replace)
    with staged(db, sources, checker, options) as (parts, counts):
        if not checker.last:
            return counts, catalogue.Outcome(catalogue.current_version(db))
        first, actions = not catalogue.was_given(db), _last_of_each(parts, checker.last, options)
        outcome = catalogue.put(db, actions, replace=replace, keep_implied=False, dry_run=options.dry_run, clock=clock)
    if repeated := checker.rows - len(checker.last):
        options.tell(f"{repeated:,} rows name an action that a later row names too; the last row holds.")
    if outcome.retired and not replace:
        options.tell(f"{outcome.retired:,} actions are only in the logs. They teach the model, and are not served.")
    if first:
        outcome = changed(outcome, added=len(checker.last), updated=0, unchanged=0)
    imported = outcome.added + outcome.updated
    return changed(counts, imported=imported, duplicates=checker.rows - imported), outcome


class _ActionChecker(Checker):
    fields = frozenset({"action", "features", "cluster"})

    def __init__(self, replace: bool) -> None:
        super().__init__()
        self._replace = replace
        self.rows = 0
        self.last: dict[str, int] = {}  # the number of each action's last row

    def check(self, record: Json) -> Checked:
        self.note_unknown(record)
        action = check_action(record)
        self.last[action.action] = self.rows = self.rows + 1
        return self.rows, action.action, orjson.dumps(action.features), action.cluster

    def conclude(self, listed: str) -> None:
        if self._replace and listed:
            raise InvalidInputError(
                f"Nothing was stored, because --replace would retire the actions of bad rows:{listed}\n"
                "Correct the input, or use --skip-invalid without --replace."
            )
        if self._replace and not self.rows:
            raise InvalidInputError("The input holds no action, so --replace would retire them all. Check the input.")


def _last_of_each(parts: list[Staged], last: dict[str, int], options: ImportOptions) -> Iterator[Action]:
    for part in parts:
        for _, rows in part.pieces():
            for number, name, features, cluster in rows:
                if last[name] == number:
                    yield Action(name, orjson.loads(features), cluster)
            if rows:
                options.progress("Stored", rows[-1][0])
