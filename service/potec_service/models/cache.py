"""Models copied to disk, so that all workers map one copy of the action table."""

import hashlib
import io
import logging
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from potec.model import Model
from potec.store import models, scenarios, text_models
from potec.store.database import Database
from potec_service.models.throttle import Throttle
from potec_service.scratch import is_private

MAX_CACHED_MODELS = 4  # for each scenario: the live model, a trial's, and the two that they replaced
log = logging.getLogger(__name__)


def load_shared(db: Database, model: str, scratch: Path, throttle: Throttle) -> Model:
    """The model, with its checksum verified. Where the disk will not hold it, this worker keeps a copy of its own."""
    # onnxruntime copies a graph's weights, so a text model on disk would not be shared. Each worker holds one copy.
    find_text_model = partial(text_models.load, db)
    try:
        if not is_private(scratch):
            raise FileNotFoundError(f"{scratch} has been removed")
        cache = scratch / "models"
        cache.mkdir(exist_ok=True)
        with FileLock(scratch / "models.lock"):
            path = cache / hashlib.sha256(models.checksum(db, model).encode()).hexdigest()
            throttle.pause()
            if not path.exists():
                _fetch(db, model, path, throttle)
            os.utime(path)
            _evict(cache, MAX_CACHED_MODELS * len(scenarios.names(db)))
            throttle.pause()
            return Model.map_archive(path, find_text_model)
    except OSError as error:
        log.warning(
            "A model is held in memory, not shared between workers", extra={"model": model, "cause": str(error)}
        )
        archive = io.BytesIO()
        models.fetch_archive(db, model, archive)
        return Model.read_archive(archive, find_text_model)


def _fetch(db: Database, model: str, path: Path, throttle: Throttle) -> None:
    """Downloads the archive from the database. The file appears whole or not at all."""
    unfinished = path.parent.with_name("model.partial")
    try:
        with unfinished.open("wb") as archive:
            for part in models.archive_parts(db, model):
                throttle.pause()
                archive.write(part)
                archive.flush()
                os.fsync(archive.fileno())  # Otherwise it would all be written at once, and delay commits.
                throttle.pause()
        unfinished.rename(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _evict(cache: Path, kept: int) -> None:
    # A worker that still maps a removed file keeps its pages.
    for path in sorted(cache.iterdir(), key=lambda path: path.stat().st_mtime_ns)[:-kept]:
        with suppress(OSError):
            path.unlink()
