"""The one place where an error becomes an HTTP status."""

import logging
from http import HTTPStatus
from typing import NamedTuple

import orjson
from starlette.exceptions import HTTPException
from starlette.responses import Response

from potec.errors import (
    BrokenModelError,
    ConflictError,
    InvalidInputError,
    NoEligibleActionError,
    NotFoundError,
    PotecError,
)

MEDIA_TYPE = "application/problem+json"
log = logging.getLogger(__name__)


class UnavailableError(PotecError):
    """The service cannot take this request now. Sending it again later is safe."""


class Problem(NamedTuple):
    status: int
    detail: str

    def response(self) -> Response:
        """As RFC 9457 has it."""
        body = {"type": "about:blank", "title": HTTPStatus(self.status).phrase, **self._asdict()}
        return Response(orjson.dumps(body), self.status, media_type=MEDIA_TYPE)


_STATUSES: dict[type[PotecError], int] = {
    NotFoundError: 404,
    ConflictError: 409,
    InvalidInputError: 422,
    NoEligibleActionError: 422,
    BrokenModelError: 422,
}


def problem_for(error: Exception) -> Problem:
    """Also logs the errors whose cause the client is not told."""
    if isinstance(error, HTTPException):
        return Problem(error.status_code, _detail_of(error))
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return Problem(status, str(error))
    if isinstance(error, UnavailableError):
        return Problem(503, str(error))
    if isinstance(error, (PotecError, OSError)):
        log.error("The database failed", extra={"cause": str(error)})
        return Problem(503, "The database is not available. Try again shortly; the service's log has the cause.")
    log.error("A request failed", exc_info=error)
    return Problem(500, "The service failed. Its log has the cause.")


def _detail_of(error: HTTPException) -> str:
    """The router's own refusals come with no more than the name of their status."""
    if error.detail == HTTPStatus.NOT_FOUND.phrase:
        return "There is no such route. /docs lists them."
    if error.detail == HTTPStatus.METHOD_NOT_ALLOWED.phrase:
        return f"This route takes {(error.headers or {}).get('Allow', 'another method')}."
    return error.detail
