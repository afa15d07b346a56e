"""Stored text models. Each is a zip archive under its digest, and stays for as long as a model uses it."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import select

from potec.errors import BrokenModelError
from potec.store import parts
from potec.store.database import Database
from potec.store.tables.models import model_text_models

# The functions import it as they run, since numpy is slow to import and most commands of the registry need none.
if TYPE_CHECKING:
    from potec.features.text_model import TextFiles, TextModel


def save(db: Database, text_model: "TextModel") -> None:
    """Stores it unless a sound copy is there, and so repairs a damaged one. The caller holds the lock "models"."""
    from potec.features.text_model import TEXT_FILES

    with suppress(BrokenModelError):
        _read_files(db, text_model.digest)
        return
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, file in zip(TEXT_FILES, text_model.files, strict=True):
            archive.writestr(zipfile.ZipInfo(name), file)
    content.seek(0)
    parts.remove(db, text_model.digest)
    parts.write(db, text_model.digest, content)


def load(db: Database, digest: str) -> "TextModel":
    from potec.features.text_model import shared_text_model

    return shared_text_model(digest, lambda: _read_files(db, digest))


def export(db: Database, model: str, folder: Path) -> None:
    """Writes the files of the model's text model, if it has one."""
    from potec.features.text_model import TEXT_FILES

    with db.read() as connection:
        digest = connection.scalar(select(model_text_models.c.digest).where(model_text_models.c.model == model))
    if digest is not None:
        for name, file in zip(TEXT_FILES, _read_files(db, digest), strict=True):
            (folder / name).write_bytes(file)


def _read_files(db: Database, digest: str) -> "TextFiles":
    from potec.features.text_model import TEXT_FILES, TextFiles

    content = io.BytesIO()
    content.writelines(parts.read(db, digest))
    with suppress(zipfile.BadZipFile, KeyError, ValueError, EOFError), zipfile.ZipFile(content) as archive:
        files = TextFiles(*map(archive.read, TEXT_FILES))
        if files.digest == digest:
            return files
    raise BrokenModelError("The stored text model does not match its checksum. Train again with POTEC_TEXT_MODEL set.")
