"""Imports logs."""

import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import orjson

from potec.checking import (
    LOG_FIELDS,
    FieldError,
    check_details,
    check_exclude_seen,
    check_id,
    check_probability,
    check_reward,
    object_and_text,
)
from potec.errors import InvalidInputError
from potec.records import DEFAULT_SCENARIO, Eligibility, Json
from potec.scenarios import why_unknown
from potec.store import catalogue, events, imports, scenarios
from potec.store.database import Database
from potec.store.eligibility import eligibility_row, parse_body
from potec.store.logs import ORIGIN_FIELDS, logged_actions
from potec.store.tables.logs import decisions, scenario_column
from potec.subject_events import logged_eligibility
from potec.wording import listed
from potec_trainer.ingest import positions
from potec_trainer.ingest.comparison import log_difference
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Kind, Row
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import CheckedRow, Checker, Counts, ImportOptions, StagedSource, stage
from potec_trainer.ingest.storing import NewRows, store
from potec_trainer.ingest.unknown_propensities import Choice, TodaysFilters, uniform

_REQUIRED = frozenset({"context", "action", "reward", "propensity"})
_NO_DETAILS: Json = {}
_ANY_ACTION = Eligibility()


@dataclass(frozen=True, slots=True)
class MissingValues:
    """What to do about rows that lack a propensity or a reward. By default they are bad rows."""

    propensities: Literal["uniform", "estimated"] | None = None
    action_count: int | None = None  # from which a uniform logging policy drew
    rewards_later: bool = False


def import_logs(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    missing_values: MissingValues | None = None,
    clock: Callable[[], float] = time.time,
    position_base: int | None = None,
) -> Counts:
    """Rows that name no scenario go to the handle's.

    `position_base` is what the input's positions count from, 0 or 1. It is worked out if it is None.
    """
    options = options or ImportOptions()
    missing_values = missing_values or MissingValues()
    checker = _LogChecker(db, missing_values, position_base)
    with stage(db, sources, checker, options) as (parts, counts):
        if missing_values.propensities and checker.without_propensity:
            _fill_propensities(db, parts, missing_values, options)
        if checker.by_scenario.keys() - {db.scenario}:
            each = [f"{name} ({rows:,})" for name, rows in checker.by_scenario.most_common()]
            options.tell(f"Rows that name their scenario: {listed(each, len(each))}. Any others go to {db.scenario}.")
        for warning in checker.warnings():
            options.tell(f"Warning: {warning}")
        bases = _count_positions_from_one(db, parts, checker, position_base, options)
        finished = store(db, parts, _Decisions(db, clock()), counts, options, clock, bases)
    if finished and counts.imported:
        catalogue.imply(db, logged_actions(db, finished.after_key), clock)
    return counts


