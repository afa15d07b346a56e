"""What the machine itself adds to the latency of any durable service. No potec runs here.

python -m benchmarks.machine
"""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

SECONDS = 3
SYNCING_SECONDS = 30


def pauses() -> list[float]:
    """The milliseconds of each pause in a process that works for 0.2 ms between short sleeps, as a server does."""
    latencies = []
    end = time.monotonic() + SECONDS
    while (started := time.monotonic()) < end:
        while time.monotonic() < started + 0.0002:
            pass
        time.sleep(0.00005)
        latencies.append(1000 * (time.monotonic() - started))
    return [each for each in latencies if each > 2]


def syncs(seconds: int) -> list[float]:
    """The milliseconds of each write and fsync under TMPDIR, with a short rest after each."""
    latencies = []
    end = time.monotonic() + seconds
    with tempfile.TemporaryFile(buffering=0) as file:
        while (started := time.monotonic()) < end:
            os.pwrite(file.fileno(), os.urandom(16384), 0)
            os.fsync(file.fileno())
            latencies.append(1000 * (time.monotonic() - started))
            time.sleep(0.0005)
    return latencies


def main() -> None:
    cores = len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(cores) as pool:
        for syncing in (False, True):
            running = [pool.submit(pauses) for _ in range(cores)]
            disk = f"a sync takes {np.median(syncs(SECONDS)):.2f} ms" if syncing else "the disk rests"
            found = [pause for each in running for pause in each.result()]
            length = f", of {np.median(found):.1f} ms" if found else ""
            print(f"Every core busy, {disk}: {len(found) / cores / SECONDS:.1f} pauses a second{length}")
    latencies = syncs(SYNCING_SECONDS)
    stalls = f"{sum(each > 5 for each in latencies)} take over 5 ms, and the longest {max(latencies):.0f} ms"
    print(f"Syncing alone for {SYNCING_SECONDS} s: a sync takes {np.median(latencies):.2f} ms; {stalls}")


if __name__ == "__main__":
    main()
