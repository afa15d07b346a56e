import pytest

from potec.errors import InvalidInputError
from potec.store.logs import RewardRules
from potec_trainer.ingest.rewards import import_rewards
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import RULES, add_decision, add_reward, import_records, log, source, stored

SUM = RewardRules(aggregation="sum")


def run(db, folder, records, **options):
    how = ImportOptions(rejected=folder / "rejected.jsonl", **options)
    counts = import_rewards(db, [source(folder, records, "rewards")], RULES, how)
    return counts.imported, counts.duplicates, counts.rejected


def test_equal_rewards_all_count_but_the_same_file_or_reward_id_counts_once(db, tmp_path):
    add_decision(db, "7")
    add_reward(db, "7", 100, reward_id="order")
    records = [{"decision_id": 7, "reward": 1}] * 2 + [{"decision_id": "7", "reward": 5, "reward_id": "order"}]
    assert run(db, tmp_path, records, dry_run=True) == run(db, tmp_path, records) == (2, 1, 0)
    assert run(db, tmp_path, records) == (0, 3, 0)
    assert run(db, tmp_path, [*records, records[0]]) == (1, 3, 0)
    assert stored(db, SUM)[0].reward == 103


def test_a_reward_for_an_unknown_decision_is_a_bad_row_until_that_arrives(db, tmp_path):
    add_decision(db, "a")
    records = ["x", {"decision_id": "b", "reward": 2}, {"decision_id": "a", "reward": 1}]
    with pytest.raises(InvalidInputError, match="line 2: decision_id 'b' names no stored decision"):
        run(db, tmp_path, records)
    assert run(db, tmp_path, records, skip_invalid=True) == (1, 0, 2)
    add_decision(db, "b")
    assert run(db, tmp_path, records, skip_invalid=True) == (1, 1, 1)
    assert [row.reward for row in stored(db, SUM)] == [1, 2]


def test_logs_may_leave_their_rewards_for_later_and_a_shadowed_reward_is_pointed_out(db, tmp_path):
    records, told = [log(decision_id="waits", reward=None), log(decision_id="has", reward=0)], []
    with pytest.raises(InvalidInputError, match="reward is missing"):
        import_records(db, tmp_path, records)
    import_records(db, tmp_path, records, rewards_later=True)
    run(db, tmp_path, [{"decision_id": name, "reward": 3} for name in ("waits", "has")], tell=told.append)
    assert [row.reward for row in stored(db)] == [3, 0]
    assert told[-1].startswith("1 of these decisions had a reward already")
