"""What each scenario has to itself in the store, and what all share."""

import json
from contextlib import closing

import pytest

from potec.errors import ConflictError, InvalidInputError, NotFoundError
from potec.findings import TrainingSummary
from potec.promotion.manual import promote_manually
from potec.scenarios import MAX_SCENARIOS
from potec.settings import Settings
from potec.store import logs, models, personal_data, pruning, registry, runs, scenarios, serving, serving_state, traffic
from potec.store.attribution import Attribution
from potec.store.driver_connection import DriverConnection
from potec.store.recent_contexts import recent_contexts
from potec.store.serving_events import Events
from tests.support.decision_rows import add_served
from tests.support.models import small_model
from tests.support.storing import NOW, RULES, add_decision, import_records, log, stored

ENVIRONMENT = Settings(_env_file=None)


@pytest.fixture
def email(db):
    scenarios.add(db, "email", {"default_reward": -1})
    return db.for_scenario("email")


def save(db, *statuses):
    model = small_model()
    return [models.save(db, model, TrainingSummary(), status, now=1) for status in statuses]


def test_scenarios_are_added_and_changed_up_to_a_limit(db, email):
    scenarios.change(db, "default", {"exploration": 0.5})
    scenarios.change(db, "email", {"control_share": 0.1}, unset=["default_reward"])
    found = {each.name: each.own for each in scenarios.listing(db, ENVIRONMENT)}
    assert found == {"default": {"exploration": 0.5}, "email": {"control_share": 0.1}}
    assert {name: json.loads(state.settings) for name, state in serving_state.read(db).items()} == found

    with pytest.raises(InvalidInputError, match="Did you mean 'email'"):
        scenarios.change(db, "E-mail", {})
    with pytest.raises(ConflictError, match="exists already"):
        scenarios.add(db, "default", {})
    for number in range(MAX_SCENARIOS - 2):
        scenarios.add(db, f"s{number}", {})
    with pytest.raises(ConflictError, match=f"can have {MAX_SCENARIOS}"):
        scenarios.add(db, "one-more", {})
    with runs.all_training_locks(db), pytest.raises(ConflictError), runs.training_lock(email, wait=False):
        pass


def test_each_has_its_own_models_trials_rollbacks_and_runs(db, email):
    (first,) = save(email, "live")
    own, tried = save(db, "live", "trial")
    second, challenger = save(email, "live", "trial")
    assert registry.routing(email).trial.baseline == second
    assert {name: state.routing.trial.model for name, state in serving_state.read(db).items()} == {
        "default": tried,
        "email": challenger,
    }

    assert registry.rollback(email, "Why not.").model == first
    assert (registry.routing(db).live, registry.routing(db).trial.model) == (own, tried)
    assert models.resolve(db, "latest") == tried
    with pytest.raises(ConflictError, match="nothing to roll back to"):
        registry.rollback(db, "Why not.")
    with pytest.raises(NotFoundError, match="give --scenario email"):
        promote_manually(db, second, None)
    with pytest.raises(NotFoundError):
        registry.promote(db, second, "By mistake.")

    with runs.training_lock(db, wait=False), runs.recorded(db):
        with pytest.raises(MemoryError), runs.training_lock(email, wait=False), runs.recorded(email):
            raise MemoryError
        assert [run.outcome for each in (db, email) for run in runs.listing(each)] == ["running", "failed"]
    assert [serving_state.read(db)[name].training.failed for name in ("default", "email")] == [False, True]


def test_each_reads_and_prunes_its_own_logs_and_an_erasure_reaches_all(db, email):
    old = {"time": NOW - 1000, "subject": "u", "baseline": None, "scenario": None}
    add_served(db, [old] * 30 + [old | {"scenario": "email", "baseline": "a", "context": '{"n":1}'}] * 3)

    assert [len(stored(each)) for each in (db, email)] == [30, 3]
    assert [runs.new_rows(each, RULES, NOW, 100) for each in (db, email)] == [30, 3]
    assert [traffic.callers_send_baselines(each) for each in (db, email)] == [False, True]
    assert recent_contexts(email, 10, 0) == [{"n": 1}] * 3
    counted = traffic.over_time(email, RULES, 0, NOW, max_rows=2)
    assert not counted.sampled and sum(each.decisions for each in counted.tallies[traffic.BASELINE].values()) == 3
    everything = logs.read_all(db, scenarios.reward_rules(db, ENVIRONMENT), NOW)
    assert {(each.scenario, each.reward) for each in everything} == {("default", 0), ("email", -1)}

    assert personal_data.erase(db, "u", dry_run=True).decisions == 33
    kept, unneeded = save(db, "retired", "live"), save(email, "retired", "live")[0]
    assert pruning.prune(db, NOW, scenarios=["email"]) == pruning.Pruned(3, 0, [unneeded])
    assert (len(stored(db)), len(models.listing(db))) == (30, len(kept))


def test_an_event_credits_the_latest_decision_of_a_scenario_that_rewards_it(db, email):
    scenarios.change(db, "default", {"event_rewards": {"click": 1, "purchase": "value"}})
    scenarios.change(db, "email", {"event_rewards": {"purchase": 5}, "attribution_seconds": 10})
    scenarios.add(db, "search", {})
    for name, scenario, time in [("on the site", None, 100), ("in a mail", "email", 101), ("found", "search", 102)]:
        add_decision(db, name, subject="u", scenario=scenario, time=time)

    sent = [("click", None, 105), ("purchase", 20.0, 105), ("purchase", 30.0, 112)]
    write = Events([(None, "u", "a", *each) for each in sent], Attribution.of(scenarios.listing(db, ENVIRONMENT)))
    with closing(DriverConnection(db)) as connection:
        serving.commit(connection, [write], lambda: True)

    found = logs.read_all(db, lambda _: logs.RewardRules(aggregation="sum"), NOW)
    assert {each.decision_id: each.reward for each in found} == {"on the site": 31, "in a mail": 5, "found": 0}


def test_an_import_sends_each_row_to_its_scenario_and_knows_it_again(db, email, tmp_path):
    named = [log(0, scenario="email"), log(1, scenario="default")]
    assert import_records(db, tmp_path, named) == (2, 0, 0)
    assert import_records(email, tmp_path, named) == (0, 2, 0)

    plain = [log(2), log(3)]
    assert [import_records(each, tmp_path, plain) for each in (db, email, email)] == [(2, 0, 0), (2, 0, 0), (0, 2, 0)]
    assert [[row.context["n"] for row in stored(each)] for each in (db, email)] == [[1, 2, 3], [0, 2, 3]]
    with pytest.raises(InvalidInputError, match="Did you mean 'email'"):
        import_records(db, tmp_path, [log(4, scenario="emial")])
