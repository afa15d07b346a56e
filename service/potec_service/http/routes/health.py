"""The liveness and readiness probes, and the metrics."""

import asyncio
from collections.abc import Iterator
from functools import partial

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric
from prometheus_client.core import GaugeMetricFamily

from potec.records import DEFAULT_SCENARIO
from potec_service.errors import UnavailableError
from potec_service.http import openapi
from potec_service.models.reloaders import Reloaders
from potec_service.monitoring import metrics
from potec_service.state import CurrentService

router = APIRouter(tags=["health"])


@router.get("/healthz", openapi_extra={"security": []})
async def alive() -> dict[str, str]:
    """200 while the process runs."""
    return {"status": "alive"}


@router.get("/readyz", responses={503: openapi.error_responses()[503]}, openapi_extra={"security": []})
async def ready(service: CurrentService) -> dict[str, str | None]:
    """200 when the database takes writes and the live model, if any, is loaded, or an earlier one stands in."""
    await service.pools.probes.run(service.db.check_writable)
    reloaders = service.reloaders
    splits = [reloader.split for reloader in reloaders.by_scenario.values()]
    # One scenario's fault must not take the replica away from the others.
    if all(split.registered_live and not split.live.model for split in splits):
        raise UnavailableError("The live model did not load, and no earlier one can stand in. The log has the cause.")
    is_degraded = any(split.fault for split in splits) or len(splits) < len(reloaders.states)
    return {"status": "degraded" if is_degraded else "ready", "model": reloaders.of(DEFAULT_SCENARIO).split.live.model}


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **openapi.error_responses()},
)
async def read_metrics(service: CurrentService) -> Response:
    """Prometheus metrics, summed over the workers. They need no database."""
    content = await asyncio.to_thread(metrics.exposition, list(_gauges(service.reloaders)))
    return Response(content, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _gauges(reloaders: Reloaders) -> Iterator[Metric]:
    gauge = partial(GaugeMetricFamily, labels=["scenario"])
    shares = gauge("potec_model_share", "The share of requests that a model gets", labels=["scenario", "model", "role"])
    faults = gauge("potec_model_fault", "1 while a live or trial model fails to load")
    failures = gauge("potec_training_failed", "1 if the last training run failed or crashed")
    successes = gauge("potec_last_training_timestamp_seconds", "When training last made a model")
    loaded = reloaders.by_scenario
    for name, state in reloaders.states.items():
        scenario = metrics.scenario_label(name)
        split = loaded[name].split if name in loaded else None
        faults.add_metric([scenario], int(split is None or bool(split.fault)))
        failures.add_metric([scenario], int(state.training.failed))
        if state.training.last_success is not None:
            successes.add_metric([scenario], state.training.last_success)
        if split:
            share = split.trial.share if split.trial else 0
            shares.add_metric([scenario, split.live.model or "none", "live"], 1 - share)
            if split.trial:
                shares.add_metric([scenario, split.trial.model, "trial"], share)
    yield from (family for family in (shares, faults, failures, successes) if family.samples)

    version = min(reloader.split.live.catalogue_version for reloader in loaded.values())
    yield GaugeMetricFamily("potec_catalogue_version", "The version being served", version)
    refreshed_at = min(reloader.refreshed_at for reloader in loaded.values())
    yield GaugeMetricFamily(
        "potec_last_reload_timestamp_seconds", "When the registry and catalogue were last read", refreshed_at
    )
