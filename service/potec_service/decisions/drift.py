"""Reports, in the metrics and the log, the contexts that differ from what the live model was trained on."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from prometheus_client import Counter

from potec.features.monitoring import FieldMonitor, Finding, Problem, RecentContexts
from potec.records import Json
from potec_service.models.traffic_split import Served
from potec_service.monitoring import metrics
from potec_service.monitoring.bounded_counter import SharedLabels

REVIEW_EVERY = 25  # requests
# A review that must look for near names among hundreds takes longer than this. None follows it for a second.
SLOW_REVIEW_SECONDS = 0.005
REPEAT_SECONDS = 3600  # after which the log says again what is still wrong
MAX_REMEMBERED = 200  # findings that were logged; beyond this, no other is logged until their time has passed

UNKNOWN_FIELDS = Counter(
    "potec_unknown_fields", "Context fields that the live model never met", ["field"], registry=metrics.REGISTRY
)
FIELD_WARNINGS = Counter(
    "potec_field_warnings",
    "Reviews of recent requests that found a field unknown, missing, or with mostly unknown values",
    ["problem", "field", "nearest"],
    registry=metrics.REGISTRY,
)
log = logging.getLogger(__name__)


class FieldWatch:
    """One worker's. It is used from the event loop alone."""

    def __init__(self, scratch: Path, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._unknown_fields = SharedLabels(UNKNOWN_FIELDS, scratch / "unknown-fields.labels")
        self._warnings = SharedLabels(FIELD_WARNINGS, scratch / "field-warnings.labels", kept=1)
        self._monitor: FieldMonitor | None = None
        self._recent: RecentContexts | None = None
        self._unreviewed = 0
        self._has_met_unknown = False
        self._resting_until = 0.0
        self._logged: dict[tuple[Problem, str], float] = {}

    def observe(self, context: Json, live: Served) -> None:
        if live.monitor is not self._monitor:
            self._monitor = live.monitor
            self._recent = RecentContexts(live.monitor) if live.monitor else None
            self._unreviewed, self._has_met_unknown, self._logged = 0, False, {}
        if self._recent is None:
            return
        self._unreviewed += 1
        is_due = self._unreviewed >= REVIEW_EVERY
        for problem, field in self._recent.add(context):
            if problem == "unknown_field":
                self._unknown_fields.count(field)
                # Somebody who tries a request by hand should not have to send dozens.
                is_due, self._has_met_unknown = is_due or not self._has_met_unknown, True
        if is_due and self._clock() >= self._resting_until:
            self._unreviewed = 0
            started = time.thread_time()
            findings = self._recent.findings()
            if time.thread_time() - started > SLOW_REVIEW_SECONDS:
                self._resting_until = self._clock() + 1
            self._report(findings, live.model)

    def _report(self, findings: list[Finding], model: str | None) -> None:
        if not findings:
            return
        for finding in findings:
            self._warnings.count(finding.problem, finding.field, finding.nearest or "")
        now = self._clock()
        self._logged = {key: logged for key, logged in self._logged.items() if now - logged < REPEAT_SECONDS}
        keys = [(finding.problem, finding.field) for finding in findings]
        if len(self._logged) < MAX_REMEMBERED and any(key not in self._logged for key in keys):
            self._logged |= dict.fromkeys(keys, now)
            messages = [finding.message for finding in findings]
            log.warning("Recent contexts differ from the model's training", extra={"model": model, "fields": messages})
