import random

import numpy as np
import pytest

from potec.checking import FieldError, check_filter
from potec.filters import columns as columns_module
from potec.filters.columns import Columns
from potec.filters.language import MAX_CONDITIONS, MAX_FIELDS, MAX_NESTING, FilterError, parse, with_filter
from potec.filters.matching import matches
from potec.filters.mistakes import mistakes
from tests.support.filters import COMPARISONS, having, passes

ORDERED = [0, 1, 2, 3, 4, 5, 6, 7, 8, -3, 9.5, "9.5", "10", "acme", "Acme", "b", "", "é", *"cdefghij"]
ORDERED += ["2026-01-31", "2026-01-31T01:00:00+02:00", "2026-01-30T23:00:00Z", "2026-02-01 08:00"]
PLAIN = [*ORDERED, True, False, "true", "FALSE", None]
PATHS = ["a", "b", "c", "a.b", "a.b.c", "b.a", "nowhere"]


def random_value(rng, depth):
    shape = rng.random()
    if depth and shape < 0.2:
        return [random_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    return random_features(rng, depth - 1) if depth and shape < 0.4 else rng.choice(PLAIN)


def random_features(rng, depth=3):
    return {key: random_value(rng, depth) for key in "abc" if rng.random() < 0.7}


def random_operators(rng):
    def operand(name):
        if name in ("$in", "$nin"):
            return rng.sample(PLAIN, rng.choice([0, 1, 3, 30]))
        if name == "$not":
            return random_operators(rng)
        return rng.choice([True, False] if name == "$exists" else ORDERED if name in COMPARISONS else PLAIN)

    names = rng.sample(["$eq", "$ne", "$in", "$nin", "$exists", "$not", *COMPARISONS], rng.choice([1, 1, 2]))
    return {name: operand(name) for name in names}


def random_filter(rng, depth=2):
    def value(key):
        if key in ("$and", "$or"):
            return [random_filter(rng, depth - 1) for _ in range(rng.randint(1, 3))]
        if key == "$not":
            return random_filter(rng, depth - 1)
        return rng.choice(PLAIN) if rng.random() < 0.3 else random_operators(rng)

    keys = PATHS + ["$and", "$or", "$or", "$not"] * bool(depth)
    return {key: value(key) for key in rng.sample(keys, rng.choice([1, 1, 2]))}


@pytest.mark.parametrize("seed", range(3))
def test_columns_let_through_what_a_plain_reference_does(seed):
    rng = random.Random(seed)
    records = [random_features(rng) for _ in range(80)] + [{"c": n / 2} for n in range(10)]
    columns = Columns(max_others=100).extended(records[:1]).extended(records[1:80]).extended(records[80:])
    chosen = np.array(rng.choices(range(len(records)), k=30))
    compacted = columns.take(chosen)
    mixed = 0
    for _ in range(250):
        record = random_filter(rng)
        text, expected = check_filter(record), np.array([passes(record, features) for features in records])
        assert matches(text, columns).tolist() == expected.tolist(), record
        assert matches(text, columns, chosen).tolist() == matches(text, compacted).tolist() == expected[chosen].tolist()
        mixed += 0 < expected.sum() < len(records)
    assert mixed > 80


@pytest.mark.parametrize(
    ("record", "features", "expected"),
    [
        ({"a": None}, {}, True),
        ({"a": None}, {"a": []}, False),
        ({"a": {"$exists": True}}, {"a": None}, True),
        ({"a": {"$ne": 1}}, {}, True),
        ({"a": {"$ne": 1}}, {"a": [1, 2]}, False),
        ({"a": {"$lt": 1}}, {}, False),
        ({"a": {"$not": {"$gt": 1}}}, {}, True),
        ({"a": {"$gt": 5, "$lt": 3}}, {"a": [1, 9]}, True),
        ({"a": {"$gt": 5}}, {"a": "n/a"}, False),
        ({"a": True}, {"a": 1}, False),
        ({"a": True}, {"a": "TRUE"}, True),
        ({"a": {"$lt": 10}}, {"a": "9.5"}, True),
        ({"a": 7}, {"a": "007"}, False),
        ({"a": 2**60}, {"a": 2**60 + 1}, False),
        ({"a": str(2**60)}, {"a": 2**60}, True),
        ({"a": {"$gt": 5}}, {"a": 2**60}, True),
        ({"a": {"$lt": "2026-01-31T00:00:00Z"}}, {"a": "2026-01-31T01:00:00+02:00"}, True),
        ({"a.b": 1}, {"a.b": 1}, True),
        ({"a.b": 1}, {"a": [{"b": 2}, {"b": 1}]}, True),
        ({"a'; DROP TABLE actions; --": "%"}, {"a": "x"}, False),
    ],
)
def test_corner_cases(record, features, expected):
    text = check_filter(record)
    assert matches(text, Columns.of([features], parse(text).paths)).tolist() == [expected]


def nested(depth):
    return {"$not": nested(depth - 1)} if depth else {"a": 1}


@pytest.mark.parametrize(
    ("record", "said"),
    [
        ("in_stock", "a JSON object"),
        ({"a": {"$regex": "x"}}, "'$regex' is not an operator"),
        ({"$where": "1"}, "'$where' is not an operator"),
        ({"a": {"lte": 5}}, "begins with $"),
        ({"a": ["x", "y"]}, "Use $in"),
        ({"a": {"$in": "x"}}, "takes a list"),
        ({"a": {"$lt": None}}, "a number, a time or a text"),
        ({"a": {"$lt": float("nan")}}, "finite"),
        ({"a": {"$exists": "no"}}, "true or false"),
        ({"$or": []}, "one or more filters"),
        (nested(MAX_NESTING + 1), "deep"),
        ({"$or": [{"a": n} for n in range(MAX_CONDITIONS + 1)]}, "101 conditions"),
        ({f"f{n}": 1 for n in range(MAX_FIELDS + 1)}, "33 fields"),
        ({"a": {"$in": list(range(20_000))}}, "64 KiB"),
    ],
)
def test_a_bad_filter_is_refused_with_its_cause(record, said):
    with pytest.raises(FieldError, match=r"^filter") as refusal:
        check_filter(record)
    assert said in str(refusal.value)


def test_a_standing_filter_is_anded_within_the_limits():
    standing = check_filter({"a": {"$gt": 1}})
    assert with_filter(None, standing) == having({"a": {"$gt": 1}})
    assert with_filter(having({"b": 1}, exclude=("x",)), standing) == having({"b": 1, "a": {"$gt": 1}}, exclude=("x",))
    both = with_filter(having({"a": {"$lt": 3}}), standing).filter
    assert matches(both, Columns.of([{"a": n} for n in range(4)], ["a"])).tolist() == [False, False, True, False]
    with pytest.raises(FilterError, match="standing filter"):
        with_filter(having({"$or": [{"a": n} for n in range(MAX_CONDITIONS)]}), standing)


def test_an_unknown_field_and_a_comparison_that_cannot_hold_are_named():
    columns = Columns(max_others=9).extended([{"in_stock": 1, "brand": "acme"}])
    assert mistakes(check_filter({"in_stock": 1, "brand": {"$in": [4711]}}), [columns]) == []
    unknown, mismatch = mistakes(check_filter({"Brnad": "x", "in_stock": {"$ne": False}}), [columns])
    assert "'Brnad', which no action has. Did you mean 'brand'?" in unknown
    assert "'in_stock' with true or false, but it holds numbers" in mismatch


def test_a_bulky_field_is_held_only_if_it_is_wanted(monkeypatch):
    monkeypatch.setattr(columns_module, "MAX_TEXTS", 5)
    records = [{"title": f"t{n}", "price": n} for n in range(10)]
    columns = Columns(max_others=9).extended(records)
    assert (columns.holds(["price", "nowhere"]), columns.holds(["title"])) == (True, False)
    assert Columns.of(records, ["title"]).holds(["title"])
