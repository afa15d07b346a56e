"""A model of format 1 reads exact spellings alone, as it did when its propensities were logged."""

import lzma
from pathlib import Path

import pytest

import potec

RELEASED = Path(__file__).parents[1] / "releases" / "eae06d3" / "policy.zip.xz"
PLAIN = {"hour": 16}
# What that release gave for its best action.
ACTION, PROPENSITY_WITH_NOTHING_READ, PROPENSITY_OF_A_MEMBER_OF_29 = (
    "sku-001308",
    0.8933408375576191,
    0.2354269140926173,
)


@pytest.fixture(scope="module", params=["as released", "saved again"])
def policy(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("released") / "policy.zip"
    path.write_bytes(lzma.decompress(RELEASED.read_bytes()))
    if request.param == "saved again":
        potec.load(path).save(path)
    return potec.load(path)


@pytest.mark.parametrize(
    "odd",
    [
        {"member": "TRUE"},
        {"member": "t"},
        {"spend": "2,5"},
        {"spend": "59.90 EUR"},
        {"country": "COUNTRY-4"},
        {"device": " phone "},
        {"Device": "phone"},
    ],
)
def test_other_spellings_are_still_left_out(policy, odd):
    probabilities = policy.probabilities(PLAIN | odd)
    assert probabilities == policy.probabilities(PLAIN)
    assert probabilities[ACTION] == pytest.approx(PROPENSITY_WITH_NOTHING_READ, rel=1e-5)


def test_what_it_did_read_is_still_read(policy):
    probabilities = policy.probabilities(PLAIN | {"age": " 29 ", "member": "true"})
    assert probabilities[ACTION] == pytest.approx(PROPENSITY_OF_A_MEMBER_OF_29, rel=1e-5)


def test_an_actions_features_are_read_as_before(policy):
    odd = {"action": "new", "features": {"price": "2,5", "Brand": "brand-102", "category": "CATEGORY-35"}}
    assert policy.expected_reward(PLAIN, odd) == policy.expected_reward(PLAIN, {"action": "new"})