class _LogChecker(Checker):
    """Gives the context's text, the action, the reward, the propensity, and any other columns by name."""

    fields = LOG_FIELDS | {"exclude_seen"}

    def __init__(self, db: Database, missing_values: MissingValues, position_base: int | None) -> None:
        super().__init__()
        self._db = db
        self._missing_values = missing_values
        self._allows_position_zero = position_base != 1
        self._source_without_reward: ReadReport | None = None  # the last such source
        self._source_with_position: ReadReport | None = None  # the last such source
        self._layout: str | None = None  # of that source
        self.has_position_zero: dict[str | None, bool] = {}  # for each layout that has positions
        self._scenarios = scenarios.names(db)
        self.by_scenario: Counter[str] = Counter()  # of the rows that name one
        self._any_propensity = False
        self.without_propensity = 0
        self._subjects_without_time = 0
        self._excludes_seen = False
        self._found_events = False  # of a row that excludes what was seen

    def check(self, record: Json) -> CheckedRow:
        propensity = record.get("propensity")
        reward = self.reward_of(record)
        if propensity is None:
            self.without_propensity += 1
        else:
            self._any_propensity = True
        context = object_and_text(record.get("context"), "context")[1].decode()
        action = check_id(record.get("action"), "action")
        if propensity is not None or not self._missing_values.propensities:
            propensity = check_probability(propensity, "propensity")
        details = _NO_DETAILS if _REQUIRED.issuperset(record) else self._details(record, action, propensity)
        if details and details.pop("reward_source", None) == "default":
            reward = None  # The row was exported with a default reward, and this database's own default applies.
        elif reward is not None or not self._missing_values.rewards_later:
            if reward is None:
                self._source_without_reward = self.report
            reward = check_reward(reward)
        return context, action, reward, propensity, details

    def _details(self, record: Json, action: str, propensity: float | None) -> Json:
        """The optional fields of a log, as the columns of its table."""
        self.note_unknown_fields(record)
        position = record.get("position")
        if position is not None and self._allows_position_zero and positions.is_zero(position):
            details = check_details(record | {"position": 1}, action, propensity)
            details["position"] = 0
        else:
            details = check_details(record, action, propensity)
        if position is not None:
            self._note_position(details["position"])
        if scenario := details.get("scenario"):
            if scenario not in self._scenarios:
                raise FieldError("scenario", why_unknown(scenario, self._scenarios).removesuffix("."))
            self.by_scenario[scenario] += 1
        if "subject" in details and "time" not in details:
            self._subjects_without_time += 1
        if check_exclude_seen(record):
            details["exclude_seen"] = True  # `check_chunk` turns it into exclusions.
        elif "eligibility" in details:
            details["eligibility"] = eligibility_row(details["eligibility"])
        if "unfit" in details:
            details |= {"deferred": details.pop("unfit") == "deferred", "settled": False}
        if not details.keys().isdisjoint(ORIGIN_FIELDS):
            origin = {field: details.pop(field) for field in ORIGIN_FIELDS if field in details}
            details["origin"] = orjson.dumps(origin).decode()
        return details

    def identities(self, rows: list[Row]) -> list[bytes]:
        """The same text under another --scenario is another decision, unless it names its scenario itself."""
        if self._db.scenario == DEFAULT_SCENARIO:
            return super().identities(rows)
        suffix = f"\0{self._db.scenario}".encode()
        return [raw if isinstance(record, dict) and record.get("scenario") else raw + suffix for _, raw, record in rows]

    def check_chunk(self, rows: list[CheckedRow]) -> dict[int, BadRow]:
        """Gives each row with `exclude_seen` its exclusions, from the stored events of its subject."""
        excluding = {index: row for index, row in enumerate(rows) if "exclude_seen" in row[-1]}
        events_of = events.of_subjects(self._db, {details["subject"] for *_, details in excluding.values()})
        self._excludes_seen |= bool(excluding)
        self._found_events |= bool(events_of)
        faults = {}
        for index, (_, action, _, _, details) in excluding.items():
            del details["exclude_seen"]
            own_events = events_of.get(details["subject"], [])
            try:
                eligibility = logged_eligibility(
                    details.pop("eligibility", None), own_events, action, details.get("time")
                )
            except FieldError as error:
                faults[index] = BadRow.of(error)
            else:
                if eligibility is not None:
                    details["eligibility"] = eligibility_row(eligibility)
        return faults

    def warnings(self) -> Iterator[str]:
        if self._subjects_without_time:
            yield (
                f"Rows with a subject and no time ({self._subjects_without_time:,}) get the time of this import. Their "
                "histories then hold events that came after the decision, which misleads the model. Give them their "
                "times, or a `history` in the context."
            )
        if self._excludes_seen and not self._found_events:
            yield (
                "`exclude_seen` left nothing out, because no event of these subjects is stored. If they have any, "
                "undo this import, and import the events first."
            )

    def _note_position(self, position: int) -> None:
        if self.report is not self._source_with_position:
            self._source_with_position = self.report
            self._layout = positions.layout_of(self.report)
            self.has_position_zero.setdefault(self._layout, False)
        if position == 0:
            self.has_position_zero[self._layout] = True

    def remedy(self) -> str | None:
        source = self._source_without_reward
        if source is None:
            return None
        if source.features and "reward" not in source.roles:
            return (
                "Name the column of rewards with --reward-column, or with --cost-column if less is better. "
                "If the rewards come in a file of their own, add --rewards-later."
            )
        return (
            "If a blank reward means that nothing was earned, or nothing yet, add --rewards-later: such a row then has "
            "the default reward (POTEC_DEFAULT_REWARD, 0 unless it is set). Skipping these rows keeps only the "
            "decisions that earned something, which misleads the model."
        )

    def check_input(self, first_bad_rows: str) -> None:
        if self.without_propensity and not self._any_propensity and not self._missing_values.propensities:
            raise InvalidInputError(
                f"Nothing was stored, because the logs have no propensities:{first_bad_rows}\n"
                "A propensity is the probability that the logging policy (whatever chose the logged actions) had of "
                "choosing the row's action. Without it, what an action earns cannot be told apart from whom it was "
                "shown to.\n"
                "If a column holds it, name that with --propensity-column. Otherwise add one of:\n"
                "  --propensities uniform     if that policy chose at random, each eligible action equally often\n"
                "  --propensities estimated   to estimate them, which misleads if it knew more than the logs\n"
                "Either way the rows stay marked, and reports say so.\n"
                "If the rows only say who viewed, bought or rated what, they are events, which need no propensities: "
                "use `potec import events`."
            )


def _count_positions_from_one(
    db: Database, parts: list[StagedSource], checker: _LogChecker, given: int | None, options: ImportOptions
) -> dict[str, int]:
    """Adds 1 to the positions that count from 0. Gives the bases that are to be remembered, by layout."""

    def incremented(row: CheckedRow) -> CheckedRow:
        *_, details = row
        if "position" in details:
            details["position"] += 1
        return row

    bases = positions.decide_bases(db, checker.has_position_zero, given, options.tell)
    for part in parts:
        if bases.get(positions.layout_of(part.source.report)) == 0:
            part.rewrite(incremented)
    return {layout: base for layout, base in bases.items() if layout is not None}


