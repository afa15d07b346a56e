import json
from types import SimpleNamespace

from potec.findings import TrainingSummary
from potec.records import Eligibility
from potec.store import bulk, models, pruning, registry
from potec.store.database import open_database
from potec.store.pruning import Pruned, prune
from potec.store.tables.logs import eligibilities, rewards
from tests.support.storing import add_decision, add_reward, import_records, log, rows_in, stored


def save(db, status, time=1):
    archive = SimpleNamespace(
        text_model=None, write_archive=lambda out, **_: out.write(b"x"), manifest=SimpleNamespace(format_version=1)
    )
    return models.save(db, archive, TrainingSummary(), status, now=time)


def test_old_decisions_go_with_their_rewards_and_the_eligibilities_that_no_other_names(db, monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 2)
    for n, time in enumerate([5, 50, 6, 7, 60]):
        add_decision(db, str(n), time=time, eligibility=Eligibility(exclude=("shared" if n < 2 else str(n),)))
        add_reward(db, str(n), n)
    assert prune(db, 10, dry_run=True) == Pruned(3, 3)
    assert prune(db, 10, models_only=True) == Pruned()
    assert prune(db, 10) == Pruned(3, 3)
    assert [(row.reward, row.eligibility.exclude) for row in stored(db)] == [(1, ("shared",)), (4, ("4",))]
    assert (rows_in(db, rewards), rows_in(db, eligibilities)) == (2, 2)


def test_a_model_stays_while_replay_rollback_or_a_trial_needs_it(db):
    forgotten, replayed, restorable, rolled_back_to, bad = (save(db, "live") for _ in range(5))
    registry.rollback(db, "It was bad.")
    rejected, young, on_trial, latest = (
        save(db, "rejected"),
        save(db, "rejected", 99),
        save(db, "trial"),
        save(db, "waiting"),
    )
    add_decision(db, "old", time=5, model=forgotten)
    add_decision(db, "new", time=50, model=replayed)
    add_decision(db, "in trial", time=5, model=on_trial, trial=registry.routing(db).trial.key)
    assert prune(db, 10, models_only=True, dry_run=True) == Pruned(0, 0, [rejected])
    assert prune(db, 10, dry_run=True) == prune(db, 10) == Pruned(1, 0, [rejected, forgotten])
    kept = {replayed, restorable, rolled_back_to, bad, young, on_trial, latest}
    assert {model.model for model in models.listing(db)} == kept
    assert [row.decision_id for row in stored(db)] == ["new", "in trial"]
    assert registry.rollback(db, "Further back.").model == restorable


def test_an_eligibility_that_is_named_again_during_the_search_stays(db, monkeypatch):
    eligible, search = Eligibility(("a", "b")), pruning._orphans
    add_decision(db, "old", time=5, eligibility=eligible)

    def search_then_serve(db):
        orphans = search(db)
        add_decision(db, "new", eligibility=eligible)
        return orphans

    monkeypatch.setattr(pruning, "_orphans", search_then_serve)
    prune(db, 10)
    assert [row.eligibility for row in stored(db)] == [eligible]


def test_a_pruned_file_is_not_imported_again(db, tmp_path):
    import_records(db, tmp_path, [log(time=5)])
    prune(db, 10)
    assert import_records(db, tmp_path, [log(time=5), log(1, time=50)]) == (1, 1, 0)


def test_the_command_takes_an_age_no_shorter_than_the_reward_window(potec, sqlite_url):
    with open_database(sqlite_url) as db:
        add_decision(db, "old", time=5)
    assert "reward window" in potec("prune", "--older-than", "1m", check=False).stderr
    assert json.loads(potec("prune", "--older-than", "90d", "--json").stdout) == {
        "decisions": 1,
        "rewards": 0,
        "models": [],
    }
