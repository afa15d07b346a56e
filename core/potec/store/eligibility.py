"""Candidates, exclusions and filters, as they are stored and exported."""

import hashlib
from collections.abc import Iterator, Sequence

import orjson
from sqlalchemy import select

from potec.errors import ConflictError
from potec.records import Action, Eligibility, Json
from potec.store.database import Database
from potec.store.tables.logs import decisions, eligibilities, of_scenario

_DIGESTS_PER_QUERY = 64
_MAX_CACHE_BYTES = 8 * 2**20
_ENTRY_OVERHEAD_BYTES = 200
_RECENT_DECISIONS = 1000


def action_record(action: Action) -> Json:
    record = {"action": action.action, "features": action.features}
    return record if action.cluster is None else record | {"cluster": action.cluster}


def eligibility_record(eligibility: Eligibility) -> Json:
    record: Json = {}
    if eligibility.candidates is not None:
        record["candidates"] = [c if isinstance(c, str) else action_record(c) for c in eligibility.candidates]
    if eligibility.exclude:
        record["exclude"] = list(eligibility.exclude)
    if eligibility.filter is not None:
        record["filter"] = orjson.loads(eligibility.filter)
    return record


def eligibility_row(eligibility: Eligibility) -> tuple[str, str]:
    """Its digest and body. Insert them in every decision's own transaction, since pruning deletes unused ones."""
    body = orjson.dumps(eligibility_record(eligibility))
    return hashlib.sha256(body).hexdigest()[:32], body.decode()


def parse_body(body: str) -> Eligibility:
    record = orjson.loads(body)
    candidates = record.get("candidates")
    if candidates is not None:
        candidates = tuple(c if type(c) is str else Action(**c) for c in candidates)
    text = orjson.dumps(record["filter"]).decode() if "filter" in record else None
    return Eligibility(candidates, tuple(record.get("exclude", ())), text)


def filters_are_in_use(db: Database) -> bool:
    """Whether one of the scenario's newest decisions had a filter."""
    own = select(decisions.c.eligibility).where(of_scenario(db.scenario))
    newest = own.order_by(decisions.c.key.desc()).limit(_RECENT_DECISIONS).subquery()
    bodies = select(eligibilities.c.body).where(eligibilities.c.digest.in_(select(newest.c.eligibility)))
    with db.read() as connection:
        suspects = connection.scalars(bodies.where(eligibilities.c.body.contains('"filter":')).limit(10)).all()
    return any("filter" in orjson.loads(body) for body in suspects)


class EligibilityReader:
    """Looks digests up a few at a time, since one body can be large. It caches the bodies that it has parsed."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._cache: dict[str | None, Eligibility | None] = {None: None}
        self._cache_bytes = 0

    def each(self, digests: Sequence[str | None]) -> Iterator[Eligibility | None]:
        for index, digest in enumerate(digests):
            if digest not in self._cache:
                self._fetch(digests[index : index + _DIGESTS_PER_QUERY])
            yield self._cache[digest]

    def _fetch(self, digests: Sequence[str | None]) -> None:
        if self._cache_bytes > _MAX_CACHE_BYTES:
            self._cache = {None: None}
            self._cache_bytes = 0
        wanted = set(digests) - self._cache.keys()
        with self._db.read() as connection:
            rows = connection.execute(select(eligibilities).where(eligibilities.c.digest.in_(wanted))).all()
        for digest, body in rows:
            self._cache[digest] = parse_body(body)
            self._cache_bytes += len(body) + _ENTRY_OVERHEAD_BYTES
        if not wanted <= self._cache.keys():
            raise ConflictError("Decisions were pruned while they were being read. Run the command again.")
