"""Reports, in the metrics and the log, the contexts that differ from what the live model was trained on."""

import asyncio
import logging
import time
from pathlib import Path

from potec.features.monitoring import FieldMonitor, Finding, Problem, RecentContexts
from potec.records import Json
from potec_service.models.traffic_split import ServedPolicy
from potec_service.monitoring import metrics
from potec_service.monitoring.bounded_counter import BoundedCounter

REQUESTS_PER_REVIEW = 25
# A review that must look for similar names among hundreds takes longer than this. None follows it for a second.
SLOW_REVIEW_SECONDS = 0.005
LOG_AGAIN_SECONDS = 3600  # After this long, the log repeats a finding that still holds.
MAX_LOGGED_FINDINGS = 200  # within that time
log = logging.getLogger(__name__)


class DriftReporter:
    """Each worker has one for each scenario, and uses it from the event loop alone."""

    def __init__(self, scratch: Path, scenario: str) -> None:
        self._scenario = metrics.scenario_label(scenario)
        self._unknown_fields = BoundedCounter(metrics.UNKNOWN_FIELDS, scratch / "unknown-fields.labels", fixed_labels=1)
        self._warnings = BoundedCounter(metrics.FIELD_WARNINGS, scratch / "field-warnings.labels", fixed_labels=2)
        self._no_review_until = 0.0
        self._unchecked: list[tuple[Json, ServedPolicy]] = []
        self._start_over(None)

    def _start_over(self, monitor: FieldMonitor | None) -> None:
        self._monitor = monitor
        self._recent = RecentContexts(monitor) if monitor else None
        self._unreviewed = 0
        self._has_met_unknown = False
        self._logged_at: dict[tuple[Problem, str], float] = {}

    def observe(self, context: Json, live: ServedPolicy) -> None:
        """The contexts of a commit are checked together once all are answered.

        Between two answers the processor's caches are cold, and the same check takes several times as long.
        """
        if not self._unchecked:
            asyncio.get_running_loop().call_soon(self._check_all)
        self._unchecked.append((context, live))

    def _check_all(self) -> None:
        unchecked, self._unchecked = self._unchecked, []
        for context, live in unchecked:
            self._check(context, live)

    def _check(self, context: Json, live: ServedPolicy) -> None:
        if live.monitor is not self._monitor:
            self._start_over(live.monitor)
        if self._recent is None:
            return
        self._unreviewed += 1
        is_due = self._unreviewed >= REQUESTS_PER_REVIEW
        for problem, field in self._recent.add(context):
            if problem == "unknown_field":
                self._unknown_fields.count(self._scenario, field)
                # The first is reviewed at once, so that somebody who tries a request by hand need not send dozens.
                is_due = is_due or not self._has_met_unknown
                self._has_met_unknown = True
        if is_due and time.monotonic() >= self._no_review_until:
            self._unreviewed = 0
            started = time.thread_time()
            findings = self._recent.findings()
            if time.thread_time() - started > SLOW_REVIEW_SECONDS:
                self._no_review_until = time.monotonic() + 1
            if findings:
                self._report(findings, live.model)

    def _report(self, findings: list[Finding], model: str | None) -> None:
        for finding in findings:
            self._warnings.count(self._scenario, finding.problem, finding.field, finding.nearest or "")
        now = time.monotonic()
        self._logged_at = {key: then for key, then in self._logged_at.items() if now - then < LOG_AGAIN_SECONDS}
        keys = [(finding.problem, finding.field) for finding in findings]
        if len(self._logged_at) < MAX_LOGGED_FINDINGS and any(key not in self._logged_at for key in keys):
            self._logged_at |= dict.fromkeys(keys, now)
            messages = [finding.message for finding in findings]
            log.warning("Recent contexts differ from the model's training", extra={"model": model, "fields": messages})
