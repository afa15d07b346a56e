"""Recognises a file that was imported before, whatever its name: unchanged, grown, or with bad rows mended.

A fingerprint lists the runs of rows that were stored. Between them lie the gaps where rows were rejected,
and which a later version of the file may have mended or deleted.
"""

import hashlib
import re
from collections.abc import Iterable

HASH_BYTES = 8
_MAX_HEAD_ROWS = 1000  # An earlier import's first stored row is looked for among this many, and at the first good row.

# A run: the length of the gap before it, its own length, its first row's hash, and a digest of all its rows' hashes.
Run = tuple[int, int, str, str]


def digest(hashes: bytes | bytearray | memoryview) -> str:
    return hashlib.sha256(hashes).hexdigest()[:16]


def compute(hashes: bytearray, stored: bytearray) -> list[Run]:
    """`hashes` has `HASH_BYTES` for each row of the file, and `stored` a byte that is 1 if the row is stored."""
    runs = []
    end = 0
    for found in re.finditer(b"\x01+", stored):
        start = found.start()
        rows = len(found[0])
        runs.append((start - end, rows, hash_at(hashes, start), _digest_at(hashes, start, rows)))
        end = found.end()
    return runs


def head(fingerprint: list[Run]) -> str:
    """The hash of the first stored row."""
    return fingerprint[0][2]


def identity(kind: str, first_hash: str) -> str:
    """What a fingerprint is filed under: the kind of its records, and the hash of its first stored row."""
    return f"{kind} file {first_hash}"


def possible_heads(hashes: bytearray, good: bytearray) -> set[str]:
    """The hashes that the fingerprint of an earlier version of this file could begin with."""
    return {hash_at(hashes, row) for row in (*range(min(len(good), _MAX_HEAD_ROWS)), max(0, good.find(1)))}


def stored_before(hashes: bytearray, earlier: Iterable[list[Run]]) -> bytearray:
    """A byte for each row: 1 if it belongs to the largest of the earlier files that this one continues."""
    for fingerprint in sorted(earlier, key=lambda runs: -sum(run[1] for run in runs)):
        if (stored := _align(hashes, fingerprint)) is not None:
            return stored
    return bytearray(len(hashes) // HASH_BYTES)


def _align(hashes: bytearray, fingerprint: list[Run]) -> bytearray | None:
    """Marks the rows of each run, or gives None if the file lacks one of the runs."""
    stored = bytearray(len(hashes) // HASH_BYTES)
    end = 0
    for gap, rows, first, expected in fingerprint:
        # A gap is as long as it was, or shorter by the rows that were deleted.
        for start in range(min(end + gap, len(stored) - rows), end - 1, -1):
            if hash_at(hashes, start) == first and _digest_at(hashes, start, rows) == expected:
                break
        else:
            return None
        end = start + rows
        stored[start:end] = b"\x01" * rows
    return stored


def hash_at(hashes: bytearray, row: int) -> str:
    return hashes[row * HASH_BYTES : (row + 1) * HASH_BYTES].hex()


def hashes_at(hashes: bytearray, rows: list[int]) -> list[str]:
    """As `hash_at`, but quicker for many rows that lie close together in rising order."""
    first = rows[0]
    spanned = hashes[first * HASH_BYTES : (rows[-1] + 1) * HASH_BYTES].hex(" ", HASH_BYTES).split()
    return [spanned[row - first] for row in rows]


def _digest_at(hashes: bytearray, start: int, rows: int) -> str:
    return digest(memoryview(hashes)[start * HASH_BYTES : (start + rows) * HASH_BYTES])
