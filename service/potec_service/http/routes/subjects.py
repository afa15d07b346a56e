"""Reading out and erasing all that is stored about one subject."""

import time
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, Path, Response
from fastapi.responses import StreamingResponse

from potec.checking import check_id
from potec.store import personal_data, scenarios
from potec_service.http import openapi
from potec_service.http.routes import responses
from potec_service.http.routes.path_ids import ID
from potec_service.state import CurrentService

SubjectId = Annotated[str, Path(examples=["u-17"])]
router = APIRouter(tags=["subjects"])


@router.get(f"/v1/subjects/{{subject:{ID}}}", response_model=responses.Subject, responses=openapi.error_responses(422))
async def read_subject(subject: SubjectId, service: CurrentService) -> Response:
    """Every event and decision of the subject. The answer is streamed, and has no limit."""
    check_id(subject, "subject")
    parts = personal_data.read_out(
        service.db, subject, scenarios.reward_rules(service.db, service.settings), time.time()
    )

    async def next_part() -> bytes:
        return await service.pools.reads.run(lambda: next(parts, b""))

    async def stream(part: bytes) -> AsyncIterator[bytes]:
        while part:
            yield part
            part = await next_part()

    first = await next_part()  # It is read before the answer begins, so that a database that is down gives 503.
    return StreamingResponse(stream(first), media_type="application/json", headers={"Cache-Control": "no-store"})


@router.delete(f"/v1/subjects/{{subject:{ID}}}", responses=openapi.error_responses(422))
async def erase_subject(subject: SubjectId, service: CurrentService) -> responses.Erased:
    """Deletes the subject's events, decisions and rewards, and counts them. Repeating this changes nothing."""
    check_id(subject, "subject")
    erased = await service.pools.erasures.run(lambda: personal_data.erase(service.db, subject))
    return responses.Erased(**asdict(erased))
