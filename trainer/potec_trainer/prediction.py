"""Decisions for a file of contexts or subjects."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from potec import subject_events
from potec.checking import FieldError, check_eligibility, check_exclude_seen, check_id, check_object, check_time
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.features.monitoring import AllContexts, FieldMonitor
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.slates import slate
from potec.records import HISTORY_FIELD, Decision, Event, Json
from potec.store import catalogue, events, models
from potec.store.database import Database
from potec_trainer.ingest.formats.reading import Reading
from potec_trainer.ingest.formats.rows import BadRow, Row

_BATCH_ROWS = 500  # The events of so many rows' subjects are read by one query.


def policy_of(db: Database, which: str, exploration: float) -> tuple[str, ModelPolicy]:
    """A model's id, and the policy that it would serve today."""
    name = models.resolve(db, which)
    model = models.load(db, name)
    changes = catalogue.changes(db, model.manifest.catalogue_version, catalogue.current_version(db))
    return name, ModelPolicy(Runtime(model), exploration, changes)


@dataclass(frozen=True, slots=True)
class PredictOptions:
    rng: np.random.Generator | None  # None is greedy
    count: int | None  # of a slate; None gives one decision
    exclude_seen: bool  # for the rows that do not say
    min_rating: float


class Predictor:
    def __init__(self, db: Database, policy: ModelPolicy, reading: Reading, options: PredictOptions) -> None:
        self._db = db
        self._policy = policy
        self._reading = reading
        self._options = options
        self._model = policy.runtime.model
        self._contexts = AllContexts(FieldMonitor(self._model.context_encoder))
        self._any_subject = False
        self._any_event = False

    def answers(self) -> Iterator[Json]:
        """One for each row. A bad row raises, since skipping it would misalign the output."""
        while rows := list(islice(self._reading, _BATCH_ROWS)):
            subjects = _subjects(rows)
            events_of = events.of_subjects(self._db, subjects)
            self._any_subject |= bool(subjects)
            self._any_event |= bool(events_of)
            for line, _, record in rows:
                try:
                    yield self._answer(record, events_of)
                except (InvalidInputError, NoEligibleActionError) as error:
                    source = self._reading.report
                    raise InvalidInputError(f"{source.name}, {source.unit} {line}: {error}") from None

    def warnings(self) -> Iterator[str]:
        """After the last answer, a sentence for each way in which the rows differ from what the model expects."""
        for finding in self._contexts.findings():
            yield finding.message
        if self._any_subject and not self._any_event and self._subject_feature() is None:
            yield "None of these subjects has an event, so all were taken for newcomers. Check their ids."
        if self._options.exclude_seen and not self._any_subject:
            yield "--exclude-seen left nothing out, as no row has a subject. Name their column with --subject-column."

    def _answer(self, record: Json | BadRow, events_of: dict[str, list[Event]]) -> Json:
        if isinstance(record, BadRow):
            raise InvalidInputError(f"{record.field or ''} {record.cause}".strip())
        subject = _subject(record)
        own_events = [] if subject is None else events_of.get(subject, [])
        context = self._context(record, subject, own_events)
        self._contexts.add(context)
        eligibility = check_eligibility(record)
        says_nothing = record.get("exclude_seen") is None
        if self._options.exclude_seen if says_nothing else check_exclude_seen(record):
            eligibility = subject_events.excluding(eligibility, (event.action for event in own_events))
        # Only a model that knows the actions' ages needs the time, so no other refuses a file over it.
        has_time = self._model.age is not None and record.get("time") is not None
        time = check_time(record["time"]) if has_time else None
        choice = self._policy.consider(context, eligibility, time)

        answer: Json = {}
        if record.get("decision_id") is not None:
            answer["decision_id"] = check_id(record["decision_id"], "decision_id")
        if subject is not None:
            answer["subject"] = subject
        decisions = slate(choice, self._options.count or 1, self._options.rng)
        if not decisions:
            raise NoEligibleActionError(
                "no action is eligible. Check its candidates and exclusions, and the catalogue."
            )
        if self._options.count is None:
            return answer | _as_json(decisions[0])
        numbered = [_as_json(decision) | {"position": position} for position, decision in enumerate(decisions, 1)]
        return answer | {"decisions": numbered}

    def _context(self, record: Json, subject: str | None, own_events: list[Event]) -> Json:
        given = record.get("context")
        context = {} if given is None and subject is not None else check_object(given, "context")
        if subject is not None and (feature := self._subject_feature()):
            context = {feature: record["subject"]} | context
        if subject is not None and context.get(HISTORY_FIELD) is None:
            return context | {HISTORY_FIELD: subject_events.history(own_events, self._options.min_rating)}
        return context

    def _subject_feature(self) -> str | None:
        """The name of the subjects' column, if the model was trained on a feature of that name, such as `user_id`."""
        report = self._reading.report
        column = report.roles.get("subject", "subject")
        if "context" in report.columns:
            return None
        encoder = self._model.context_encoder
        return column if encoder.leaves({column: ""}).keys() <= encoder.by_path.keys() else None


def _subject(record: Json) -> str | None:
    subject = record.get("subject")
    return None if subject is None or subject == "" else check_id(subject, "subject")


def _subjects(rows: list[Row]) -> set[str]:
    subjects = set()
    for _, _, record in rows:
        with suppress(FieldError):  # The row's own turn reports it, after the answers of the rows before.
            if not isinstance(record, BadRow) and (subject := _subject(record)) is not None:
                subjects.add(subject)
    return subjects


def _as_json(decision: Decision) -> Json:
    """`dataclasses.asdict` gives the same, but takes as long as a decision does."""
    return {
        "action": decision.action,
        "propensity": decision.propensity,
        "cluster": decision.cluster,
        "cluster_propensity": decision.cluster_propensity,
    }
