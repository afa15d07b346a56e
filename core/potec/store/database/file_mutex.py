"""A lock between processes and threads that is cheap enough to take for every commit."""

import sys
import threading
import time
from io import FileIO
from pathlib import Path
from typing import Protocol


class Mutex(Protocol):
    def acquire(self, timeout: float, *, poll_interval: float) -> object:
        """Raises TimeoutError."""

    def release(self) -> None: ...


if sys.platform == "win32":
    from filelock import FileLock

    def file_mutex(path: Path) -> Mutex:
        return FileLock(path)

else:
    import fcntl
    import weakref

    def file_mutex(path: Path) -> Mutex:
        return _Flock(path)

    class _Flock:
        """One system call each way, where filelock makes dozens."""

        def __init__(self, path: Path) -> None:
            self._path, self._threads = path, threading.Lock()  # flock does not tell one process's threads apart
            self._file: FileIO | None = None

        def acquire(self, timeout: float, *, poll_interval: float) -> None:
            deadline = time.monotonic() + timeout
            if not self._threads.acquire(timeout=timeout):
                raise TimeoutError
            try:
                while not self._try():
                    if time.monotonic() > deadline:
                        raise TimeoutError
                    time.sleep(poll_interval)
            except BaseException:
                self._threads.release()
                raise

        def release(self) -> None:
            fcntl.flock(self._opened(), fcntl.LOCK_UN)
            self._threads.release()

        def _try(self) -> bool:
            try:
                fcntl.flock(self._opened(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

        def _opened(self) -> FileIO:
            if self._file is None:
                self._path.parent.mkdir(exist_ok=True)
                self._file = FileIO(self._path, "a")
                weakref.finalize(self, self._file.close)
            return self._file
