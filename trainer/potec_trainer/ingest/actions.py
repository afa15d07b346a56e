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
from potec.wording import listed, quoted
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import CheckedRow, Checker, Counts, ImportOptions, StagedSource, source_names, stage
from potec_trainer.ingest.storing import MAX_EXAMPLES


def import_actions(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    *,
    replace: bool = False,
    merge: bool = False,
    clock: Callable[[], float] = time.time,
) -> tuple[Counts, catalogue.Outcome]:
    """The first catalogue that is imported replaces one that the logs implied. `merge` keeps the features not given."""
    if replace and merge:
        raise InvalidInputError("--merge changes features and --replace replaces the catalogue. Give one of them.")
    options = options or ImportOptions()
    checker = _ActionChecker(replace)
    with stage(db, sources, checker, options) as (parts, counts):
        if not checker.last_row:
            return counts, catalogue.Outcome(catalogue.current_version(db))
        if merge:
            return counts, _merge(db, parts, counts, options, clock)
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
    if erased := [name for name, _ in outcome.erased.most_common() if name not in checker.feature_names]:
        options.tell(_erasure_warning(erased, outcome.erased[erased[0]], counts, options.dry_run))
    return counts, outcome


def _merge(
    db: Database, parts: list[StagedSource], counts: Counts, options: ImportOptions, clock: Callable[[], float]
) -> catalogue.Outcome:
    rows = (row for part in parts for _, chunk in part.chunks() for row in chunk)
    patches = (Action(name, orjson.loads(features), cluster) for _, name, features, cluster in rows)
    outcome = catalogue.merge(db, patches, dry_run=options.dry_run, clock=clock)
    examples = listed([quoted(name) for name in dict.fromkeys(outcome.ignored[:MAX_EXAMPLES])])
    if not (outcome.updated or outcome.unchanged):
        raise InvalidInputError(
            f"Nothing was changed, because the catalogue has none of these ids, such as {examples}. --merge changes "
            "the actions that it has. Check --action-column, or add them by an import without --merge."
        )
    if outcome.ignored:
        options.tell(
            f"Warning: {len(outcome.ignored):,} of the rows passed over, as the catalogue lacks their ids, such as "
            f"{examples}. An import without --merge adds actions."
        )
    counts.imported = outcome.updated
    counts.duplicates = outcome.unchanged
    if outcome.updated and not options.dry_run:
        summary = imports.Summary(source_names(parts), outcome.updated, catalogue_version=outcome.version)
        counts.number = imports.record_catalogue_import(db, summary, True, clock())
    return outcome


def _erasure_warning(features: list[str], actions: int, counts: Counts, dry_run: bool) -> str:
    """For features that stored actions had, and that no row of the input has."""
    what = f"{listed([quoted(name) for name in features])} from up to {actions:,} actions"
    why = "since a row replaces all of its action's features"
    if dry_run:
        return f"Warning: This would erase {what}, {why}. To change only the given ones, add --merge."
    return (
        f"Warning: This erased {what}, {why}. To change only the given ones, run `potec import undo {counts.number}`, "
        "and import again with --merge."
    )


class _ActionChecker(Checker):
    """Gives the row's number, the action's id, its features as JSON, and its cluster."""

    fields = frozenset({"action", "features", "cluster"})

    def __init__(self, replace: bool) -> None:
        super().__init__()
        self._replace = replace
        self._content_hashes: dict[str, int] = {}
        self.rows = 0
        self.feature_names: set[str] = set()
        self.last_row: dict[str, int] = {}  # the number of each action's last row
        self.conflicts = 0  # the rows that differ from the next one with their id
        self.examples: list[str] = []  # of those ids

    def check(self, record: Json) -> CheckedRow:
        self.note_unknown_fields(record)
        action = check_action(record)
        self.rows += 1
        self.feature_names.update(action.features)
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
