"""Imports a catalogue."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace as changed

import orjson

from potec.checking import check_action
from potec.errors import InvalidInputError
from potec.records import Action, Json
from potec.store import catalogue, imports
from potec.store.database import Database
from potec.wording import quoted
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import Checked, Checker, Counts, ImportOptions, Staged, source_names, staged

MAX_EXAMPLES = 3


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
    if checker.overruled:
        options.tell(
            f"Warning: {checker.overruled:,} of the rows left out, as a later row with the same id differs, such as "
            f"for {', '.join(map(quoted, checker.examples))}. The last row holds. If they are different actions, name "
            "a column that tells them apart with --action-column."
        )
    met_stored = bool(outcome.unchanged or outcome.updated or outcome.retired)
    if outcome.retired and not replace:
        options.tell(f"{outcome.retired:,} actions are only in the logs. They teach the model, and are not served.")
    if first:
        outcome = changed(outcome, added=len(checker.last), updated=0, unchanged=0)
    imported = outcome.added + outcome.updated
    if (changes := imported + outcome.retired) and not options.dry_run:
        summary = imports.Summary(source_names(parts), changes, catalogue_version=outcome.version)
        counts.number = imports.record_catalogue_import(db, summary, met_stored, clock())
    return changed(counts, imported=imported, duplicates=checker.rows - imported, conflicts=checker.overruled), outcome


class _ActionChecker(Checker):
    fields = frozenset({"action", "features", "cluster"})

    def __init__(self, replace: bool) -> None:
        super().__init__()
        self._replace = replace
        self.rows = 0
        self.last: dict[str, int] = {}  # the number of each action's last row
        self.overruled = 0  # the rows that differ from the next one with their id
        self.examples: list[str] = []  # of their ids
        self._content_hashes: dict[str, int] = {}

    def check(self, record: Json) -> Checked:
        self.note_unknown(record)
        action = check_action(record)
        self.last[action.action] = self.rows = self.rows + 1
        self._note_content(action)
        return self.rows, action.action, orjson.dumps(action.features), action.cluster

    def _note_content(self, action: Action) -> None:
        content_hash = hash((orjson.dumps(action.features, option=orjson.OPT_SORT_KEYS), action.cluster))
        if self._content_hashes.get(action.action, content_hash) != content_hash:
            self.overruled += 1
            if len(self.examples) < MAX_EXAMPLES and action.action not in self.examples:
                self.examples.append(action.action)
        self._content_hashes[action.action] = content_hash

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
