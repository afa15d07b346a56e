"""The parts of the OpenAPI document that FastAPI cannot find in the routes' signatures, and the page that shows it."""

from http import HTTPStatus

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from potec.records import Json
from potec_service.http.problems import MEDIA_TYPE, Problem

_REFERENCE = "#/components/schemas/{model}"
_referenced: set[type[BaseModel]] = set()  # filled as the routes are declared


def request_body(*schemas: type[BaseModel]) -> Json:
    """The `openapi_extra` of a route that parses its body itself. The body follows one of the schemas."""
    references = [_reference_to(schema) for schema in schemas]
    content = references[0] if len(schemas) == 1 else {"schema": {"oneOf": [each["schema"] for each in references]}}
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def error_responses(*statuses: int) -> dict[int | str, Json]:
    """These errors, and those of every route that needs a key and the database."""
    return {
        status: {"description": HTTPStatus(status).phrase, "content": {MEDIA_TYPE: _reference_to(Problem)}}
        for status in sorted({*statuses, 401, 403, 503})
    }


def _reference_to(schema: type[BaseModel]) -> Json:
    _referenced.add(schema)
    return {"schema": {"$ref": _REFERENCE.format(model=schema.__name__)}}


def add_documentation(api: FastAPI) -> None:
    """Serves /docs, and adds the referenced schemas and the middleware's keys to /openapi.json."""
    generate = api.openapi

    def complete_document() -> Json:
        document = generate()  # FastAPI keeps this dictionary, so it is completed only once.
        if "security" not in document:
            _, schemas = models_json_schema([(each, "validation") for each in _referenced], ref_template=_REFERENCE)
            document["components"]["schemas"] |= schemas["$defs"]
            document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
            document["security"] = [{"key": []}, {}]
        return document

    api.openapi = complete_document  # type: ignore[method-assign]
    api.add_api_route("/docs", _show_docs, include_in_schema=False)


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
