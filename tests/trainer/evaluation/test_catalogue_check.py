import pytest

from potec.records import Action, Eligibility, Log
from potec_trainer.data.building import build, from_records
from potec_trainer.evaluation.checks.catalogue import mismatch

NUMBERS = range(7, 57)


def catalogue(spelling="SKU-{}"):
    return [Action(spelling.format(n), {"price": n}) for n in NUMBERS]


def logs(spelling, times=4, **fields):
    return [Log({}, spelling.format(n), 0, 0.02, **fields) for n in NUMBERS] * times


@pytest.mark.parametrize(
    ("logged", "held", "difference"),
    [
        ("sku-{}", "SKU-{}", "upper and lower case"),
        ("SKU-{} ", "SKU-{}", "surrounding spaces"),
        ("cafe\u0301-{}", "caf\u00e9-{}", "Unicode form"),
        ("{}", "{:05}", "leading zeros"),
        ("SKU-{:04}", "SKU-{}", "leading zeros"),
        ("{}.0", "{}", "a decimal point"),
        ("SKU_{}", "SKU-{}", "punctuation"),
        ("{}", "SKU-{}", "a prefix"),
        ("gid://shop/Product/{}", "{}", "a prefix"),
        ("SKU-{}-XL", "SKU-{}", "a suffix"),
    ],
)
def test_another_spelling_of_the_ids_is_grave_and_is_named_with_examples(logged, held, difference):
    found = mismatch(from_records(logs(logged), catalogue(held)))
    assert found.grave
    assert f"only in {difference}: the logs have {logged.format(7)!r} for {held.format(7)!r}" in found.warning


def test_unrelated_ids_are_grave_and_both_kinds_are_shown_as_text():
    found = mismatch(from_records(logs("\x1b[2J hat {} wool"), catalogue()))
    assert found.grave and found.warning.isprintable()
    assert "hat 7 wool'" in found.warning and "the catalogue such as 'SKU-7'" in found.warning


def test_a_few_misspelt_rows_get_a_plain_warning():
    found = mismatch(from_records(logs("SKU-{}", 9) + logs("sku-{}", 1), catalogue()))
    assert not found.grave and "50 of 500 rows" in found.warning


def test_logs_of_a_larger_catalogue_are_not_grave_where_many_rows_are_left():
    assert not mismatch(from_records(logs("SKU-{}", 20) + logs("old{}x", 200), catalogue())).grave
    assert mismatch(from_records(logs("SKU-{}", 2) + logs("old{}x", 20), catalogue())).grave


def test_some_actions_that_are_gone_raise_no_warning():
    assert mismatch(from_records(logs("SKU-{}", 3) + logs("old{}x", 2), catalogue())) is None


def test_a_renewed_catalogue_raises_no_warning_where_the_old_actions_have_features():
    today = [(action, 2, None) for action in catalogue()]
    described = [(action, 1, 2) for action in catalogue("OLD-{}")]
    assert mismatch(build(logs("OLD-{}"), described + today, 2, implied=False)) is None
    # Logs that were imported first leave such a catalogue behind: their ids, with no features.
    implied = [(Action(action.action), 1, 2) for action in catalogue("sku-{}")]
    assert mismatch(build(logs("sku-{}"), implied + today, 2, implied=False)).grave


@pytest.mark.parametrize("offered", [tuple(catalogue("ad{}x")), tuple(f"ad{n}x" for n in NUMBERS)])
def test_requests_that_bring_their_own_candidates_raise_no_warning(offered):
    assert mismatch(from_records(logs("ad{}x", eligibility=Eligibility(offered)), catalogue())) is None


def test_candidates_that_misspell_the_catalogues_ids_are_grave():
    offered = Eligibility(tuple(f"sku-{n}" for n in NUMBERS))
    assert mismatch(from_records(logs("sku-{}", eligibility=offered), catalogue())).grave
