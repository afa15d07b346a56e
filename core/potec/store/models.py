"""Stored models: an archive in parts, with a checksum and the summary of the training that made it."""

import hashlib
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from sqlalchemy import Row, delete, func, insert, select

from potec.errors import BrokenModelError, ConflictError, InvalidInputError, NotFoundError
from potec.findings import TrainingSummary
from potec.store import registry
from potec.store.database import Database
from potec.store.registry import Routing, Status
from potec.store.tables.models import model_parts, models
from potec.wording import listed, quoted

if TYPE_CHECKING:
    from potec.model import Model

PART_BYTES = 1 << 20
MAX_MATCHES_LISTED = 10

# A function that gives a new model its status and the reason, from the routing at that moment and its checksum.
Admission = Callable[[Routing, str], tuple[Status, str]]


@dataclass(frozen=True)
class StoredModel:
    model: str
    time: float
    status: Status
    reason: str
    format_version: int
    checksum: str
    summary: TrainingSummary


def save(
    db: Database, model: "Model", summary: TrainingSummary, status: Status | Admission, now: float | None = None
) -> str:
    """Returns the new id. The model is listed, and goes live or on trial, in one last transaction."""
    with tempfile.TemporaryFile() as archive, db.lock("models", wait=True):
        model.write_archive(archive)
        archive.seek(0)
        digest = hashlib.file_digest(archive, "sha256").hexdigest()
        _delete_orphaned_parts(db)
        with db.read() as connection:
            number = (connection.scalar(select(func.max(models.c.key))) or 0) + 1
        # The digest keeps a model named in imported logs from being taken for one of this database's.
        name = f"m{number}-{digest[:8]}"
        archive.seek(0)
        _write_parts(db, name, archive)
        now = time.time() if now is None else now
        row = {"model": name, "time": now, "format_version": model.manifest.format_version, "checksum": digest}
        row["summary"] = summary.to_json()
        with db.write() as connection:
            routing = registry.current(connection)
            given, reason = status(routing, digest) if callable(status) else (status, "It was stored so.")
            connection.execute(insert(models).values(**row, status=given, reason=reason))
            if given == "live":
                registry.make_live(connection, name, reason, now)
            elif given == "trial":
                registry.begin_trial(connection, name, reason, now)
    return name


def load(db: Database, model: str) -> "Model":
    from potec.model import Model  # numpy is slow to import, and most commands of the registry need none

    with tempfile.TemporaryFile() as archive:
        fetch_archive(db, model, archive)
        archive.seek(0)
        return Model.read_archive(archive)


def fetch_archive(db: Database, model: str, out: IO[bytes]) -> None:
    out.writelines(archive_parts(db, model))
    out.flush()


def archive_parts(db: Database, model: str) -> Iterator[bytes]:
    """Raises BrokenModelError, after the last part, where the bytes are not those that were stored."""
    expected = checksum(db, model)
    digest = hashlib.sha256()
    part = 0
    while (content := _read_part(db, model, part)) is not None:
        digest.update(content)
        yield content
        part += 1
    if digest.hexdigest() != expected:
        raise BrokenModelError(f"Model {model} does not match its checksum. Train again, or use another model.")


def checksum(db: Database, model: str) -> str:
    return str(_row(db, model, models.c.checksum).checksum)


def get(db: Database, model: str) -> StoredModel:
    return _stored(_row(db, model, models))


def resolve(db: Database, name: str) -> str:
    """The id that "live", "latest", an id or a unique prefix of one stands for."""
    if name not in ("live", "latest"):
        return _by_prefix(db, name)
    with db.read() as connection:
        latest: str | None = connection.scalar(select(models.c.model).order_by(models.c.key.desc()).limit(1))
        found = latest if name == "latest" else registry.current(connection).live
    if latest is None:
        raise NotFoundError("There is no model yet. Run `potec train` first.")
    if found is None:
        raise NotFoundError(f"No model is live. Name one, such as the latest, or run `potec models promote {latest}`.")
    return found


def listing(db: Database, limit: int | None = None) -> list[StoredModel]:
    """The stored models, newest first."""
    with db.read() as connection:
        return list(map(_stored, connection.execute(select(models).order_by(models.c.key.desc()).limit(limit))))


def remove(db: Database, model: str) -> None:
    """Deletes a model that is neither live nor on trial. The history of promotions keeps its id."""
    with db.lock("models", wait=True):
        with db.write() as connection:
            if connection.scalar(select(models.c.status).where(models.c.model == model)) in ("live", "trial"):
                raise ConflictError(f"Model {model} is serving, so it cannot be deleted. Promote another first.")
            connection.execute(delete(models).where(models.c.model == model))
        _delete_orphaned_parts(db)


def _by_prefix(db: Database, name: str) -> str:
    with db.read() as connection:
        ids: list[str] = list(connection.scalars(select(models.c.model).order_by(models.c.key.desc())))
    # A number is taken whole, so that "m1" still names the first model beside m10, and never m10 once m1 is pruned.
    prefix = f"{name}-" if re.fullmatch(r"m\d+", name) else name
    matches = [model for model in ids if name and model.startswith(prefix)]
    if not matches:
        raise _not_found(name)
    if len(matches) > 1:
        raise InvalidInputError(
            f"{quoted(name)} is the start of {len(matches):,} models' ids: {listed(matches, MAX_MATCHES_LISTED)}. "
            "Give more of the one that you mean."
        )
    return matches[0]


def _not_found(name: str) -> NotFoundError:
    return NotFoundError(f"There is no model {quoted(name)}. `potec models list` shows those that there are.")


def _write_parts(db: Database, model: str, archive: IO[bytes]) -> None:
    for part, content in enumerate(iter(lambda: archive.read(PART_BYTES), b"")):
        with db.write() as connection:
            connection.execute(insert(model_parts).values(model=model, part=part, content=content))


def _read_part(db: Database, model: str, part: int) -> bytes | None:
    query = select(model_parts.c.content).where(model_parts.c.model == model, model_parts.c.part == part)
    with db.read() as connection:
        content: bytes | None = connection.scalar(query)
        return content


def _delete_orphaned_parts(db: Database) -> None:
    """Deletes the parts of unlisted models, such as a killed trainer leaves. The caller holds the lock "models"."""
    orphans = select(model_parts.c.model, model_parts.c.part).where(model_parts.c.model.not_in(select(models.c.model)))
    with db.read() as connection:
        found = connection.execute(orphans).all()
    for model, part in found:
        with db.write() as connection:
            connection.execute(delete(model_parts).where(model_parts.c.model == model, model_parts.c.part == part))


def _row(db: Database, model: str, wanted: Any) -> Row[Any]:
    row = None
    if model.isprintable():  # no id holds other characters, and PostgreSQL would refuse some of them
        with db.read() as connection:
            row = connection.execute(select(wanted).where(models.c.model == model)).first()
    if row is None:
        raise _not_found(model)
    return row


def _stored(row: Row[Any]) -> StoredModel:
    summary = TrainingSummary.from_json(row.summary)
    return StoredModel(row.model, row.time, row.status, row.reason, row.format_version, row.checksum, summary)
