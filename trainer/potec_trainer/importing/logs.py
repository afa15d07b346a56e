"""Imports logs."""

import time
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import orjson

from potec.checking import LOG_FIELDS, check_details, check_id, check_probability, check_reward, object_and_text
from potec.errors import InvalidInputError
from potec.records import Json
from potec.store import catalogue, imports
from potec.store.database import Database
from potec.store.eligibility import eligibility_row, parse_body
from potec.store.logs import ORIGIN_FIELDS
from potec.store.tables.logs import decisions
from potec_trainer.importing.source import Source
from potec_trainer.importing.staging import Checked, Checker, Counts, ImportOptions, Staged, staged
from potec_trainer.importing.storing import Columns, Fresh, store
from potec_trainer.importing.unknown_propensities import Choice, Filler, Uniform

_REQUIRED = frozenset({"context", "action", "reward", "propensity"})
_NO_DETAILS: Json = {}


@dataclass(frozen=True, slots=True)
class Gaps:
    """What to do about rows that lack a propensity or a reward. By default they are bad rows."""

    propensities: Literal["uniform", "estimated"] | None = None
    action_count: int | None = None  # of a uniform logger
    rewards_later: bool = False


class _Row(NamedTuple):
    """The order of a checked log's values."""

    context: str
    action: str
    reward: float | None
    propensity: float | None
    details: Json  # its other columns; `eligibility` is a digest and a body


def import_logs(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    gaps: Gaps | None = None,
    clock: Callable[[], float] = time.time,
) -> Counts:
    options, gaps = options or ImportOptions(), gaps or Gaps()
    checker = _LogChecker(gaps)
    with staged(db, sources, checker, options) as (parts, counts):
        filler = _filler(db, parts, gaps, options) if gaps.propensities and checker.without_propensity else None
        finished = store(db, parts, _Decisions(db, filler, clock()), counts, options, clock)
    if finished and counts.imported:
        catalogue.imply(db, after_key=finished.after_key, clock=clock)
    return counts


class _LogChecker(Checker):
    fields = LOG_FIELDS

    def __init__(self, gaps: Gaps) -> None:
        super().__init__()
        self._gaps = gaps
        self._any_propensity = False
        self.without_propensity = 0

    def check(self, record: Json) -> Checked:
        propensity, reward = record.get("propensity"), record.get("reward")
        if propensity is None:
            self.without_propensity += 1
        else:
            self._any_propensity = True
        context = object_and_text(record.get("context"), "context")[1].decode()
        action = check_id(record.get("action"), "action")
        if propensity is not None or not self._gaps.propensities:
            propensity = check_probability(propensity, "propensity")
        details = _NO_DETAILS if _REQUIRED.issuperset(record) else self._details(record, action, propensity)
        if details and details.pop("reward_source", None) == "default":
            reward = None  # this database's own default takes its place
        elif reward is not None or not self._gaps.rewards_later:
            reward = check_reward(reward)
        return context, action, reward, propensity, details

    def _details(self, record: Json, action: str, propensity: float | None) -> Json:
        self.note_unknown(record)
        details = check_details(record, action, propensity)
        if "eligibility" in details:
            details["eligibility"] = eligibility_row(details["eligibility"])
        if "unfit" in details:
            details |= {"deferred": int(details.pop("unfit") == "deferred"), "settled": 0}
        if not details.keys().isdisjoint(ORIGIN_FIELDS):
            origin = {field: details.pop(field) for field in ORIGIN_FIELDS if field in details}
            details["origin"] = orjson.dumps(origin).decode()
        return details

    def conclude(self, listed: str) -> None:
        if self.without_propensity and not self._any_propensity and not self._gaps.propensities:
            raise InvalidInputError(
                f"Nothing was stored, because the logs have no propensities:{listed}\n"
                "A propensity is the probability that the "
                "logger had of choosing the row's action; without it, what an action earned cannot be told from whom "
                "it was shown to. If a column holds it, name that with --propensity-column. Otherwise add one of:\n"
                "  --propensities uniform     if the logger chose at random, every eligible action equally often\n"
                "  --propensities estimated   to estimate them from these logs, which misleads if the logger knew "
                "more than the context holds\n"
                "Either way the rows stay marked, and reports say so."
            )


def _filler(db: Database, parts: list[Staged], gaps: Gaps, options: ImportOptions) -> Filler:
    def choices() -> Iterator[Choice]:
        return (_choice(row) for part in parts for _, rows in part.pieces() for row in rows if row[3] is None)

    if gaps.propensities == "uniform":
        logged = {row[1] for part in parts for _, rows in part.pieces() for row in rows}
        return Uniform(logged.union(catalogue.ids(db)), gaps.action_count, options.tell)
    from potec_trainer.importing.estimation import Estimated  # torch takes seconds to import

    return Estimated(choices, catalogue.read(db), options.tell)


def _choice(checked: Checked) -> Choice:
    row = _Row(*checked)
    eligibility = row.details.get("eligibility")
    return Choice(row.context, row.action, eligibility and parse_body(eligibility[1]))


class _Decisions:
    table = decisions

    def __init__(self, db: Database, filler: Filler | None, now: float) -> None:
        self._db, self._filler, self._now = db, filler, now
        given = catalogue.given_versions(db)
        self._versions, self._made = [version for version, _ in given], [made for _, made in given]

    def lay_out(self, fresh: Fresh) -> tuple[Columns, dict[str, str]]:
        contexts, actions, rewards, propensities, details = zip(*fresh.rows, strict=True)
        rows, present = len(actions), set().union(*details)
        # Flags are 0 and 1, which both databases take and SQLite's driver binds faster than booleans.
        usual = {"time": self._now, "propensity_source": "logged", "settled": 1}
        columns: Columns = {name: [value] * rows for name, value in usual.items()}
        usual["deferred"] = 0
        columns |= {name: [given.get(name, usual.get(name)) for given in details] for name in sorted(present)}
        columns |= {"context": contexts, "action": actions, "reward": rewards, "propensity": propensities}
        own_ids = columns.get("decision_id", [None] * rows)
        columns["decision_id"] = [own or spare for own, spare in zip(own_ids, fresh.spare_ids, strict=True)]
        if self._versions:
            # A time before the first version gives the index -1: the catalogue as it is now, the best guess there is.
            columns["catalogue_version"] = [self._versions[bisect_right(self._made, t) - 1] for t in columns["time"]]
        if self._filler is not None:
            self._fill(self._filler, fresh.rows, columns)
        bodies = dict(filter(None, columns.get("eligibility", ())))
        if bodies:
            columns["eligibility"] = [row and row[0] for row in columns["eligibility"]]
        return columns, bodies

    @staticmethod
    def _fill(filler: Filler, rows: list[Checked], columns: Columns) -> None:
        known = columns["propensity"]
        filled = iter(filler.propensities([_choice(row) for row in rows if row[3] is None]))
        columns["propensity"] = [next(filled) if propensity is None else propensity for propensity in known]
        marks = zip(known, columns["propensity_source"], strict=True)
        columns["propensity_source"] = [filler.mark if propensity is None else mark for propensity, mark in marks]

    def unstored(self, columns: Columns) -> set[Hashable]:
        return {*columns["decision_id"]} - imports.stored_decisions(self._db, columns["decision_id"])
