"""Decisions for a file of contexts or subjects."""

import time as clock
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

import numpy as np

from potec import subject_events
from potec.checking import (
    MAX_LISTED,
    FieldError,
    check_eligibility,
    check_exclude_seen,
    check_id,
    check_object,
    check_time,
)
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.features.monitoring import AllContexts, FieldMonitor
from potec.filters.language import with_filter
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy, inline_features
from potec.policy.slates import slate
from potec.records import HISTORY_FIELD, Decision, Eligibility, Event, Json
from potec.store import catalogue, events, models, scenarios
from potec.store.database import Database
from potec_trainer.campaign import Prediction
from potec_trainer.ingest.formats.reading import Reading
from potec_trainer.ingest.formats.rows import BadRow, Row

_BATCH_ROWS = 500  # The events of so many rows' subjects are read by one query.
_CACHED_ACTIONS = 1024  # whose features are kept
_MAX_MISTAKES = 10


def policy_of(db: Database, which: str, exploration: float) -> tuple[str, ModelPolicy]:
    """A model's id, and the policy that it would serve today."""
    name = models.resolve(db, which)
    runtime = Runtime(models.load(db, name))
    return name, ModelPolicy.at(runtime, exploration, catalogue.Versions(db), catalogue.current_version(db))


@dataclass(frozen=True, slots=True)
class PredictOptions:
    rng: np.random.Generator | None  # None is greedy
    count: int | None  # of a slate; None gives one decision
    exclude_seen: bool  # for the rows that do not say
    min_rating: float
    filter: str | None = None  # for all rows, beside their own
    return_features: bool = False  # for the rows that do not say
    log: bool = False


class Predictor:
    def __init__(self, db: Database, policy: ModelPolicy, reading: Reading, options: PredictOptions) -> None:
        self._db = db
        self._has_scenarios = len(scenarios.names(db)) > 1
        self._policy = policy
        self._reading = reading
        self._options = options
        self._model = policy.runtime.model
        self._contexts = AllContexts(FieldMonitor(self._model.context_encoder))
        self._any_subject = False
        self._any_event = False
        self._filter_mistakes: dict[str, None] = {}
        self._stored_features = lru_cache(_CACHED_ACTIONS)(self._read_features)

    def predictions(self) -> Iterator[Prediction]:
        """One for each row. A bad row raises, since skipping it would misalign the output."""
        while rows := list(islice(self._reading, _BATCH_ROWS)):
            subjects = _subjects(rows)
            events_of = events.of_subjects(self._db, subjects)
            self._any_subject |= bool(subjects)
            self._any_event |= bool(events_of)
            for line, _, record in rows:
                try:
                    yield self._predict(record, events_of)
                except (InvalidInputError, NoEligibleActionError) as error:
                    source = self._reading.report
                    raise InvalidInputError(f"{source.name}, {source.unit} {line}: {error}") from None

    def warnings(self) -> Iterator[str]:
        """After the last answer, a sentence for each way in which the rows differ from what the model expects."""
        for finding in self._contexts.findings():
            yield finding.message
        yield from self._filter_mistakes
        if self._any_subject and not self._any_event and self._subject_feature() is None:
            yield "None of these subjects has an event, so all were taken for newcomers. Check their ids."
        if self._options.exclude_seen and not self._any_subject:
            yield "--exclude-seen left nothing out, as no row has a subject. Name their column with --subject-column."

    def _predict(self, record: Json | BadRow, events_of: dict[str, list[Event]]) -> Prediction:
        if isinstance(record, BadRow):
            raise InvalidInputError(f"{record.field or ''} {record.cause}".strip())
        if self._has_scenarios and record.get("scenario") not in (None, self._db.scenario):
            cause = f"is not {self._db.scenario!r}. Predict for one scenario at a time, and name it with --scenario"
            raise FieldError("scenario", cause)
        options = self._options
        subject = _subject(record)
        own_events = [] if subject is None else events_of.get(subject, [])
        context = self._context(record, subject, own_events)
        self._contexts.add(context)
        eligibility = with_filter(check_eligibility(record), options.filter)
        says_nothing = record.get("exclude_seen") is None
        if options.exclude_seen if says_nothing else check_exclude_seen(record):
            eligibility = subject_events.excluding(eligibility, (event.action for event in own_events))
        # Only a log and a model that knows the actions' ages need the time, so nothing else refuses a file over it.
        has_time = (options.log or self._model.age is not None) and record.get("time") is not None
        time = check_time(record["time"]) if has_time else clock.time()
        name = None if record.get("decision_id") is None else check_id(record["decision_id"], "decision_id")

        decisions = slate(self._policy.consider(context, eligibility, time), options.count or 1, options.rng)
        mistakes = self._policy.filters.mistakes(eligibility) if eligibility else []
        if not decisions:
            causes = " ".join(mistakes) or "Check its candidates, exclusions and filter, and the catalogue."
            raise NoEligibleActionError(f"no action is eligible. {causes}")
        if len(self._filter_mistakes) < _MAX_MISTAKES:
            self._filter_mistakes.update(dict.fromkeys(mistakes))
        if options.log:
            eligibility = self._fit_to_log(eligibility, len(decisions))
        if options.log and options.rng is None:
            # The served propensity would claim that other actions had a chance.
            decisions = [replace(decision, propensity=1.0, cluster_propensity=1.0) for decision in decisions]
        features = self._features(decisions, eligibility) if self._wants_features(record) else None
        return Prediction(name, subject, context, eligibility, time, decisions, options.count is not None, features)

    def _fit_to_log(self, eligibility: Eligibility | None, positions: int) -> Eligibility | None:
        """The log keeps only the candidates that counted, so that it means the same beside any later catalogue."""
        if eligibility is None:
            return None
        if len(eligibility.exclude) + positions - 1 > MAX_LISTED:
            raise FieldError("exclude", f"a logged decision can leave out {MAX_LISTED:,} actions, and no more")
        if eligibility.candidates is None:
            return eligibility
        unknown = set(self._policy.unknown_ids([each for each in eligibility.candidates if isinstance(each, str)]))
        kept = tuple(each for each in eligibility.candidates if not isinstance(each, str) or each not in unknown)
        return replace(eligibility, candidates=kept)

    def _wants_features(self, record: Json) -> bool:
        wanted = record.get("return_features")
        if wanted not in (None, True, False):
            raise FieldError("return_features", "must be true or false")
        return self._options.return_features if wanted is None else bool(wanted)

    def _features(self, decisions: list[Decision], eligibility: Eligibility | None) -> dict[str, Json]:
        inline = inline_features(eligibility)
        names = (decision.action for decision in decisions)
        return {name: inline[name] if name in inline else self._stored_features(name) for name in names}

    def _read_features(self, name: str) -> Json:
        action = catalogue.find(self._db, [name], self._policy.version).get(name)
        return {} if action is None else action.features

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
