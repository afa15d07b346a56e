"""The contexts of a scenario's newest decisions, whichever worker or replica made them. The work is bounded."""

import orjson
from sqlalchemy import or_, select

from potec.records import Json
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.base import last_key
from potec.store.tables.logs import decisions, imports, of_scenario

MAX_SCANNED_ROWS = 20_000
MAX_CHARACTERS = 4_000_000  # no further page is read beyond this
_PAGE_ROWS = 50


def recent_contexts(db: Database, limit: int, imported_after: float) -> list[Json]:
    """Oldest first. Served decisions count, as do those of imports that finished after the given time.

    A slate counts once, by its first position.
    """
    d = decisions.c
    later_imports = select(imports.c.key).where(imports.c.finished > imported_after)
    texts: list[str] = []
    with db.read() as connection:
        last = last_key(connection, decisions)
        wanted = select(d.key, d.context).where(
            d.key > last - MAX_SCANNED_ROWS,
            of_scenario(db.scenario),
            logs.visible(decisions),
            or_(d.import_key.is_(None), d.import_key.in_(later_imports)),
            or_(d.slate_id.is_(None), d.position.is_(None), d.position == 1),
        )
        while len(texts) < limit and sum(map(len, texts)) < MAX_CHARACTERS:
            page = connection.execute(wanted.where(d.key <= last).order_by(d.key.desc()).limit(_PAGE_ROWS)).all()
            texts += [row.context for row in page]
            if len(page) < _PAGE_ROWS:
                break
            last = page[-1].key - 1
    return [orjson.loads(text) for text in reversed(texts[:limit])]
