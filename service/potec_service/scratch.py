"""The folder that one service's workers share. It has a random name, and only its owner can enter it."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

PREFIX = "potec-serve-"


@contextmanager
def scratch_folder() -> Iterator[Path]:
    _remove_abandoned()
    folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    try:
        with FileLock(folder / "owner.lock"):
            # Other services look only at folders with this mark, so none can remove ours before it is locked.
            (folder / "locked").touch()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def is_private(folder: Path) -> bool:
    """Whether the folder is there and ours alone. A cleaner may have removed it, and someone else taken its name."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    owned = not hasattr(os, "geteuid") or (found.st_uid == os.geteuid() and not found.st_mode & 0o077)
    return stat.S_ISDIR(found.st_mode) and owned


def _remove_abandoned() -> None:
    """Removes the folders of services that were killed."""
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        if is_private(folder) and (folder / "locked").exists():
            with suppress(Timeout, OSError), FileLock(folder / "owner.lock", timeout=0):
                shutil.rmtree(folder, ignore_errors=True)
