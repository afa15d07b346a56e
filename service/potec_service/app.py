"""Puts the service together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from potec.errors import InvalidInputError, PotecError
from potec.records import Json
from potec.settings import Settings
from potec_service.dashboard import routes as dashboard
from potec_service.http.access import PERSONALIZER
from potec_service.http.middleware import Front
from potec_service.http.path_prefix import RemovePrefix
from potec_service.http.personalizer import routes as personalizer
from potec_service.http.problems import problem_for
from potec_service.http.routes import deciding, health, records, schemas
from potec_service.state import Service, open_service

DESCRIPTION = """Ask for a decision, show its action, and send the reward. A 2xx answer means that the record is \
committed. A 503 may be sent again; give ids, and nothing counts twice. `POTEC_API_KEY` opens deciding, activating \
and rewarding, and `POTEC_ADMIN_KEY` opens everything."""


def create_app(settings: Settings, scratch: Path | None = None) -> ASGIApp:
    """One worker's application. `scratch` is the folder that it shares with the other workers."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Service]]:
        async with open_service(settings, scratch) as service:
            yield {"service": service}

    api = FastAPIOffline(
        title="potec",
        version=version("potec"),
        description=DESCRIPTION,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        static_url="/docs/static",
        servers=[{"url": "."}],  # relative to /openapi.json, and so right under any prefix that a proxy gives it
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys((HTTPException, RequestValidationError, PotecError, Exception), _handle),
    )
    for routes in (deciding, records, health, personalizer, dashboard):
        api.include_router(routes.router)
    api.add_api_route("/docs", _show_docs, include_in_schema=False)
    _complete_document(api)
    front = Front(api, settings, refuse)
    return RemovePrefix(front, settings.path_prefix) if settings.path_prefix else front


async def _show_docs() -> Response:
    """FastAPI's own page has absolute addresses, which fail under a proxy's path prefix."""
    return get_swagger_ui_html(
        title="potec - Swagger UI",
        openapi_url="openapi.json",
        swagger_js_url="docs/static/swagger-ui-bundle.js",
        swagger_css_url="docs/static/swagger-ui.css",
        swagger_favicon_url="docs/static/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


def refuse(path: str, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):  # its input is left out: it may not be fit for JSON
        error = InvalidInputError("; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors()))
    problem = problem_for(error)
    response = personalizer.error_response(path, problem) if path.startswith(PERSONALIZER) else problem.response()
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    if problem.status == 503:
        response.headers["Retry-After"] = "1"
    return response


async def _handle(request: Request, error: Exception) -> Response:
    return refuse(request.scope["path"], error)


def _complete_document(api: FastAPI) -> None:
    """Adds what `Front` and the routes check by hand, and FastAPI therefore cannot see."""
    generate = api.openapi

    def document() -> Json:
        found = generate()
        if "security" not in found:
            found["components"]["schemas"] |= schemas.components()
            found["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
            found["security"] = [{"key": []}, {}]
        return found

    api.openapi = document  # type: ignore[method-assign]
