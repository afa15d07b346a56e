"""What an orchestrator and Prometheus ask."""

import asyncio
from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric
from prometheus_client.core import GaugeMetricFamily

from potec_service.http.problems import UnavailableError
from potec_service.http.routes import schemas
from potec_service.models.reloader import Reloader
from potec_service.monitoring import metrics
from potec_service.state import CurrentService

router = APIRouter(tags=["health"])


@router.get("/healthz", openapi_extra={"security": []})
async def alive() -> dict[str, str]:
    """200 while the process runs."""
    return {"status": "alive"}


@router.get("/readyz", responses={503: schemas.problems()[503]}, openapi_extra={"security": []})
async def ready(service: CurrentService) -> dict[str, str | None]:
    """200 when the database takes writes and the live model, if any, is loaded, or an earlier one stands in."""
    await service.lanes.probing.run(service.db.check_writable)
    lineup = service.reloader.lineup
    if lineup.wanted and not lineup.live.model:
        raise UnavailableError("The live model did not load, and no earlier one can stand in. The log has the cause.")
    return {"status": "degraded" if lineup.fault else "ready", "model": lineup.live.model}


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **schemas.problems()},
)
async def read_metrics(service: CurrentService) -> Response:
    """Prometheus metrics, summed over the workers. They need no database."""
    content = await asyncio.to_thread(metrics.exposition, list(_gauges(service.reloader)))
    return Response(content, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _gauges(reloader: Reloader) -> Iterator[Metric]:
    lineup = reloader.lineup
    share = lineup.trial.share if lineup.trial else 0
    shares = GaugeMetricFamily("potec_model_share", "The share of requests that a model gets", labels=["model", "role"])
    shares.add_metric([lineup.live.model or "none", "live"], 1 - share)
    if lineup.trial:
        shares.add_metric([lineup.trial.model, "trial"], share)
    yield shares
    yield GaugeMetricFamily("potec_model_fault", "1 while a live or trial model fails to load", int(bool(lineup.fault)))
    yield GaugeMetricFamily("potec_catalogue_version", "The version being served", lineup.live.catalogue_version)
    yield GaugeMetricFamily(
        "potec_last_reload_timestamp_seconds", "When the registry and catalogue were last read", reloader.refreshed
    )
    last_success, failed = reloader.training
    yield GaugeMetricFamily("potec_training_failed", "1 if the last training run failed or crashed", int(failed))
    if last_success is not None:
        yield GaugeMetricFamily(
            "potec_last_training_timestamp_seconds", "When training last made a model", last_success
        )
