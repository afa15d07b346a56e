import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from potec.action_ids import ActionIds


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text(min_size=1), unique=True), st.lists(st.text()))
@example(["plumless", "buckeroo"], ["plum", "plumlessbuckeroo", "\ud800"])  # the first two have one CRC-32
@example(["plumless"], ["buckeroo"])
def test_it_answers_as_a_list_does(names, others):
    ids = ActionIds.of(names)
    assert list(ids) == names and len(ids) == len(names)
    for name in names + others:
        assert ids.row(name) == (names.index(name) if name in names else -1)


def test_the_stored_arrays_are_those_of_format_1():
    """Stored models are looked up by this hash."""
    text, starts, buckets, rows = ActionIds.of(["a", "é", "sku-1"]).arrays
    assert text.tobytes() == "aésku-1".encode() and starts.tolist() == [0, 1, 3, 8]
    assert (buckets.tolist(), rows.tolist()) == ([0, 0, 0, 2, 3], [1, 2, 0])


@pytest.mark.parametrize("cut", range(4))
def test_arrays_that_do_not_fit_are_refused(cut):
    arrays = [np.array(each) for each in ActionIds.of(["a", "b"]).arrays]
    arrays[cut] = arrays[cut][:-1]
    with pytest.raises(ValueError, match="do not fit"):
        ActionIds(*arrays)
