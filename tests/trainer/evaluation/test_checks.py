from dataclasses import replace

import numpy as np
import pytest

from potec.records import Eligibility, Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.checks.inspection import inspect

ROWS = 3000


@pytest.fixture(scope="module")
def sound():
    rng = np.random.default_rng(0)
    logger = rng.dirichlet(np.full(20, 2))
    return [
        Log(
            {"age": age, "visitor": f"v{n}", "place": {"country": f"c{n % 7}"}, "tags": ["x"]},
            f"a{action}",
            float(rng.random() < age / 400),
            logger[action],
            time=n,
        )
        for n, (action, age) in enumerate(
            zip(rng.choice(20, ROWS, p=logger), rng.uniform(20, 70, ROWS).tolist(), strict=True)
        )
    ]


def with_feature(log, **more):
    return replace(log, context=log.context | more)


FAULTS = {
    "uniform was claimed": (lambda log: replace(log, propensity=0.05), "as often as its propensities allow", True),
    "too low": (lambda log: replace(log, propensity=log.propensity / 100), "do not fit the frequencies", True),
    "too high": (lambda log: replace(log, propensity=0.5), "about 2 actions, but 20 were chosen", False),
    "no exploration": (lambda log: replace(log, propensity=1), "never explored", True),
    "rewards stopped": (lambda log: replace(log, reward=log.reward * (log.time < 2500)), "stopped arriving", True),
    "a leaking flag": (lambda log: with_feature(log, paid=bool(log.reward)), "'paid' alone explains 100%", True),
    "a leaking number": (lambda log: with_feature(log, dwell=log.reward * (1 + log.time % 90)), "'dwell' alone", True),
    "a leaking gap": (lambda log: with_feature(log, order=f"o{log.time}" if log.reward else None), "'order'", True),
    "a new unit": (lambda log: with_feature(log, age=900) if log.time > 2500 else log, "the rest in 'age'.", False),
    "a lost key": (lambda log: with_feature(log, place={}) if log.time > 2500 else log, "in 'place.country'.", False),
    "estimated": (lambda log: replace(log, propensity_source="estimated"), "3,000 rows were estimated", False),
    "uniform": (lambda log: replace(log, propensity_source="uniform"), "declared uniform", False),
}
HARMLESS = {
    "nothing": lambda log: log,
    "one candidate": lambda log: replace(log, propensity=1, eligibility=Eligibility((log.action,))),
    "weights": lambda log: replace(log, weight=50),
    "another logger": lambda log: replace(log, reward=0, propensity_source="served") if log.time > 2700 else log,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_nothing_else_is(sound, fault):
    spoil, words, misleading = FAULTS[fault]
    found = inspect(from_records(map(spoil, sound)), default_reward=0)
    assert len(found.warnings) == 1 and words in found.warnings[0]
    assert found.misleading == misleading


@pytest.mark.parametrize("change", HARMLESS)
def test_sound_logs_raise_no_warning(sound, change):
    assert inspect(from_records(map(HARMLESS[change], sound)), default_reward=0) == ([], False)


def test_the_newest_rows_are_those_of_the_latest_time_in_whatever_order_they_were_stored(sound):
    assert inspect(from_records(sorted(sound, key=lambda log: -log.reward)), default_reward=0).warnings == []


def test_a_key_cannot_send_codes_to_the_terminal(sound):
    logs = (with_feature(log, **{"\x1b[2J": log.reward}) for log in sound)
    assert inspect(from_records(logs), default_reward=0).warnings[0].isprintable()
