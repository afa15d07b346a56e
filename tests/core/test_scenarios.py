import pytest

from potec.errors import InvalidInputError
from potec.scenarios import Scenario, check_name, parse_changes
from potec.settings import Settings


def test_a_scenario_has_its_own_values_in_place_of_the_environments():
    environment = Settings(_env_file=None, default_reward=-1, training_window_days=30, event_rewards={"click": 1})
    assignments = [
        "exploration=0.2",
        "training_window_days=null",
        'event_rewards={"Open": 2}',
        'filter={"b":1,"a":"="}',
    ]
    own, unset = parse_changes([*assignments, "min_rating="], ["promotion"])

    scenario = Scenario.of("email", own, environment)

    changed = {"exploration": 0.2, "training_window_days": None, "event_rewards": {"open": 2}}
    assert scenario.settings.model_dump() == environment.model_dump() | changed
    assert (scenario.filter, unset) == ('{"a":"=","b":1}', {"min_rating", "promotion"})


@pytest.mark.parametrize(
    ("assignments", "said"),
    [
        (["exploration=2"], "exploration: Input should be less than or equal to 1"),
        (["default_reward=nan"], "default_reward: .*finite"),
        (["exploration=null"], "exploration: "),
        (["exploration"], "is not KEY=VALUE"),
        (["POTEC_EXPLORATION=0.1"], "Did you mean exploration"),
        (["admin_key=x"], "set POTEC_ADMIN_KEY in the environment"),
        (["zzz=1"], "The keys are exploration, .* and filter"),
        (["exploration=0.1", "exploration=0.2"], "given twice"),
        (["filter={in_stock: true}"], "filter: must be a JSON object"),
        (["filter=[1]"], "filter: must be a JSON object"),
        (["filter=" + "[" * 60_000], "filter: must be a JSON object"),
        (['filter={"a": {"$where": 1}}'], "is not an operator"),
        (['event_rewards={"click": "one"}'], "event_rewards: .*a number or"),
        (["text_model=" + "x" * 70_000], "longer than 64 KiB"),
        (["text_model=\udcff"], "text_model"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_bad_setting_is_refused_with_its_cause(assignments, said):
    with pytest.raises(InvalidInputError, match=said):
        parse_changes(assignments)


@pytest.mark.parametrize("name", ["", "Home", "a b", "../a", "-a", "home\n", "a" * 65, "é"])
def test_a_name_has_a_plain_form(name):
    assert check_name("product-page_2") == "product-page_2"
    with pytest.raises(InvalidInputError, match="cannot name a scenario"):
        check_name(name)
