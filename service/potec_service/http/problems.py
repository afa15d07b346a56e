"""The one place where an error becomes an HTTP status."""

import logging
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.responses import Response

from potec import errors
from potec_service.errors import UnavailableError

MEDIA_TYPE = "application/problem+json"
_STATUSES: dict[type[errors.PotecError], int] = {
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.InvalidInputError: 422,
    errors.NoEligibleActionError: 422,
    errors.BrokenModelError: 422,
    UnavailableError: 503,
}
log = logging.getLogger(__name__)


class Problem(BaseModel):
    """An error, as RFC 9457 describes."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause and the remedy.")


def status_and_detail(error: Exception) -> tuple[int, str]:
    """What the client is told of an error. A cause that is kept from the client is logged."""
    if isinstance(error, HTTPException):
        return error.status_code, _detail_of(error)
    if isinstance(error, RequestValidationError):  # The input is left out, since it may not be fit for JSON.
        return 422, "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return status, str(error)
    if isinstance(error, (errors.PotecError, OSError)):
        log.error("The database failed", extra={"cause": str(error)})
        return 503, "The database is not available. Try again shortly; the service's log has the cause."
    log.error("A request failed", exc_info=error)
    return 500, "The service failed. Its log has the cause."


def _detail_of(error: HTTPException) -> str:
    """The router's own errors come with no more than the name of their status."""
    if error.detail == HTTPStatus.NOT_FOUND.phrase:
        return "There is no such route. /docs lists them."
    if error.detail == HTTPStatus.METHOD_NOT_ALLOWED.phrase:
        return f"This route takes {(error.headers or {}).get('Allow', 'another method')}."
    return error.detail


def problem_response(status: int, detail: str) -> Response:
    problem = Problem(type="about:blank", title=HTTPStatus(status).phrase, status=status, detail=detail)
    return Response(problem.model_dump_json(), status, media_type=MEDIA_TYPE)
