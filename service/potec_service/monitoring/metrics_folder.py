"""The folder in which several workers keep their counts, and its repair after a cleaner of temporary files.

prometheus-client gives each worker mapped files there, and a scrape reads all that it finds. A worker goes on counting
in a file that has been removed, but the others can no longer find it. So the supervisor holds every file open, also
after its worker has died, and a missing one is put back as a link to the supervisor's descriptor in Linux's /proc.

This relies on how prometheus-client names, maps and reads its files. It does not document that, so pyproject.toml
allows only the versions that are tested. This module must not import it: it looks for the folder when it is imported.
"""

import logging
import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from potec_service.scratch import PREFIX, is_private

FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_SCAN_SECONDS = 0.2  # shorter than a worker's start, so that its files are held before it counts anything
log = logging.getLogger(__name__)


@contextmanager
def shared_with_workers(scratch: Path) -> Iterator[None]:
    """Makes the folder and holds its files open. The supervisor runs its workers inside this."""
    folder = scratch.resolve() / "metrics"
    folder.mkdir()
    os.environ[FOLDER_VARIABLE] = str(folder)
    stop = threading.Event()
    holder = threading.Thread(target=_hold_files_open, args=(folder, stop), name="metrics-files")
    holder.start()
    try:
        yield
    finally:
        stop.set()
        holder.join()
        del os.environ[FOLDER_VARIABLE]


def _hold_files_open(folder: Path, stop: threading.Event) -> None:
    held: set[Path] = set()
    with ExitStack() as files:
        while not stop.wait(_SCAN_SECONDS):
            if not is_private(folder.parent):
                continue
            with suppress(OSError):  # The folder is being removed.
                for path in set(folder.glob("*.db")) - held:
                    files.enter_context(path.open("rb"))
                    held.add(path)


def restore() -> None:
    """Puts back what has been removed, or raises OSError. A worker calls this before it uses the folder."""
    supervisor = multiprocessing.parent_process()
    folder = Path(os.environ.get(FOLDER_VARIABLE, ""))
    scratch = folder.parent
    if supervisor is None or not scratch.name.startswith(PREFIX):
        return  # There is one worker, and any folder is the user's own.
    scratch.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(scratch):
        raise PermissionError(f"{scratch} was removed, and someone else has taken its name")
    folder.mkdir(exist_ok=True)
    restored = 0
    for descriptor, path in _open_files(Path(f"/proc/{supervisor.pid}/fd")):
        if path.parent == folder:
            with suppress(FileExistsError):
                path.symlink_to(descriptor)
                restored += 1
    if restored:
        log.warning("Files of the metrics had been removed, and were put back", extra={"folder": str(folder)})


def _open_files(descriptors: Path) -> Iterator[tuple[Path, Path]]:
    """Each descriptor of a process, and the path that it was opened at. There are none where /proc is closed."""
    with suppress(FileNotFoundError, PermissionError):
        for descriptor in list(descriptors.iterdir()):
            with suppress(FileNotFoundError):  # It was closed since the listing.
                yield descriptor, Path(str(descriptor.readlink()).removesuffix(" (deleted)"))


def own_files() -> list[Path]:
    """The files in which this worker counts."""
    folder = os.environ.get(FOLDER_VARIABLE)
    return list(Path(folder).glob(f"*_{os.getpid()}.db")) if folder else []


def reserve_space() -> None:
    """Allocates this worker's files. They are sparse, and touching a new page on a full disk kills a process."""
    if hasattr(os, "posix_fallocate"):
        for path in own_files():
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
