"""A lock between processes and threads that is cheap enough to take for every commit.

filelock opens and closes its file each time, which more than doubles the CPU time of a small commit. `FileMutex` keeps
the file open, and makes one system call to lock it and one to unlock it. Windows has no flock, and so uses filelock.
"""

import sys
import threading
import time
import weakref
from functools import cached_property
from io import FileIO
from pathlib import Path

if sys.platform == "win32":
    from filelock import FileLock

    FileMutex = FileLock
else:
    import fcntl

    class FileMutex:
        def __init__(self, path: Path) -> None:
            self._path = path
            self._thread_lock = threading.Lock()  # flock does not tell one process's threads apart

        def acquire(self, timeout: float, *, poll_interval: float) -> None:
            deadline = time.monotonic() + timeout
            if not self._thread_lock.acquire(timeout=timeout):
                raise TimeoutError
            try:
                while not self._try_flock():
                    if time.monotonic() > deadline:
                        raise TimeoutError
                    time.sleep(poll_interval)
            except BaseException:
                self._thread_lock.release()
                raise

        def release(self) -> None:
            fcntl.flock(self._file, fcntl.LOCK_UN)
            self._thread_lock.release()

        def _try_flock(self) -> bool:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

        @cached_property
        def _file(self) -> FileIO:
            self._path.parent.mkdir(exist_ok=True)
            file = FileIO(self._path, "a")
            weakref.finalize(self, file.close)
            return file
