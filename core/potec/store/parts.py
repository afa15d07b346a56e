"""Large files in the database, cut into parts that each commit without stalling the service."""

from collections.abc import Iterator
from itertools import count
from typing import IO

from sqlalchemy import ColumnElement, delete, insert, select

from potec.store.database import Database
from potec.store.tables.models import model_parts, model_text_models, models

PART_BYTES = 1 << 20
_owner = model_parts.c.model  # a model's id, or a text model's digest


def write(db: Database, owner: str, file: IO[bytes]) -> None:
    for part, content in enumerate(iter(lambda: file.read(PART_BYTES), b"")):
        with db.write() as connection:
            connection.execute(insert(model_parts).values(model=owner, part=part, content=content))


def read(db: Database, owner: str) -> Iterator[bytes]:
    for part in count():
        with db.read() as connection:
            content = connection.scalar(
                select(model_parts.c.content).where(_owner == owner, model_parts.c.part == part)
            )
        if content is None:
            return
        yield content


def remove(db: Database, owner: str) -> None:
    _delete(db, _owner == owner)


def delete_orphans(db: Database) -> None:
    """Deletes what no listed model needs, such as a killed trainer leaves. The caller holds the lock "models"."""
    _delete(db, _owner.not_in(select(models.c.model)) & _owner.not_in(select(model_text_models.c.digest)))


def _delete(db: Database, chosen: ColumnElement[bool]) -> None:
    with db.read() as connection:
        found = connection.execute(select(_owner, model_parts.c.part).where(chosen)).all()
    for owner, part in found:
        with db.write() as connection:
            connection.execute(delete(model_parts).where(_owner == owner, model_parts.c.part == part))
