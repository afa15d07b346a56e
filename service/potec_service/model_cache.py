"""Models unpacked on disk, so that all workers map one copy of the action table."""

import hashlib
import io
import logging
import shutil
import tempfile
from pathlib import Path

from filelock import FileLock

from potec.model import Model, unpack
from potec.store import models
from potec.store.database import Database
from potec_service.scratch import is_private

KEPT = 4  # the live model, a trial's, and the two that they replaced
log = logging.getLogger(__name__)


def load_shared(db: Database, model: str, scratch: Path) -> Model:
    """The model, with its checksum verified. Where the disk will not hold it, this worker keeps a copy of its own."""
    try:
        if not is_private(scratch):
            raise FileNotFoundError(f"{scratch} has been removed")
        cache = scratch / "models"
        cache.mkdir(exist_ok=True)
        with FileLock(scratch / "models.lock"):
            folder = cache / hashlib.sha256(models.checksum(db, model).encode()).hexdigest()
            if not folder.exists():
                _fetch(db, model, folder)
            folder.touch()
            _drop_old(cache)
            return Model.read_folder(folder)
    except OSError as error:
        log.warning(
            "A model is held in memory, not shared between workers", extra={"model": model, "cause": str(error)}
        )
        models.fetch_archive(db, model, archive := io.BytesIO())
        return Model.read_archive(archive)


def _fetch(db: Database, model: str, folder: Path) -> None:
    """The folder appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as work, tempfile.TemporaryFile(dir=work) as archive:
        models.fetch_archive(db, model, archive)
        unpack(archive, Path(work) / "model")
        (Path(work) / "model").rename(folder)


def _drop_old(cache: Path) -> None:
    # A worker that still maps a removed file keeps its pages.
    for folder in sorted(cache.iterdir(), key=lambda folder: folder.stat().st_mtime_ns)[:-KEPT]:
        shutil.rmtree(folder, ignore_errors=True)
