import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from potec.store.database.file_mutex import FileMutex

HOLDER = """
import pathlib, sys
from potec.store.database.file_mutex import FileMutex
mutex = FileMutex(pathlib.Path(sys.argv[1]))
mutex.acquire(60, poll_interval=0.01)
print(flush=True)
input()
"""


def test_it_excludes_other_threads_and_other_handles(tmp_path):
    mutex, other = FileMutex(tmp_path / "locks" / "one"), FileMutex(tmp_path / "locks" / "one")
    mutex.acquire(1, poll_interval=0.01)
    with ThreadPoolExecutor(1) as pool:
        for waiter in (mutex, other):
            with pytest.raises(TimeoutError):
                pool.submit(waiter.acquire, 0.02, poll_interval=0.01).result()
    mutex.release()
    other.acquire(0, poll_interval=0.01)


def test_it_is_freed_when_its_holder_is_killed(tmp_path):
    mutex, pipe = FileMutex(tmp_path / "lock"), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path / "lock"], stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()
        with pytest.raises(TimeoutError):
            mutex.acquire(0.02, poll_interval=0.01)
        holder.kill()
    mutex.acquire(60, poll_interval=0.01)
