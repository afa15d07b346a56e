from hypothesis import given, settings
from hypothesis import strategies as st

from potec_trainer.ingest import fingerprint

FATES = st.lists(st.sampled_from(["stored", "stored", "mended", "deleted", "still bad"]), min_size=1, max_size=12)


def hashes_of(rows):
    return bytearray(b"".join(row.to_bytes(fingerprint.HASH_BYTES) for row in rows))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(FATES, st.integers(0, 3))
def test_the_stored_rows_are_found_whatever_became_of_the_bad_ones(fates, grown):
    taken = fingerprint.compute(hashes_of(range(len(fates))), bytearray(fate == "stored" for fate in fates))
    later = [(n + 100 * (fate == "mended"), fate) for n, fate in enumerate(fates) if fate != "deleted"]
    later += [(200 + n, "new") for n in range(grown)]
    found = fingerprint.stored_before(hashes_of(row for row, _ in later), [taken])
    assert list(found) == [fate == "stored" for _, fate in later]


def test_a_file_with_a_changed_or_missing_good_row_is_another_file():
    taken = fingerprint.compute(hashes_of([1, 2, 3]), bytearray([1, 1, 1]))
    for other in ([1, 9, 3], [1, 2], [0, 1, 2, 3]):
        assert not any(fingerprint.stored_before(hashes_of(other), [taken]))
