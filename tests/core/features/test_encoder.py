import copy
import functools

import numpy as np
import orjson
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from potec.features.encoder import Encoder
from potec.features.fields import CLIP
from potec.features.schema_inference import infer_encoder

KEYS = ["age", "price", "country", "code", "member", "tags", "vector", "text", "user", "rare"]
leaves = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=8)
    | st.sampled_from(["42", "007", "1e999", "nan", "fi", "red shoe", " 1.5 "])
)
keys = st.sampled_from(KEYS) | st.text(".a", max_size=3)
values = st.recursive(leaves, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=3))
records = st.dictionaries(keys, values, max_size=5)
quick = settings(max_examples=80, deadline=None, derandomize=True, database=None)


def visitor(n):
    return {
        "age": 20 + n % 40,
        "price": 1.01**n + 0.5,
        "country": ("fi", "NA", "jp")[n % 3],
        "code": ("007", "7", "x")[n % 3],
        "member": n % 2 == 0,
        "tags": ["new", "sale", "gift"][: n % 4],
        "vector": [n / 100, (n % 7) / 2],
        "text": f"red shoe number{n % 50} size{n % 9}",
        "user": {"visits": n % 5 + 0.5, "seen": [{"sku": f"s{n % 4}"}, {"sku": "s9"}]},
    } | ({"rare": 2.5} if n % 100 == 0 else {})


@functools.cache
def encoder():
    return infer_encoder(map(visitor, range(400)))


def encoding(record, by=None):
    """The values, and each token's total weight."""
    by = by or encoder()
    batch = by.encode(record)
    return [*batch.values[0].tolist(), *np.bincount(batch.tokens[0], batch.weights[0], by.vocabulary).tolist()]


def check_encodes(by, sample):
    before, batch = copy.deepcopy(sample), by.encode_all(sample)
    assert batch.values.shape == (len(sample), by.width)
    assert (np.abs(batch.values) <= CLIP).all() and (np.abs(batch.weights) <= CLIP).all()
    assert ((batch.tokens > 0) & (batch.tokens < by.vocabulary)).all()
    stored = Encoder.from_json(orjson.loads(orjson.dumps(by.to_json())))
    for row, record in enumerate(sample):
        one = batch.take(np.array([row]))
        in_batch = [*one.values[0], *np.bincount(one.tokens, one.weights, by.vocabulary)]
        assert encoding(record, by) == encoding(record, stored) == pytest.approx(in_batch, abs=1e-6)
    assert sample == before


@quick
@given(st.lists(records, max_size=4))
def test_any_json_encodes_alike_alone_in_a_batch_and_after_storing(sample):
    check_encodes(encoder(), sample)


@quick
@given(st.lists(records, max_size=6), st.integers(1, 30), records)
@example([{"vector": [1e-217], "age": 1e-217}], 20, {})
@pytest.mark.filterwarnings("error")
def test_a_schema_can_be_inferred_from_any_json(sample, repeats, other):
    check_encodes(infer_encoder(sample * repeats), [*sample, other])


@pytest.mark.parametrize(
    ("key", "spellings"),
    [
        ("age", [42, 42.0, "42"]),
        ("price", [1.5, "1.5", " 1.50", "15e-1"]),
        ("member", [True, "true"]),
        ("code", [7, 7.0, "7"]),
        ("vector", [[1, 2.0], ["1", "2"]]),
        ("tags", ["sale", ["sale"], ["sale", None]]),
        ("text", ["Red, SHOE!", "red shoe"]),
    ],
)
def test_spellings_of_one_value_encode_alike(key, spellings):
    first, *others = (encoding({key: spelling}) for spelling in spellings)
    assert first != encoding({})
    assert all(other == first for other in others)


def test_a_schema_inferred_from_text_cells_serves_json():
    typed = [{"age": 20 + n % 40, "price": n / 4} for n in range(200)]
    from_text = infer_encoder({key: str(value) for key, value in record.items()} for record in typed)
    assert encoding(typed[7], from_text) == encoding(typed[7], infer_encoder(typed))


def test_codes_that_look_like_numbers_or_gaps_stay_apart():
    assert encoding({"code": "007"}) != encoding({"code": "7"})
    assert encoding({"country": "NA"}) != encoding({})


def test_what_was_never_met_is_left_out():
    assert not any(encoding({"planet": "mars", "country": "xx", "age": None, "price": "dear", "vector": "no"}))


def test_nested_objects_are_read_by_their_paths():
    assert encoding({"user": {"visits": 4.5}}) == encoding({"user.visits": 4.5}) != encoding({})
    assert encoding({"user": {"seen": [{"sku": "s1"}, {"sku": "s2"}]}}) == encoding({"user.seen.sku": ["s2", "s1"]})


def test_a_gap_differs_from_the_mean():
    by = infer_encoder([{"n": 1.5}, {"n": 2.5}, {}])
    assert encoding({"n": 2}, by) != encoding({}, by)


def test_the_order_of_keys_does_not_matter():
    assert encoding(dict(reversed(visitor(3).items()))) == encoding(visitor(3))
