"""Decides which column is which field of a record."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns import cells, names
from potec_trainer.ingest.formats.columns.cells import Reader, Spelling
from potec_trainer.ingest.formats.columns.ids import id_reader
from potec_trainer.ingest.formats.rows import FEATURES_FIELD, Kind, some_of

AMOUNTS = frozenset(
    {"reward", "propensity", "cluster_propensity", "weight", "position"}
    | {"model_probability", "trial", "catalogue_version", "exploration"}
)
STRUCTURES = frozenset({"context", "features", "candidates", "exclude"})
# How databases, R and pandas write an empty cell. A spreadsheet's errors, such as #DIV/0!, are not among them.
_BLANKS = frozenset({"null", "\\n", "na", "n/a", "#n/a", "<na>", "nan", "none"})
_ROW_NUMBER = re.compile(r"column\d+|unnamed\d*|index|indexlevel\d+|idx|row|row(?:id|no|num|number)|n[or]|#|_")


class Roles:
    """Works from each column's first values. `fields` maps a record's field to its column."""

    def __init__(self, sample: Mapping[str, Sequence[Any]], kind: Kind, spelling: Spelling) -> None:
        self.fields: dict[str, str] = {}
        self._sample = sample
        self._kind = kind
        self._spelling = spelling
        self._options = spelling.options
        self._note = spelling.report.note

    def assign(self, *, nested: bool = False, keyed: bool = False) -> None:
        """With `nested`, features have an object of their own. With `keyed`, a column "id" identifies its row."""
        report = self._spelling.report
        if self._options.column_names is not None and not report.columns:
            raise InvalidInputError("names its own columns; --column-names is for CSV, TSV and xlsx")
        flagged = names.flagged(self._kind, self._options)
        for field, name in flagged.items():
            self.fields[field] = self._named(name, names.flag(field, self._options))
        usual = dict(names.NAMES[self._kind])
        if self._kind == "logs" and keyed:
            usual["decision_id"] += ("id",)
        is_record = nested or "propensity_source" in self._sample
        if self._kind == "logs" and is_record:
            usual |= {field: (field,) for field in names.PROVENANCE}
        for field, tiers in usual.items():
            if field not in self.fields and (column := self._usual(field, tiers, nested)):
                self.fields[field] = column
        report.columns = list(self._sample)
        report.roles = dict(self.fields)
        unflagged = {field: column for field, column in self.fields.items() if field not in flagged}
        if self._kind == "logs" and names.key(unflagged.get("decision_id", "decision_id")) != names.key("decision_id"):
            report.guessed_id = unflagged["decision_id"]
        if "weight" in unflagged and not is_record:
            self._warn_of_weight(unflagged["weight"])
        if "reward" in self.fields:
            self._account_for_cost(self.fields["reward"])

    def missing(self) -> str | None:
        for field in names.REQUIRED[self._kind]:
            if field not in self.fields:
                remedy = f"name it with {names.flag(field)}"
                if field == "reward":
                    remedy += ", or with --cost-column if less is better"
                return f"no column for the {field} among {some_of(list(self._sample))}; {remedy}"
        return None

    def features(self) -> list[str]:
        """The columns that are neither a role nor left out, which are also put in the report."""
        report = self._spelling.report
        report.features_field = FEATURES_FIELD.get(self._kind, "")
        for column, values in self._sample.items():
            if column not in self.fields.values():
                kept = self._kind in FEATURES_FIELD and not self._is_left_out(column, values)
                (report.features if kept else report.ignored).append(column)
        if self._kind == "logs":
            self._warn_of_rivals(report.features)
        return list(report.features)

    def reader(self, field: str) -> Reader:
        values = self._sample[self.fields[field]]
        if field in STRUCTURES:
            return cells.as_ids if field in ("candidates", "exclude") else cells.as_object(field)
        if field == "time":
            return self._spelling.time(field, values)
        if field not in AMOUNTS:
            return id_reader(field, values, self._spelling.report)
        read = self._spelling.amount(field, values)
        if field == "reward":
            return lambda value: None if str(value).strip().casefold() in _BLANKS else read(value)
        return read

    def _warn_of_weight(self, column: str) -> None:
        """The name alone does not tell a sample weight from a weight in kilograms. Weights of 1 change nothing."""
        if names.key(column) == "weight" and any(_whole(value) != 1 for value in self._sample[column]):
            self._spelling.report.warn(
                f"column {column!r} is taken for the sample weight: a row with 70 counts as 70 decisions. If it is a "
                f"feature, such as kilograms, rename it or pass --features {column}. If it is the sample weight, call "
                f"it sample_weight or pass --weight-column {column}"
            )

    def _account_for_cost(self, column: str) -> None:
        report = self._spelling.report
        if self._options.cost_column is not None:
            report.reward_is_cost = True
            report.note(f"{column!r} is a cost, so the reward is minus its value")
        elif names.is_cost(column):
            report.warn(
                f"column {column!r} is named like a cost, but as the reward it will be maximised. If less is better, "
                "negate it, or name it with --cost-column in place of --reward-column"
            )

    def _named(self, name: str, flag: str) -> str:
        found = [name] if name in self._sample else [c for c in self._sample if names.key(c) == names.key(name)]
        if len(found) != 1:
            raise InvalidInputError(f"has no column {name!r} for {flag}; it has {some_of(list(self._sample), 30)}")
        if found[0] in self.fields.values():
            raise InvalidInputError(f"column {found[0]!r} was given two roles; check {flag}")
        return found[0]

    def _usual(self, field: str, tiers: names.Tiers, nested: bool) -> str | None:
        for tier in tiers:
            keys = names.keys([tier])
            found = [column for column in self._sample if names.key(column) in keys and self._is_free(column)]
            if field in found and nested:
                return field
            found = [column for column in ([field] if field in found else found) if self._suits(field, column)]
            if len(found) > 1 and field in ("action", "reward", "propensity"):
                raise InvalidInputError(
                    f"any of {some_of(found)} could be the {field}; choose with {names.flag(field)}"
                )
            if found:
                return found[0]
        return None

    def _is_free(self, column: str) -> bool:
        spoken_for = (*self._options.ignore, *self._options.features)
        return column not in self.fields.values() and not names.matching(column, spoken_for)

    def _suits(self, field: str, column: str) -> bool:
        """Whether the values fit the name: a "time" may be "morning", and a "position" may be "manager"."""
        values = [v for v in self._sample[column] if v is not None and str(v).strip().casefold() not in cells.GAPS]
        if not values or "propensity_source" in self._sample:
            return True
        if field == "decision_id" and column != field and "action" in self.fields:
            return self._names_one_action(column)
        if field == "time" and not cells.mostly(self._spelling.is_time, values):
            self._note(f"{column!r} does not hold dates, so it is not the time")
            return False
        if field in ("weight", "position"):
            numeric = cells.mostly(lambda value: cells.is_number(str(value).strip()), values)
            return numeric and not names.matching(column, self._options.categories)
        if field in ("context", "features"):
            return cells.mostly(lambda value: type(value) is dict or str(value).lstrip().startswith("{"), values)
        return field not in STRUCTURES or not cells.mostly(_is_flag, values)

    def _names_one_action(self, column: str) -> bool:
        """An id that goes with several actions is that of something larger than a decision, such as a page."""
        actions = defaultdict(set)
        for value, action in zip(self._sample[column], self._sample[self.fields["action"]], strict=True):
            if value not in (None, ""):
                actions[str(value)].add(str(action))
        return all(len(chosen) == 1 for chosen in actions.values())

    def _is_left_out(self, column: str, values: Sequence[Any]) -> bool:
        if names.matching(column, (*self._options.features, *self._options.categories)):
            return False
        if names.matching(column, self._options.ignore):
            return True
        if self._kind == "contexts":  # a model passes over what it was not trained on
            return False
        is_id = self._kind == "logs" and names.key(column) == "id"
        if not (is_id or _ROW_NUMBER.fullmatch(names.key(column))) or len(set(map(str, values))) < len(values):
            return False
        if is_id:
            hint = "" if "decision_id" in self.fields else "; if it is the decision's id, pass --id-column"
            self._note(f"{column!r} differs on every row, so it is no context{hint}")
        elif None in (counted := list(map(_whole, values))) or not _counts(counted, column):
            return False
        return True

    def _warn_of_rivals(self, features: list[str]) -> None:
        for field in ("action", "reward", "propensity"):
            keys = names.keys(names.NAMES["logs"][field][:2])
            for column in features:
                if names.key(column) in keys and self._is_free(column):
                    self._note(
                        f"{column!r} is context, but is named like the {field}; "
                        "unless it is known before deciding, leave it out with --ignore"
                    )


def _counts(numbers: list[Any], column: str) -> bool:
    """A nameless column of different whole numbers is an index in any order; "index" or "no" must also rise."""
    return names.key(column).startswith(("column", "unnamed", "indexlevel")) or numbers == sorted(numbers)


def _whole(value: Any) -> int | None:
    found = re.fullmatch(r"\s*([0-9]{1,18})(?:[.,]0*)?\s*", str(value))
    return int(found[1]) if found else None


def _is_flag(value: Any) -> bool:
    return str(value).strip().casefold() in ("true", "false", "yes", "no")
