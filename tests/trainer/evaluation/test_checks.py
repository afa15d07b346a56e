import json
from dataclasses import replace

import numpy as np
import pytest

from potec.records import Action, Eligibility, Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.evaluation.checks.rewards import outlying
from potec_trainer.ingest.estimation import estimate
from potec_trainer.ingest.unknown_propensities import Choice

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
    "an outlier": (lambda log: replace(log, reward=999) if log.time == 7 else log, "A reward of 999 is far", False),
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
    spoil, words, grave = FAULTS[fault]
    found = inspect(from_records(map(spoil, sound)), default_reward=0)
    assert len(found.warnings) == 1 and words in found.warnings[0]
    assert bool(found.grave_faults) == grave


@pytest.mark.parametrize("change", HARMLESS)
def test_sound_logs_raise_no_warning(sound, change):
    assert inspect(from_records(map(HARMLESS[change], sound)), default_reward=0) == ([], [])


def test_the_newest_rows_are_those_of_the_latest_time_in_whatever_order_they_were_stored(sound):
    assert inspect(from_records(sorted(sound, key=lambda log: -log.reward)), default_reward=0).warnings == []


def test_a_key_cannot_send_codes_to_the_terminal(sound):
    logs = (with_feature(log, **{"\x1b[2J": log.reward}) for log in sound)
    assert inspect(from_records(logs), default_reward=0).warnings[0].isprintable()


@pytest.mark.parametrize(("exploration", "faults"), [(0, ["the logging policy did not explore"]), (0.05, [])])
def test_a_fixed_rule_is_told_from_an_exploring_one_by_its_estimated_propensities(exploration, faults):
    rng = np.random.default_rng(0)
    ages = rng.uniform(18, 82, 1500)
    chosen = np.where(rng.random(len(ages)) < exploration, rng.integers(8, size=len(ages)), (ages - 18) // 8)
    logs = [
        Log({"age": age}, f"a{action:.0f}", n % 2, 1)
        for n, (age, action) in enumerate(zip(ages.tolist(), chosen, strict=True))
    ]
    choices = [Choice(json.dumps(log.context), log.action, Eligibility()) for log in logs]
    propensities = estimate(lambda: iter(choices), len(logs), [])
    logs = [
        replace(log, propensity=p, propensity_source="estimated") for log, p in zip(logs, propensities, strict=True)
    ]
    assert inspect(from_records(logs), default_reward=0).grave_faults == faults


def test_propensities_that_imply_unknown_actions_are_grave_unless_the_catalogue_seems_incomplete():
    actions = np.random.default_rng(0).integers(5000, size=1000).tolist()
    logs = [Log({}, f"a{action}", n % 2, 1 / 5000) for n, action in enumerate(actions)]
    found = inspect(from_records(logs), default_reward=0)
    assert "the catalogue is incomplete" in found.warnings[0] and found.grave_faults == []

    too_low = from_records([replace(log, propensity=1e-6) for log in logs], [Action(f"a{n}") for n in range(5000)])
    assert inspect(too_low, default_reward=0).grave_faults == ["the propensities are too low"]


def test_rare_time_outs_are_outliers():
    reward = np.random.default_rng(0).normal(-480, 40, 4000)
    reward[::100] -= 30_000
    [warning] = outlying(reward)
    assert warning.startswith("40 rewards, as extreme as -30,")


MONEY = {
    "prices": lambda rng, n: rng.lognormal(3.5, 1, n),
    "rare purchases": lambda rng, n: rng.lognormal(3.5, 1.2, n) * (rng.random(n) < 0.01),
    "a long tail": lambda rng, n: rng.lognormal(3, 2, n) * (rng.random(n) < 0.1),
    "refunds": lambda rng, n: rng.lognormal(3.5, 1, n) * rng.choice([0, 1, -1], n, p=[0.9, 0.09, 0.01]),
    "purchases among clicks": lambda rng, n: np.where(
        rng.random(n) < 0.005, rng.uniform(30, 200, n), rng.random(n) < 0.1
    ),
    "three plans": lambda rng, n: rng.choice([0, 9, 49, 499.0], n, p=[0.95, 0.04, 0.009, 0.001]),
    "a single click": lambda rng, n: (np.arange(n) == 7).astype(float),
}


@pytest.mark.parametrize("kind", MONEY)
def test_ordinary_money_has_no_outliers(kind):
    alarms = [seed for seed in range(200) if list(outlying(MONEY[kind](np.random.default_rng(seed), 5000)))]
    assert len(alarms) <= 2
