"""Decides each column's role: the field of a record that it holds. A column without a role is a feature."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from potec.checking import MAX_ID_BYTES
from potec.errors import InvalidInputError
from potec.features.values import GAPS
from potec_trainer.ingest.formats.columns import cells, event_columns, names, times
from potec_trainer.ingest.formats.columns.cells import CellReader
from potec_trainer.ingest.formats.columns.ids import id_reader
from potec_trainer.ingest.formats.columns.locales import Locale
from potec_trainer.ingest.formats.report import name_list
from potec_trainer.ingest.formats.rows import FEATURES_FIELD, Kind

# How databases, R and pandas write an empty cell. A spreadsheet's errors, such as #DIV/0!, are not among them.
_NULLS = frozenset({"null", "\\n", "na", "n/a", "#n/a", "<na>", "nan", "none"})
_ROW_NUMBER = re.compile(r"column\d+|unnamed\d*|index|indexlevel\d+|idx|row|row(?:id|no|num|number)|n[or]|#|_")
_MAIN_FIELDS = ("action", "reward", "propensity")


class Roles:
    """Works from the flags, the columns' names and their first values. `columns` gives each field's column.

    With `nested`, the features have an object of their own. With `has_primary_key`, a column "id" identifies its row.
    """

    def __init__(
        self,
        sample: Mapping[str, Sequence[Any]],
        kind: Kind,
        locale: Locale,
        *,
        nested: bool = False,
        has_primary_key: bool = False,
    ) -> None:
        self.columns: dict[str, str] = {}
        self._sample = sample
        self._kind = kind
        self._locale = locale
        self._options = locale.options
        self._report = locale.report
        self._nested = nested
        self._is_export = "propensity_source" in sample
        if self._options.column_names is not None and not self._report.columns:
            raise InvalidInputError("names its own columns; --column-names is for CSV, TSV and xlsx")

        flagged = names.flagged_columns(kind, self._options)
        for field, name in flagged.items():
            self.columns[field] = self._flagged_column(name, names.flag(field, self._options))
        usual_names = dict(names.USUAL_NAMES[kind])
        if kind == "logs" and has_primary_key:
            usual_names["decision_id"] += ("id",)
        if kind == "logs" and (nested or self._is_export):
            usual_names |= {field: (field,) for field in names.PROVENANCE_FIELDS}
        if kind in ("logs", "contexts") and self._options.has_scenarios:
            usual_names["scenario"] = ("scenario",)
        if kind == "events" and {"subject", "action"} <= sample.keys():  # These are potec's own names.
            usual_names["action"] = ("action", *usual_names["action"])
        for field, tiers in usual_names.items():
            if field not in self.columns and (column := self._guess_column(field, tiers)):
                self.columns[field] = column
        if kind == "events":
            self.columns = event_columns.with_rating(self.columns, self._free_sample())
            event_columns.warn_of_misreadings(self.columns, self._free_sample(), sample, self._report)
        self._report_roles(guessed={field: column for field, column in self.columns.items() if field not in flagged})

    def missing(self) -> str | None:
        """A message about the first required field that has no column."""
        for field in names.REQUIRED_FIELDS[self._kind]:
            if field not in self.columns:
                remedy = f"name it with {names.flag(field)}"
                if field == "reward":
                    remedy += ", or with --cost-column if less is better"
                if self._kind == "logs" and event_columns.has_subject(self._sample):
                    remedy += ". If the rows say who viewed, bought or rated what, use `potec import events`"
                return f"no column for the {field} among {name_list(self._sample)}; {remedy}"
        return None

    def choose_features(self) -> list[str]:
        """Reports each column without a role as a feature or as ignored, and gives the features."""
        report = self._report
        report.features_field = FEATURES_FIELD.get(self._kind, "")
        for column, values in self._sample.items():
            if column not in self.columns.values():
                kept = self._kind in FEATURES_FIELD and not self._is_ignored(column, values)
                (report.features if kept else report.ignored).append(column)
        if self._kind == "logs":
            self._note_possible_leaks(report.features)
        return list(report.features)

    def reader(self, field: str) -> CellReader:
        values = self._sample[self.columns[field]]
        if field in ("candidates", "exclude"):
            return cells.read_action_list
        if field in names.STRUCTURED_FIELDS:
            return partial(cells.read_object, field)
        if field in ("exclude_seen", "return_features"):
            return cells.read_truth
        if field == "time":
            return self._locale.time_reader(field, values)
        if field not in names.NUMERIC_FIELDS:
            return id_reader(field, values, self._report)
        read = self._locale.number_reader(field, values)
        if field == "reward" or field in names.EVENT_NUMBERS:
            blanks = _NULLS if field == "reward" else GAPS
            return lambda value: None if _folded(value) in blanks else read(value)
        return read

    def _flagged_column(self, name: str, flag: str) -> str:
        alike = [column for column in self._sample if names.key(column) == names.key(name)]
        found = [name] if name in alike else alike
        if len(found) != 1:
            raise InvalidInputError(f"has no column {name!r} for {flag}; it has {name_list(self._sample, 30)}")
        if found[0] in self.columns.values():
            raise InvalidInputError(f"column {found[0]!r} was given two roles; check {flag}")
        return found[0]

    def _guess_column(self, field: str, tiers: names.Tiers) -> str | None:
        for tier in tiers:
            keys = names.keys([tier])
            found = [column for column in self._sample if names.key(column) in keys and self._is_free(column)]
            if field in found:  # The exact name beats its other spellings.
                if self._nested:
                    return field
                found = [field]
            found = [column for column in found if self._values_fit(field, column)]
            must_be_right = field in _MAIN_FIELDS or (field == "subject" and self._kind == "events")
            if len(found) > 1 and must_be_right:
                choices = name_list(found)
                raise InvalidInputError(f"any of {choices} could be the {field}; choose with {names.flag(field)}")
            if found:
                return found[0]
        return None

    def _is_free(self, column: str) -> bool:
        kept_from_roles = (*self._options.ignore, *self._options.features)
        return column not in self.columns.values() and not names.matching(column, kept_from_roles)

    def _free_sample(self) -> dict[str, Sequence[Any]]:
        return {column: values for column, values in self._sample.items() if self._is_free(column)}

    def _values_fit(self, field: str, column: str) -> bool:
        """Whether the values fit the name: a "time" may be "morning", and a "position" may be "manager"."""
        values = [value for value in self._sample[column] if value is not None and _folded(value) not in GAPS]
        if self._is_export:
            return True
        if not values:
            return field != "filter"  # A column of that name may well hold a feature's texts further down.
        if field == "decision_id" and column != field and "action" in self.columns:
            return self._has_one_action_per_id(column)
        if field == "time" and not cells.mostly(times.is_time, values):
            self._report.note(f"{column!r} does not hold dates, so it is not the time")
            return False
        if field == "subject" and self._kind != "events":
            return self._holds_subjects(column, values)
        if field in names.EVENT_NUMBERS:
            # A value that does not fit is then a bad row. Passing over the column would turn dislikes into likings.
            return column == "value" or any(map(event_columns.is_number_or_truth, values))
        if field in ("weight", "position"):
            return cells.mostly(cells.is_numeric_cell, values) and not names.matching(column, self._options.categories)
        if field in ("context", "features", "filter"):
            return cells.mostly(lambda value: type(value) is dict or str(value).lstrip().startswith("{"), values)
        if field in ("candidates", "exclude"):
            return not cells.mostly(lambda value: _folded(value) in ("true", "false", "yes", "no"), values)
        return True

    def _holds_subjects(self, column: str, values: list[Any]) -> bool:
        """A "subject" may also be an e-mail's subject line, and a "user" an object of features."""
        if any(isinstance(value, (dict, list, bool)) or len(str(value)) > MAX_ID_BYTES for value in values):
            return False
        if self._kind == "logs" and cells.mostly(lambda value: " " in str(value).strip(), values):
            self._report.note(f"{column!r} holds phrases, so it is context; if they are ids, pass --subject-column")
            return False
        return True

    def _has_one_action_per_id(self, column: str) -> bool:
        """An id that goes with several actions is that of something larger than a decision, such as a page."""
        pairs = zip(self._sample[column], self._sample[self.columns["action"]], strict=True)
        distinct = {(str(value), str(action)) for value, action in pairs if value not in (None, "")}
        return len(dict(distinct)) == len(distinct)

    def _is_ignored(self, column: str, values: Sequence[Any]) -> bool:
        """Whether a flag leaves the column out, or it only identifies or numbers the rows."""
        if names.matching(column, (*self._options.features, *self._options.categories)):
            return False
        if names.matching(column, self._options.ignore):
            return True
        if self._kind == "contexts":  # A model passes over what it was not trained on.
            return False
        key = names.key(column)
        is_id = self._kind == "logs" and key == "id"
        if not (is_id or _ROW_NUMBER.fullmatch(key)) or len(set(map(str, values))) < len(values):
            return False
        if is_id:
            hint = "" if "decision_id" in self.columns else "; if it is the decision's id, pass --id-column"
            self._report.note(f"{column!r} differs on every row, so it is no context{hint}")
            return True
        # A nameless column of different whole numbers is an index in any order. An "index" or a "no" must also rise.
        numbers: list[Any] = list(map(_whole_number, values))
        is_nameless = key.startswith(("column", "unnamed", "indexlevel"))
        return None not in numbers and (is_nameless or numbers == sorted(numbers))

    def _report_roles(self, guessed: dict[str, str]) -> None:
        report = self._report
        report.columns = list(self._sample)
        report.roles = dict(self.columns)
        id_column = guessed.get("decision_id")
        if self._kind == "logs" and id_column and names.key(id_column) != names.key("decision_id"):
            report.guessed_id = id_column

        # The name alone does not tell a sample weight from a weight in kilograms. Weights of 1 change nothing.
        weight = guessed.get("weight", "")
        is_ambiguous = names.key(weight) == "weight" and not (self._nested or self._is_export)
        if is_ambiguous and any(_whole_number(value) != 1 for value in self._sample[weight]):
            report.warn(
                f"column {weight!r} is taken for the sample weight: a row with 70 counts as 70 decisions. If it is a "
                f"feature, such as kilograms, rename it or pass --features {weight}. If it is the sample weight, call "
                f"it sample_weight or pass --weight-column {weight}"
            )

        subject = guessed.get("subject")
        if subject and self._kind == "logs" and not (self._nested or self._is_export):
            report.warn(
                f"column {subject!r} is taken for whom the decision was for, and is not context. If it is a feature, "
                f"such as a topic, pass --features {subject}. --subject-column {subject} confirms it"
            )

        reward = self.columns.get("reward")
        if reward is not None and self._options.cost_column is not None:
            report.reward_is_cost = True
            report.note(f"{reward!r} is a cost, so the reward is minus its value")
        elif reward is not None and names.is_cost(reward):
            report.warn(
                f"column {reward!r} is named like a cost, but as the reward it will be maximised. If less is better, "
                "negate it, or name it with --cost-column in place of --reward-column"
            )

    def _note_possible_leaks(self, features: list[str]) -> None:
        """A feature that is known only after the decision would leak the outcome into the context."""
        for field in _MAIN_FIELDS:
            keys = names.keys(names.USUAL_NAMES["logs"][field][:2])
            for column in features:
                if names.key(column) in keys and self._is_free(column):
                    self._report.note(
                        f"{column!r} is context, but is named like the {field}; "
                        "unless it is known before deciding, leave it out with --ignore"
                    )


def _folded(value: Any) -> str:
    return str(value).strip().casefold()


def _whole_number(value: Any) -> int | None:
    found = re.fullmatch(r"\s*([0-9]{1,18})(?:[.,]0*)?\s*", str(value))
    return int(found[1]) if found else None
