import io
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from potec.errors import CannotTrainError, InvalidInputError
from potec.model import Model
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, CatalogueChanges, Eligibility, Event, Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.checks.events import event_warnings
from potec_trainer.methods.fitting import fit_model, with_events
from potec_trainer.methods.options import Options
from tests.support.sequels import ACTIONS, CATALOGUE, DAY, events, sequel


def fitted(logs=(), given=None, catalogue=CATALOGUE):
    data = with_events(from_records(logs, catalogue, events=events() if given is None else given), Options())
    return data, fit_model(data, np.arange(len(data)), Options())[0]


@cache
def from_events_alone():
    return fitted()


def share_following(model, rule):
    policy = ModelPolicy(Runtime(model), 0.05)
    histories = [[f"sku-{(n + 31) % ACTIONS}", f"sku-{n}"] for n in range(ACTIONS)]
    chosen = [policy.consider({"history": history}).greedy().action for history in histories]
    return np.mean([action == f"sku-{rule(n)}" for n, action in enumerate(chosen)])


def test_it_recommends_what_follows_the_newest_action_and_says_how_often_that_hits():
    data, model = from_events_alone()
    assert share_following(model, sequel) > 0.9
    hits = data.next_action.summary.hit_rates
    assert (hits.top, hits.subjects) == (10, 60) and hits.model > 0.6 and hits.best_sellers < 0.45
    assert not list(event_warnings(data, model))


@pytest.mark.parametrize("context", [{}, {"history": []}, {"history": ["unknown"]}, {"country": "fi"}])
def test_a_newcomer_gets_a_best_seller(context):
    policy = ModelPolicy(Runtime(from_events_alone()[1]), 0.05)
    assert policy.consider(context).greedy().action in ("sku-0", "sku-7", "sku-14")


def test_the_propensities_are_exact_also_once_stored_and_beside_a_new_action():
    from_events_alone()[1].write_archive(archive := io.BytesIO())
    changes = CatalogueChanges(put=(Action("new"), Action("sku-10", {"price": 2})), removed=("sku-17",))
    request = {"history": ["sku-3"]}, Eligibility(exclude=("sku-3",))
    choice = ModelPolicy(Runtime(Model.read_archive(archive)), 0.3, changes).consider(*request)
    actions, probabilities = choice.distribution()
    original = ModelPolicy(Runtime(from_events_alone()[1]), 0.3, changes).consider(*request)
    assert probabilities.tolist() == original.distribution().probabilities.tolist()
    assert "new" in actions and probabilities.min() > 0 and choice.greedy().action == "sku-10"
    rng = np.random.default_rng(0)
    drawn = Counter(choice.draw(rng).action for _ in range(4000))
    assert [drawn[action] / 4000 for action in actions] == pytest.approx(probabilities, abs=0.025)


def test_a_crawler_does_not_decide_what_goes_together():
    crawl = [Event("crawler", f"sku-{n % ACTIONS}", time=10.0 * n) for n in range(100_000)]
    assert share_following(fitted(given=[*events(), *crawl])[1], sequel) > 0.9


def rewarded(rows, rule):
    """A third of the decisions take the sequel, and a third the action that the rule likes."""
    rng = np.random.default_rng(0)
    for last in rng.integers(ACTIONS, size=rows).tolist():
        options = [sequel(last), rule(last), int(rng.integers(ACTIONS))]
        shown = options[rng.integers(3)]
        reward = float(rng.random() < (0.5 if shown == rule(last) else 0.05))
        yield Log({"history": [f"sku-{last}"]}, f"sku-{shown}", reward, (options[:2].count(shown) + 1 / ACTIONS) / 3)


def test_a_few_rewards_leave_the_events_in_charge_and_many_overrule_them():
    rng = np.random.default_rng(0)
    uniform = rng.integers(ACTIONS, size=(120, 2)).tolist()
    noise = [Log({"history": [f"sku-{a}"]}, f"sku-{b}", float(rng.random() < 0.05), 1 / ACTIONS) for a, b in uniform]
    assert share_following(fitted(noise)[1], sequel) > 0.8
    assert share_following(fitted(rewarded(2000, lambda _: 33))[1], lambda _: 33) > 0.9


def test_its_own_first_rewards_do_not_make_a_good_policy_explore_much_more():
    served = [replace(log, propensity_source="served") for log in rewarded(300, sequel)]
    policy = ModelPolicy(Runtime(fitted(served)[1]), 0.05)
    choices = [policy.consider({"history": [f"sku-{n}"]}) for n in range(ACTIONS)]
    assert np.mean([choice.decision_for(f"sku-{sequel(n)}").propensity for n, choice in enumerate(choices)]) > 0.85


def test_people_with_one_event_each_give_best_sellers_and_a_warning():
    data, model = fitted(given=events(each=1))
    assert ModelPolicy(Runtime(model), 0.05).consider({}).greedy().action == "sku-0"
    assert "Too few subjects have more than one event" in " ".join(event_warnings(data, model))


def test_events_of_other_ids_than_the_catalogue_has_are_pointed_out():
    data, model = fitted(given=events(people=12), catalogue=[Action("SKU 1"), Action("SKU 2")])
    assert "Only 0.0% of the events are of actions in the catalogue" in " ".join(event_warnings(data, model))


def test_what_cannot_be_learned_from_is_refused_with_its_cause():
    low_ratings = [Event(f"u-{n}", "sku-1", "rating", 2.0, DAY) for n in range(50)]
    with pytest.raises(CannotTrainError, match=r"there are 0\. Another 50 are dislikes or low ratings"):
        fitted(given=low_ratings)
    with pytest.raises(InvalidInputError, match="needs logs with rewards"):
        fit_model(from_events_alone()[0], np.arange(0), Options(method="dr-pg"))
