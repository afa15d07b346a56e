"""Stored models: an archive in parts, with a checksum and the summary of the training that made it."""

import hashlib
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from sqlalchemy import Row, Select, delete, func, insert, select

from potec.errors import BrokenModelError, ConflictError, InvalidInputError, NotFoundError
from potec.findings import TrainingSummary
from potec.store import parts, registry, text_models
from potec.store.database import Database
from potec.store.registry import Routing, Status
from potec.store.tables.models import model_text_models, models
from potec.wording import listed, quoted, scenario_flag

if TYPE_CHECKING:
    from potec.model import Model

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
        model.write_archive(archive, with_text_model=False)
        archive.seek(0)
        digest = hashlib.file_digest(archive, "sha256").hexdigest()
        parts.delete_orphans(db)
        if model.text_model is not None:
            text_models.save(db, model.text_model)
        with db.read() as connection:
            number = (connection.scalar(select(func.max(models.c.key))) or 0) + 1
        # The digest keeps a model named in imported logs from being taken for one of this database's.
        name = f"m{number}-{digest[:8]}"
        archive.seek(0)
        parts.write(db, name, archive)
        now = time.time() if now is None else now
        row = {"model": name, "time": now, "format_version": model.manifest.format_version, "checksum": digest}
        row["summary"] = summary.to_json()
        with db.write() as connection:
            routing = registry.current(connection, db.scenario)
            given, reason = status(routing, digest) if callable(status) else (status, "It was stored so.")
            connection.execute(insert(models).values(**row, scenario=db.scenario, status=given, reason=reason))
            if model.text_model is not None:
                connection.execute(insert(model_text_models).values(model=name, digest=model.text_model.digest))
            if given == "live":
                registry.make_live(connection, db.scenario, name, reason, now)
            elif given == "trial":
                registry.begin_trial(connection, db.scenario, name, reason, now)
    return name


def load(db: Database, model: str) -> "Model":
    from potec.model import Model  # numpy is slow to import, and most commands of the registry need none

    with tempfile.TemporaryFile() as archive:
        fetch_archive(db, model, archive)
        archive.seek(0)
        return Model.read_archive(archive, partial(text_models.load, db))


def export(db: Database, model: str, folder: Path) -> None:
    """Writes the model's files, and those of its text model, into a folder that is made if it is missing."""
    from potec.model import unpack

    with tempfile.TemporaryFile() as archive:
        fetch_archive(db, model, archive)
        folder.mkdir(parents=True, exist_ok=True)
        unpack(archive, folder)
    text_models.export(db, model, folder)


def fetch_archive(db: Database, model: str, out: IO[bytes]) -> None:
    out.writelines(archive_parts(db, model))
    out.flush()


def archive_parts(db: Database, model: str) -> Iterator[bytes]:
    """Raises BrokenModelError, after the last part, where the bytes are not those that were stored."""
    expected = checksum(db, model)
    digest = hashlib.sha256()
    for content in parts.read(db, model):
        digest.update(content)
        yield content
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
        latest: str | None = connection.scalar(_newest_first(db, models.c.model).limit(1))
        found = latest if name == "latest" else registry.current(connection, db.scenario).live
    flag = scenario_flag(db.scenario)
    if latest is None:
        raise NotFoundError(f"There is no model yet. Run `potec train{flag}` first.")
    if found is None:
        raise NotFoundError(
            f"No model is live. Name one, such as the latest, or run `potec models promote {latest}{flag}`."
        )
    return found


def listing(db: Database, limit: int | None = None) -> list[StoredModel]:
    """The scenario's models, newest first."""
    with db.read() as connection:
        return list(map(_stored, connection.execute(_newest_first(db, models).limit(limit))))


def remove(db: Database, model: str) -> None:
    """Deletes a model that is neither live nor on trial. The history of promotions keeps its id.

    Its text model goes too, unless another model uses it.
    """
    with db.lock("models", wait=True):
        with db.write() as connection:
            if connection.scalar(select(models.c.status).where(models.c.model == model)) in ("live", "trial"):
                raise ConflictError(f"Model {model} is serving, so it cannot be deleted. Promote another first.")
            connection.execute(delete(models).where(models.c.model == model))
            connection.execute(delete(model_text_models).where(model_text_models.c.model == model))
        parts.delete_orphans(db)


def _newest_first(db: Database, wanted: Any) -> Select[Any]:
    return select(wanted).where(models.c.scenario == db.scenario).order_by(models.c.key.desc())


def _by_prefix(db: Database, name: str) -> str:
    with db.read() as connection:
        rows = connection.execute(select(models.c.model, models.c.scenario).order_by(models.c.key.desc())).all()
    # A number is taken whole, so that "m1" still names the first model beside m10, and never m10 once m1 is pruned.
    prefix = f"{name}-" if re.fullmatch(r"m\d+", name) else name
    owners: dict[str, str] = {model: scenario for model, scenario in rows if name and model.startswith(prefix)}
    matches = [model for model, scenario in owners.items() if scenario == db.scenario]
    if not matches and len(owners) == 1:
        ((model, owner),) = owners.items()
        raise NotFoundError(
            f"{model} is a model of the scenario {owner!r}, not of {db.scenario!r}. "
            f"If you mean that scenario, give --scenario {owner}."
        )
    if not matches:
        raise _not_found(db, name)
    if len(matches) > 1:
        raise InvalidInputError(
            f"{quoted(name)} is the start of {len(matches):,} models' ids: {listed(matches, MAX_MATCHES_LISTED)}. "
            "Give more of the one that you mean."
        )
    return matches[0]


def _not_found(db: Database, name: str) -> NotFoundError:
    command = f"potec models list{scenario_flag(db.scenario)}"
    return NotFoundError(f"There is no model {quoted(name)}. `{command}` shows those that there are.")


def _row(db: Database, model: str, wanted: Any) -> Row[Any]:
    row = None
    if model.isprintable():  # no id holds other characters, and PostgreSQL would refuse some of them
        with db.read() as connection:
            row = connection.execute(_newest_first(db, wanted).where(models.c.model == model)).first()
    if row is None:
        raise _not_found(db, model)
    return row


def _stored(row: Row[Any]) -> StoredModel:
    summary = TrainingSummary.from_json(row.summary)
    return StoredModel(row.model, row.time, row.status, row.reason, row.format_version, row.checksum, summary)
