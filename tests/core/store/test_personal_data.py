import json

from potec.records import Eligibility, Event
from potec.store import events, personal_data
from potec.store.database import open_database
from potec.store.personal_data import Erased, erase, read_out
from potec.store.tables.logs import eligibilities, rewards
from tests.support.event_rows import add_events
from tests.support.storing import NOW, RULES, add_decision, add_reward, rows_in, stored

SHARED = Eligibility(exclude=("shared",))


def fill(db):
    add_events(db, [Event("Maija", f"private-{n}", time=9 - n) for n in range(3)] + [Event("other", "b", time=1)])
    add_decision(db, "d1", subject="Maija", eligibility=SHARED, context='{"history":["private-0"]}')
    add_decision(db, "d2", subject="other", eligibility=SHARED)
    add_decision(db, "d3", subject="Maija", eligibility=Eligibility(exclude=("private-1",)))
    add_reward(db, "d1", 1)
    add_reward(db, "d2", 2)


def test_a_subject_is_read_out_and_erased_whole_and_alone(db, monkeypatch):
    monkeypatch.setattr(personal_data, "_CHUNK_ROWS", 2)
    monkeypatch.setattr(personal_data, "_PART_BYTES", 100)
    fill(db)
    parts = list(read_out(db, "Maija", lambda _: RULES, NOW))
    found = json.loads(b"".join(parts))
    assert len(parts) > 2 and found["subject"] == "Maija"
    assert [event["action"] for event in found["events"]] == ["private-2", "private-1", "private-0"]
    assert [(log["decision_id"], log["reward"]) for log in found["decisions"]] == [("d1", 1), ("d3", 0)]

    assert erase(db, "Maija", dry_run=True) == erase(db, "Maija") == Erased(events=3, decisions=2, rewards=1)

    assert erase(db, "Maija") == Erased()
    assert [event.subject for event in events.read(db)] == ["other"]
    assert [(log.decision_id, log.reward, log.eligibility) for log in stored(db)] == [("d2", 2, SHARED)]
    assert rows_in(db, rewards) == rows_in(db, eligibilities) == 1


def test_the_commands_erase_from_sqlites_files_and_prune_events(potec, sqlite_url, tmp_path):
    def files():
        return b"".join(path.read_bytes() for path in tmp_path.glob("potec.db*") if path.is_file())

    with open_database(sqlite_url) as db:
        fill(db)
        add_events(db, [Event("Maija", "private", time=1)] * 2000)
        assert json.loads(potec("erase", "Maija", "--json").stdout) == {"events": 2003, "decisions": 2, "rewards": 1}
        assert b"other" in files() and b"Maija" not in files() and b"private" not in files()

    assert "Every event is kept" in potec("prune", "--older-than", "90d").stdout
    assert json.loads(potec("prune", "--events-older-than", "90d", "--json").stdout)["events"] == 1
    refused = potec("prune", "--older-than", "1h", env={"POTEC_EVENT_REWARDS": '{"click": 1}'}, check=False)
    assert "attribution window" in refused.stderr