def _fill_propensities(
    db: Database, parts: list[StagedSource], missing_values: MissingValues, options: ImportOptions
) -> None:
    """Gives each staged row that lacks a propensity a uniform or an estimated one, and marks it as such."""

    def rows() -> Iterator[CheckedRow]:
        return (row for part in parts for _, chunk in part.chunks() for row in chunk)

    def choices() -> Iterator[Choice]:
        for context, action, _, propensity, details in rows():
            if propensity is None:
                eligibility = parse_body(details["eligibility"][1]) if "eligibility" in details else _ANY_ACTION
                yield Choice(context, action, eligibility)

    if any(choice.eligibility.filter for choice in choices()):
        options.tell(
            "Warning: Filters are applied to the catalogue as it is now. If stock or prices have changed since, these "
            "propensities are wrong: give the rows their `candidates` instead."
        )
    if missing_values.propensities == "uniform":
        known = {action for _, action, *_ in rows()}.union(catalogue.ids(db))
        if missing_values.action_count is None and any(choice.eligibility.candidates is None for choice in choices()):
            options.tell(
                f"The logging policy is taken to have drawn evenly from the {len(known):,} actions of the catalogue "
                "and these logs. If it had another number, give that with --action-count."
            )
        found = uniform(choices(), known, missing_values.action_count, TodaysFilters(lambda: catalogue.read(db)))
    else:
        missing = 0 if options.dry_run else sum(propensity is None for *_, propensity, _ in rows())
        if not missing:
            return
        from potec_trainer.ingest.estimation import estimate  # torch takes seconds to import.

        options.tell(f"Estimating the propensities of {missing:,} rows. They stay marked as estimated.")
        found = estimate(choices, missing, catalogue.read(db))

    def filled(row: CheckedRow) -> CheckedRow:
        context, action, reward, propensity, details = row
        if propensity is not None:
            return row
        return context, action, reward, next(found), details | {"propensity_source": missing_values.propensities}

    for part in parts:
        part.rewrite(filled)


class _Decisions:
    kind: Kind = "logs"
    table = decisions
    id_field = "decision_id"
    conflict_remedy = (
        "If they are other decisions, give each an id of its own, or leave the ids out with --ignore. If only their "
        "rewards are new, import those with `potec import rewards`. If they are corrections, undo the import that "
        "stored the first ones; see `potec import list`."
    )

    def __init__(self, db: Database, now: float) -> None:
        self._db = db
        self._now = now
        given = catalogue.given_versions(db)
        self._versions = [version for version, _ in given]
        self._version_times = [created for _, created in given]

    def to_chunk(self, new: NewRows) -> imports.Chunk:
        """A column that no row gives is one value shared by the chunk, which is quicker to insert."""
        contexts, actions, rewards, propensities, details = zip(*new.rows, strict=True)
        defaults = {"time": self._now, "propensity_source": "logged", "settled": True, "deferred": False}
        given: set[str] = set().union(*details)
        columns: dict[str, Sequence[Any]] = {
            name: [row.get(name, defaults.get(name)) for row in details] for name in sorted(given)
        }
        columns |= {"context": contexts, "action": actions, "reward": rewards, "propensity": propensities}
        shared: Json = {name: value for name, value in defaults.items() if name not in given}
        own_ids = columns.get("decision_id", new.generated_ids)
        columns["decision_id"] = [own or generated for own, generated in zip(own_ids, new.generated_ids, strict=True)]
        if "scenario" in given:
            columns["scenario"] = [scenario_column(name or self._db.scenario) for name in columns["scenario"]]
        elif scenario := scenario_column(self._db.scenario):
            shared["scenario"] = scenario
        if new.hashes is not None:
            columns["request"] = new.hashes
        if self._versions and "time" in given:
            columns["catalogue_version"] = list(map(self._version_at, columns["time"]))
        elif self._versions:
            shared["catalogue_version"] = self._versions[-1]
        # A staged eligibility is a digest and a body. The decision keeps the digest, and each body is stored once.
        bodies = dict(filter(None, columns.get("eligibility", ())))
        if bodies:
            columns["eligibility"] = [row and row[0] for row in columns["eligibility"]]
        return imports.Chunk(columns, shared, bodies)

    def _version_at(self, when: float) -> int:
        """For a time before the first version, the index is -1: the catalogue as it is now is the best guess."""
        return self._versions[bisect_right(self._version_times, when) - 1]

    def differences(self, pairs: list[tuple[Json, Json]]) -> list[str | None]:
        other_rewards = {row["decision_id"] for row, stored in pairs if row["reward"] != stored["reward"]}
        sent = imports.sent_rewards(self._db, other_rewards) if other_rewards else {}
        return [log_difference(row, stored, sent.get(row["decision_id"], []), self._now) for row, stored in pairs]
