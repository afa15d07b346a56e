"""Imports a catalogue."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence

import orjson

from potec.checking import check_action
from potec.errors import InvalidInputError
from potec.records import Action, Json
from potec.store import catalogue, imports
from potec.store.database import Database
from potec.wording import quoted
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import CheckedRow, Checker, Counts, ImportOptions, StagedSource, source_names, stage
from potec_trainer.ingest.storing import MAX_EXAMPLES


def import_actions(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    *,
    replace: bool = False,
    clock: Callable[[], float] = time.time,
) -> tuple[Counts, catalogue.Outcome]:
    """The first catalogue that is imported replaces one that the logs implied."""
    options = options or ImportOptions()
    checker = _ActionChecker(replace)
    with stage(db, sources, checker, options) as (parts, counts):
        if not checker.last_row:
            return counts, catalogue.Outcome(catalogue.current_version(db))
        is_first = not catalogue.was_given(db)
        actions = _last_of_each(parts, checker.last_row, options)
        outcome = catalogue.put(db, actions, replace=replace, keep_implied=False, dry_run=options.dry_run, clock=clock)
    if checker.conflicts:
        options.tell(
            f"Warning: {checker.conflicts:,} of the rows left out, as a later row with the same id differs, such as "
            f"for {', '.join(map(quoted, checker.examples))}. The last row holds. If they are different actions, name "
            "a column that tells them apart with --action-column."
        )
    touched_stored = bool(outcome.unchanged or outcome.updated or outcome.retired)
    if outcome.retired and not replace:
        options.tell(f"{outcome.retired:,} actions are only in the logs. They teach the model, and are not served.")
    if is_first:
        outcome = dataclasses.replace(outcome, added=len(checker.last_row), updated=0, unchanged=0)
    counts.imported = outcome.added + outcome.updated
    counts.duplicates = checker.rows - counts.imported
    counts.conflicts = checker.conflicts
    changes = counts.imported + outcome.retired
    if changes and not options.dry_run:
        summary = imports.Summary(source_names(parts), changes, catalogue_version=outcome.version)
        counts.number = imports.record_catalogue_import(db, summary, touched_stored, clock())
    return counts, outcome


class _ActionChecker(Checker):
    """Gives the row's number, the action's id, its features as JSON, and its cluster."""

    fields = frozenset({"action", "features", "cluster"})

    def __init__(self, replace: bool) -> None:
        super().__init__()
        self._replace = replace
        self._content_hashes: dict[str, int] = {}
        self.rows = 0
        self.last_row: dict[str, int] = {}  # the number of each action's last row
        self.conflicts = 0  # the rows that differ from the next one with their id
        self.examples: list[str] = []  # of those ids

    def check(self, record: Json) -> CheckedRow:
        self.note_unknown_fields(record)
        action = check_action(record)
        self.rows += 1
        self.last_row[action.action] = self.rows
        content_hash = hash((orjson.dumps(action.features, option=orjson.OPT_SORT_KEYS), action.cluster))
        if self._content_hashes.get(action.action, content_hash) != content_hash:
            self.conflicts += 1
            if len(self.examples) < MAX_EXAMPLES and action.action not in self.examples:
                self.examples.append(action.action)
        self._content_hashes[action.action] = content_hash
        return self.rows, action.action, orjson.dumps(action.features), action.cluster

    def check_input(self, first_bad_rows: str) -> None:
        if self._replace and first_bad_rows:
            raise InvalidInputError(
                f"Nothing was stored, because --replace would retire the actions of bad rows:{first_bad_rows}\n"
                "Correct the input, or use --skip-invalid without --replace."
            )
        if self._replace and not self.rows:
            raise InvalidInputError("The input holds no action, so --replace would retire them all. Check the input.")


def _last_of_each(parts: list[StagedSource], last_row: dict[str, int], options: ImportOptions) -> Iterator[Action]:
    for part in parts:
        for _, rows in part.chunks():
            for number, name, features, cluster in rows:
                if last_row[name] == number:
                    yield Action(name, orjson.loads(features), cluster)
            if rows:
                options.progress("Stored", rows[-1][0])
