"""Prometheus metrics. Under several workers each keeps its counts in a shared folder, and a scrape adds them up."""

import os
from collections import Counter as Tally
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, disable_created_metrics, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from potec.store.serving import Decisions, Reward, Write

FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)

disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
REQUESTS = Histogram(
    "potec_request_seconds", "Time to answer a request", ["route", "status"], buckets=_SECONDS, registry=REGISTRY
)
COMMITS = Histogram("potec_commit_seconds", "Time that a group commit took", buckets=_SECONDS, registry=REGISTRY)
DECISIONS = Counter(
    "potec_decisions", "Decisions stored, by model; none is the uniform policy", ["model"], registry=REGISTRY
)
REWARDS = Counter("potec_rewards", "Rewards acknowledged", registry=REGISTRY)
SHED = Counter("potec_shed_requests", "Requests refused because too many were pending", registry=REGISTRY)
WRITE_FAILURES = Counter("potec_write_failures", "Group commits that failed or ran out of time", registry=REGISTRY)
RELOAD_FAILURES = Counter("potec_reload_failures", "Failures to load a model or the catalogue", registry=REGISTRY)


@cache
def requests_to(route: str, status: int) -> Histogram:
    return REQUESTS.labels(route, status)


@lru_cache(8)
def _decisions_by(model: str | None) -> Counter:
    return DECISIONS.labels(model or "none")


def count_commit(accepted: Sequence[Write], seconds: float) -> None:
    COMMITS.observe(seconds)
    by_model = Tally(row.model for write in accepted if type(write) is Decisions for row in write.rows)
    for model, count in by_model.items():
        _decisions_by(model).inc(count)
    if rewards := sum(type(write) is Reward for write in accepted):
        REWARDS.inc(rewards)


def reserve_space() -> None:
    """The shared counts are in sparse mapped files, and touching a new page of one on a full disk kills a process."""
    if (folder := os.environ.get(FOLDER_VARIABLE)) and hasattr(os, "posix_fallocate"):
        for path in Path(folder).glob(f"*_{os.getpid()}.db"):
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)


def exposition(gauges: Iterable[Metric]) -> bytes:
    """All workers' counts, and these gauges."""
    counts = MultiProcessCollector(None) if FOLDER_VARIABLE in os.environ else REGISTRY  # type: ignore[no-untyped-call]

    class Scrape(Collector):
        def collect(self) -> Iterable[Metric]:
            return [*counts.collect(), *gauges]

    return generate_latest(Scrape())
