"""One reading of values, in training and in requests."""

import functools

import orjson
import pytest

from potec.features.encoder import Encoder, features_with_cluster
from potec.features.schema_inference import infer_encoder
from potec.records import Action
from tests.core.features.test_encoder import encoding


def imported(n):
    """A context as the importer stores it."""
    return {
        "member": n % 2 == 0,
        "day": ("2026-01-15", "2026-03-04", "2026-04-03", "2026-02-20T09:30:00")[n % 4],
        "rating": n % 9 / 2 + 0.5,
        "spend": 12.5 * n + 0.25,
        "weight": 1.001 + 7.77 * n,
        "shop": 1000 + n % 5,
        "country": ("DE", "fr", "Österreich")[n % 3],
        "grade": ("ab", "AB", "c")[n % 3],
        "answer": ("True", "False", "unsure")[n % 3],
        "tags": ["Sale", "new"][: n % 3],
        "user": {"Tier": ("gold", "basic")[n % 2]},
        "id": n % 3 + 0.5,
        "ID": n % 4 + 0.5,
    }


@functools.cache
def encoder():
    """As a service has it, after storing."""
    return Encoder.from_json(orjson.loads(orjson.dumps(infer_encoder(map(imported, range(300))).to_json())))


def trained_on(*values):
    return infer_encoder({"x": value} for value in values * 40)


@pytest.mark.parametrize(
    ("key", "stored", "spellings"),
    [
        ("member", True, ["TRUE", "True", "t", " true ", "yes", 1]),
        ("member", False, ["FALSE", "False", "f", "no", 0]),
        ("day", "2026-01-15", ["15/01/2026", "1/15/2026", "15.01.2026", "15 Jan 2026", "2026-01-15 00:00:00"]),
        ("day", "2026-04-03", ["03.04.2026"]),
        ("day", "2026-02-20T09:30:00", ["20/02/2026 09:30", "2026-02-20 09:30:00"]),
        ("rating", 2.5, ["2,5", " 2,5\xa0", "2,500", "250%"]),
        ("spend", 59.9, ["59.90 EUR", "€59.90", "59,90 €", "EUR 59.90", "$59.90"]),
        ("spend", 1234, ["1,234", "1 234", "$1,234.00", "1.234,00 €"]),
        ("shop", 1002, ["1002 ", "1002.0", "1,002"]),
        ("country", "DE", ["de", "De", " DE ", "DE\n", '="DE"']),
        ("country", "fr", ["FR"]),
        ("country", "Österreich", ["österreich", "O\u0308sterreich"]),
        ("grade", "c", ["C"]),
        ("answer", "True", [True, "TRUE"]),
        ("tags", ["Sale", "new"], [["sale", " NEW"]]),
    ],
)
def test_other_spellings_read_as_the_stored_one(key, stored, spellings):
    expected = encoding({key: stored}, encoder())
    assert any(expected)
    for spelling in spellings:
        assert encoding({key: spelling}, encoder()) == expected, spelling


@pytest.mark.parametrize(
    "context",
    [
        {"day": "03/04/2026"},
        {"weight": "1,234"},
        {"grade": "Ab"},
        {"Id": 1.5},
        {"spend": "12 PCS"},
        {"spend": "007"},
        {"member": "maybe"},
    ],
)
def test_what_has_two_readings_or_none_is_left_out(context):
    assert not any(encoding(context, encoder()))


def test_spellings_that_training_holds_apart_stay_apart():
    assert encoding({"grade": "ab"}, encoder()) != encoding({"grade": "AB"}, encoder())
    assert encoding({"id": 0.5}, encoder()) != encoding({"ID": 0.5}, encoder())


def test_a_key_in_another_case_stands_in_unless_the_known_one_is_there():
    by = encoder()
    assert encoding({"Country": "DE"}, by) == encoding({"country ": "de"}, by) == encoding({"country": "DE"}, by)
    assert encoding({"USER": {"tier": "Gold"}}, by) == encoding({"user.Tier": "gold"}, by) != encoding({}, by)
    assert encoding({"Country": "fr", "country": "DE"}, by) == encoding({"country": "DE"}, by)
    assert encoding({"Country": "fr", "COUNTRY": "DE"}, by) == encoding({"COUNTRY": "DE", "Country": "fr"}, by)


def test_a_feature_named_cluster_is_not_the_given_cluster():
    by = infer_encoder(features_with_cluster(Action(f"a{n}", {}, f"c{n % 2}")) for n in range(10))
    assert not any(encoding({"cluster": "c1"}, by))


@pytest.mark.parametrize(
    ("stored", "served", "other"),
    [
        (True, "TRUE", False),
        (True, "t", "f"),
        (2.5, "2,5", 4.25),
        (59.9, "59.90 EUR", 12.5),
        ("2026-01-15", "15/01/2026", "2026-01-16"),
        ("DE", " DE ", "FR"),
    ],
)
def test_training_on_imported_and_served_spellings_together_learns_one_value(stored, served, other):
    by = trained_on(stored, served, other)
    assert encoding({"x": stored}, by) == encoding({"x": served}, by) != encoding({"x": other}, by)
    assert by.to_json()["fields"] == trained_on(stored, stored, other).to_json()["fields"]


def test_training_on_two_cases_of_a_key_that_never_meet_learns_one_field():
    by = infer_encoder([{"country": "DE"}] * 50 + [{"Country": "FR"}] * 5)
    assert [field.path for field in by.fields] == ["country"]
    assert encoding({"Country": "FR"}, by) == encoding({"country": "FR"}, by) != encoding({}, by)


def test_text_in_training_shows_the_order_of_dates_and_the_decimal_mark():
    days = trained_on("15/01/2026", "03/04/2026", "04/03/2026")
    assert encoding({"x": "03/04/2026"}, days) == encoding({"x": "2026-04-03"}, days) != encoding({}, days)
    numbers = trained_on("2,5", "1,234", "900,75")
    assert encoding({"x": "1,234"}, numbers) == encoding({"x": 1.234}, numbers) != encoding({}, numbers)


@pytest.mark.parametrize("values", [("n", "f"), ("1,1", "1,10", "2,3"), ("5 EUR", "5 USD", "7 EUR"), ("t", "T")])
def test_categories_that_only_look_like_truths_or_numbers_are_not_merged(values):
    by = trained_on(*values)
    assert len({tuple(encoding({"x": value}, by)) for value in values}) == len(values)


@pytest.mark.parametrize("separator", ["|", ";", "; "])
def test_a_list_in_one_cell_is_a_list(separator):
    lists = [["Comedy", "War"], ["Drama"], ["War", "Drama", "Comedy"], ["Drama", "War"]]
    trained = trained_on(*map(separator.join, lists))
    stored = Encoder.from_json(orjson.loads(orjson.dumps(trained.to_json())))
    as_list = encoding({"x": ["Comedy", "Drama"]}, trained_on(*lists))
    assert encoding({"x": separator.join(["Comedy", "Drama"])}, stored) == as_list
    assert encoding({"x": ["comedy"]}, stored) == encoding({"x": "Comedy"}, stored) != encoding({}, stored)


def test_a_semicolon_between_clauses_makes_no_list():
    trained = trained_on(*(f"it is lot {n}; ask for seller {n}" for n in range(30)))
    assert trained.profiles["x"].spelling.separator is None
