import sys

import pytest
from sqlalchemy import select

from potec.errors import NotFoundError
from potec.records import Action, Eligibility, Log
from potec.store import eligibility, imports, logs
from potec.store.logs import RewardRules
from potec.store.tables.logs import decisions, rewards
from tests.support.storing import NOW, RULES, add_decision, add_reward, import_records, log, stored


def ids(db, **filters):
    return [row.decision_id for row in logs.read(db, RULES, NOW, **filters)]


def test_every_column_comes_back_in_its_own_field(db):
    fields = {"action": "b", "propensity": 0.125, "time": 5.0, "weight": 2.0, "cluster": "c", "cluster_map": "map"}
    fields |= {"cluster_propensity": 0.25, "slate_id": "s", "position": 2, "model": "m", "model_probability": 0.2}
    fields |= {"trial": 3, "catalogue_version": 4, "exploration": 0.05}
    eligible = Eligibility(("a", Action("b", {"x": 1}, "c")), ("z",))
    add_decision(db, "d", context='{"k":[1]}', eligibility=eligible, earlier='["a"]', **fields)
    assert logs.get(db, "d", lambda _: RewardRules(default=-1), NOW) == Log(
        {"k": [1]},
        reward=-1,
        decision_id="d",
        eligibility=Eligibility(eligible.candidates, ("z", "a")),
        propensity_source="served",
        reward_source="default",
        key=1,
        **fields,
    )
    with pytest.raises(NotFoundError):
        logs.get(db, "other", lambda _: RULES, NOW)


def test_rewards_are_aggregated_in_the_order_of_their_times_alike_in_python_and_sql(db):
    add_decision(db, "served")
    add_decision(db, "imported", reward=4)
    add_decision(db, "alone", reward=6)
    add_decision(db, "none")
    for decision in ("served", "imported"):
        for reward, time in ((3, NOW + 1), (2, NOW + 1), (-1, NOW)):
            add_reward(db, decision, reward, time)
    for aggregation, expected in {"first": [-1, 4], "last": [2, 2], "sum": [4, 8], "max": [3, 4]}.items():
        rules = RewardRules(default=-9, aggregation=aggregation)
        assert [row.reward for row in stored(db, rules)] == [*expected, 6, -9]
        with db.read() as connection:
            in_sql = connection.scalars(select(logs.reward_of(rules)).select_from(decisions).order_by(decisions.c.key))
            assert in_sql.all() == [*expected, 6, -9]
    assert [row.reward_source for row in stored(db)] == ["sent", "sent", "sent", "default"]


def test_a_sum_of_rewards_stays_finite(db):
    add_decision(db, "d", reward=1e308)
    add_reward(db, "d", 1e308)
    assert stored(db, RewardRules(aggregation="sum"))[0].reward == sys.float_info.max


def test_a_decision_is_trainable_once_its_window_has_closed_and_it_is_active(db, tmp_path):
    add_decision(db, "closed", time=NOW - 600)
    add_decision(db, "open", time=NOW - 599)
    add_reward(db, "open", 1)
    add_decision(db, "deferred", deferred=True)
    import_records(db, tmp_path, [log(decision_id="imported", time=NOW)])
    assert ids(db) == ["closed", "imported"]
    assert [row.unfit for row in stored(db)] == [None, "window_open", "deferred", None]


def test_filters_choose_rows_by_their_times(db):
    for name, time in zip("abcde", (50, 10, 30, 30, 20), strict=True):
        add_decision(db, name, time=time)
    assert ids(db, since=30) == ["a", "c", "d"]
    assert ids(db, newest=2) == ["a", "d"]
    assert ids(db, newest=9, since=40) == ["a"]
    assert ids(db, newest=9) == list("abcde")


def test_reading_in_chunks_misses_no_row_reward_or_eligibility(db, tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "_MAX_CHUNK_ROWS", 50)
    monkeypatch.setattr(eligibility, "_MAX_CACHE_BYTES", 1000)
    import_records(db, tmp_path, [log(n, decision_id=n, reward=0, exclude=[n % 90]) for n in range(300)])
    for n in range(0, 300, 21):
        add_reward(db, str(n), n)
    found = [
        (row.context["n"], row.reward, row.eligibility.exclude) for row in stored(db, RewardRules(aggregation="sum"))
    ]
    assert found == [(n, 0 if n % 21 else n, (str(n % 90),)) for n in range(300)]


def test_an_imports_rows_appear_together_and_a_snapshot_knows_they_came_later(db):
    constants = {"time": 0, "context": "{}", "action": "a", "propensity": 1, "propensity_source": "logged"}
    with imports.exclusive(db), imports.begin(db, decisions, NOW) as running:
        running.add(imports.Chunk({"decision_id": ["imported"]}, constants, {}))
        add_decision(db, "served")
        before = logs.snapshot(db)
        assert ids(db) == ["served"]
        with pytest.raises(NotFoundError):
            logs.get(db, "imported", lambda _: RULES, NOW)
        running.finish([], NOW)
    add_decision(db, "later")
    assert ids(db) == ["imported", "served", "later"]
    assert ids(db, at=before) == ["served"]


def test_a_reward_counts_neither_in_an_unfinished_import_nor_in_an_earlier_snapshot(db):
    add_decision(db, "d")
    with imports.exclusive(db), imports.begin(db, rewards, NOW) as running:
        running.add(imports.Chunk({"decision_id": ["d"]}, {"reward": 1, "time": 0}, {}))
        before = logs.snapshot(db)
        assert stored(db)[0].reward_source == "default"
        running.finish([], NOW)
    add_reward(db, "d", 2)
    assert stored(db)[0].reward == 1
    assert next(logs.read(db, RULES, NOW, at=before)).reward_source == "default"
