"""The liveness and readiness probes, and the metrics."""

import asyncio
from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric
from prometheus_client.core import GaugeMetricFamily

from potec_service.errors import UnavailableError
from potec_service.http import openapi
from potec_service.models.reloader import Reloader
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
    split = service.reloader.split
    if split.registered_live and not split.live.model:
        raise UnavailableError("The live model did not load, and no earlier one can stand in. The log has the cause.")
    return {"status": "degraded" if split.fault else "ready", "model": split.live.model}


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **openapi.error_responses()},
)
async def read_metrics(service: CurrentService) -> Response:
    """Prometheus metrics, summed over the workers. They need no database."""
    content = await asyncio.to_thread(metrics.exposition, list(_gauges(service.reloader)))
    return Response(content, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _gauges(reloader: Reloader) -> Iterator[Metric]:
    split = reloader.split
    share = split.trial.share if split.trial else 0
    shares = GaugeMetricFamily("potec_model_share", "The share of requests that a model gets", labels=["model", "role"])
    shares.add_metric([split.live.model or "none", "live"], 1 - share)
    if split.trial:
        shares.add_metric([split.trial.model, "trial"], share)
    yield shares
    yield GaugeMetricFamily("potec_model_fault", "1 while a live or trial model fails to load", int(bool(split.fault)))
    yield GaugeMetricFamily("potec_catalogue_version", "The version being served", split.live.catalogue_version)
    yield GaugeMetricFamily(
        "potec_last_reload_timestamp_seconds", "When the registry and catalogue were last read", reloader.refreshed_at
    )
    last_success, failed = reloader.training
    yield GaugeMetricFamily("potec_training_failed", "1 if the last training run failed or crashed", int(failed))
    if last_success is not None:
        yield GaugeMetricFamily(
            "potec_last_training_timestamp_seconds", "When training last made a model", last_success
        )
