"""Candidates and exclusions, as they are stored and exported."""

import hashlib
from collections.abc import Iterator, Sequence

import orjson
from sqlalchemy import select

from potec.errors import ConflictError
from potec.records import Action, Eligibility, Json
from potec.store.database import Database
from potec.store.tables.logs import eligibilities

_FETCHED_AT_ONCE = 64
_REMEMBERED_BYTES = 8 * 2**20


def action_record(action: Action) -> Json:
    record = {"action": action.action, "features": action.features}
    return record if action.cluster is None else record | {"cluster": action.cluster}


def eligibility_record(eligibility: Eligibility) -> Json:
    record: Json = {}
    if eligibility.candidates is not None:
        record["candidates"] = [c if isinstance(c, str) else action_record(c) for c in eligibility.candidates]
    if eligibility.exclude:
        record["exclude"] = list(eligibility.exclude)
    return record


def eligibility_row(eligibility: Eligibility) -> tuple[str, str]:
    """Its digest and body. Insert them in the same transaction as the decision, every time: pruning deletes strays."""
    body = orjson.dumps(eligibility_record(eligibility))
    return hashlib.sha256(body).hexdigest()[:32], body.decode()


def parse_body(body: str) -> Eligibility:
    record = orjson.loads(body)
    candidates = record.get("candidates")
    if candidates is not None:
        candidates = tuple(c if type(c) is str else Action(**c) for c in candidates)
    return Eligibility(candidates, tuple(record.get("exclude", ())))


class EligibilityReader:
    """Looks digests up a few at a time, since one body can be large. Rows that share one mostly share its object."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._known: dict[str | None, Eligibility | None] = {None: None}
        self._bytes = 0

    def each(self, digests: Sequence[str | None]) -> Iterator[Eligibility | None]:
        for place, digest in enumerate(digests):
            if digest not in self._known:
                self._fetch(digests[place : place + _FETCHED_AT_ONCE])
            yield self._known[digest]

    def _fetch(self, digests: Sequence[str | None]) -> None:
        if self._bytes > _REMEMBERED_BYTES:
            self._known, self._bytes = {None: None}, 0
        wanted = set(digests) - self._known.keys()
        with self._db.read() as connection:
            rows = connection.execute(select(eligibilities).where(eligibilities.c.digest.in_(wanted))).all()
        for digest, body in rows:
            self._known[digest] = parse_body(body)
            self._bytes += len(body) + 200
        if not wanted <= self._known.keys():
            raise ConflictError("Decisions were pruned while they were being read. Run the command again.")
