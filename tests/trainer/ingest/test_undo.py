import sqlite3
from contextlib import closing

import pytest
from alembic import command

from potec.errors import ConflictError, NotFoundError
from potec.records import Action
from potec.store import bulk, catalogue, import_history, serving
from potec.store.database import connect, schema
from potec.store.driver_connection import DriverConnection
from potec.store.import_history import listing, undo
from potec.store.logs import RewardRules
from potec.store.tables.logs import decisions, imports, rewards, sources
from potec_trainer.ingest.actions import import_actions
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.query import QuerySource
from potec_trainer.ingest.rewards import import_rewards
from potec_trainer.ingest.source import FileSource
from tests.support.storing import NOW, RULES, add_decision, import_records, log, rows_in, source, stored, write_lines

SUM = RewardRules(aggregation="sum")


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 3)


def numbers(db):
    return [entry.number for entry in listing(db)]


def send_reward(db, decision_id, reward, reward_id=None):
    with closing(DriverConnection(db)) as connection:
        assert serving.commit(connection, [serving.Reward(decision_id, reward_id, reward, NOW)], lambda: True).accepted[
            0
        ]


def put_actions(db, folder, prices, **options):
    records = [{"action": name, "features": {"price": price}} for name, price in prices.items()]
    return import_actions(db, [source(folder, records, "actions")], **options)[0].number


def prices(db):
    return {action.action: action.features.get("price") for action in catalogue.read(db)}


def test_a_file_imports_afresh_with_the_right_flags_and_all_else_stays(db, tmp_path):
    path = write_lines(tmp_path / "a.csv", ["shop,sku,click,pscore", *(f"s{n},a{n},1,0.5" for n in range(7))])
    import_records(db, tmp_path, [log(action="other")])
    wrong = import_logs(db, [FileSource(path, "logs", ReadOptions(action_column="shop"))]).number
    add_decision(db, "served")
    assert import_logs(db, [FileSource(path, "logs")]).number is None
    assert [(entry.number, entry.kind, entry.stored) for entry in listing(db)] == [(2, "logs", 7), (1, "logs", 1)]
    assert listing(db)[0].source == str(path)
    foreseen = undo(db, wrong, dry_run=True)
    assert len(stored(db)) == 9
    assert undo(db, wrong) == foreseen == [import_history.Undone(2, "logs", 7, 0)]
    assert [row.action for row in stored(db)] == ["other", "a"]
    assert sorted(catalogue.ids(db)) == ["a", "other"]
    assert import_logs(db, [FileSource(path, "logs")]).imported == 7
    with pytest.raises(NotFoundError, match="potec import list"):
        undo(db, wrong)


def test_rewards_that_the_service_acknowledged_outlast_any_undo(db, tmp_path):
    import_records(db, tmp_path, [log(decision_id="d")])
    records = [{"decision_id": "d", "reward": amount, "reward_id": f"r{amount}"} for amount in (1, 10)]
    number = import_rewards(db, [source(tmp_path, records, "rewards")], RULES).number
    send_reward(db, "d", 10, "r10")
    send_reward(db, "d", 100)
    assert undo(db, number)[0].removed == 1
    assert stored(db, SUM)[0].reward == 110
    assert undo(db, 1)[0].kept_rewards == rows_in(db, rewards) == 2
    import_records(db, tmp_path, [log(decision_id="d")])
    assert import_rewards(db, [source(tmp_path, records, "rewards")], RULES).imported == 1
    assert stored(db, SUM)[0].reward == 111


@pytest.mark.parametrize(
    ("first", "second"),
    [
        pytest.param([log(0)], [log(0), log(1)], id="grown"),
        pytest.param(["x", log(1)], [log(0), log(1)], id="mended"),
        pytest.param([log(0, decision_id="d")], [log(1), log(0, decision_id="d")], id="overlapping"),
    ],
)
def test_an_import_that_passed_over_its_rows_must_be_undone_with_it(db, tmp_path, first, second):
    import_records(db, tmp_path, first, skip=True)
    assert import_records(db, tmp_path, second) == (1, 1, 0)
    import_records(db, tmp_path, [log(9)])
    with pytest.raises(ConflictError, match=r"\(2\).*--with-later"):
        undo(db, 1)
    assert len(stored(db)) == 3
    assert [entry.number for entry in undo(db, 1, with_later=True)] == [2, 1]
    assert numbers(db) == [3]
    assert import_records(db, tmp_path, second) == (2, 0, 0)


def test_a_later_file_that_added_nothing_is_forgotten_too(db, tmp_path):
    records = [log(n, decision_id=n) for n in range(2)]
    import_records(db, tmp_path, records)
    assert import_records(db, tmp_path, records[::-1]) == (0, 2, 0)
    undo(db, 1)
    assert import_records(db, tmp_path, records[::-1]) == (2, 0, 0)


def test_a_cursor_goes_back_to_where_it_was(db, tmp_path):
    def run(*new_rows):
        with closing(sqlite3.connect(tmp_path / "shop.db")) as shop, shop:
            shop.execute("CREATE TABLE IF NOT EXISTS shown (n, sku, click, pscore)")
            shop.executemany("INSERT INTO shown VALUES (?, 'a', 1, 0.5)", [(n,) for n in new_rows])
        query = QuerySource(f"sqlite:///{tmp_path}/shop.db", "SELECT * FROM shown", "n", "logs", ReadOptions())
        counts = import_logs(db, [query])
        return counts.imported, counts.duplicates

    assert [run(1, 2), run(3, 4), run()] == [(2, 0), (2, 1), (0, 1)]
    undo(db, 2)
    assert run() == (2, 1)


def test_an_interrupted_undo_loses_nothing_that_is_imported_next_and_can_be_run_again(db, tmp_path, monkeypatch):
    records = [log(n) for n in range(7)]
    import_records(db, tmp_path, records)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bulk, "delete", interrupt)
        undo(db, 1)
    assert listing(db)[0].undoing
    assert import_records(db, tmp_path, records) == (7, 0, 0)
    undo(db, 1)
    assert (numbers(db), len(stored(db))) == ([2], 7)


def interrupt(*_):
    raise KeyboardInterrupt


def test_the_catalogue_gets_its_actions_back_but_keeps_later_changes(db, tmp_path):
    put_actions(db, tmp_path, {"kept": 1, "changed": 1, "retired": 1})
    wrong = put_actions(db, tmp_path, {"kept": 2, "changed": 2, "added": 2}, replace=True)
    add_decision(db, "served", catalogue_version=2)
    import_records(db, tmp_path, [log()])
    catalogue.put(db, [Action("changed", {"price": 3})])
    assert undo(db, wrong) == [import_history.Undone(wrong, "actions", 4, 0)]
    assert prices(db) == {"kept": 1, "changed": 3, "retired": 1}
    assert sorted(catalogue.ids(db, 2)) == ["added", "changed", "kept"]
    assert [row.catalogue_version for row in stored(db)] == [2, None]
    import_records(db, tmp_path, [log(1)])
    assert stored(db)[-1].catalogue_version == catalogue.current_version(db)


def test_without_its_imports_the_catalogue_is_implied_by_the_logs_again(db, tmp_path):
    import_records(db, tmp_path, [log(0)])
    first = put_actions(db, tmp_path, {"x": 1})
    second = put_actions(db, tmp_path, {"x": 2, "y": 1})
    import_records(db, tmp_path, [log(1)])
    with pytest.raises(ConflictError):
        undo(db, first)
    undo(db, second)
    assert prices(db) == {"x": 1}
    undo(db, first)
    assert sorted(catalogue.ids(db)) == ["a0", "a1"]
    put_actions(db, tmp_path, {"a1": 5})
    assert prices(db) == {"a1": 5}


@pytest.fixture(params=["sqlite", "postgresql"])
def db_at_first_revision(request, tmp_path):
    if request.param == "sqlite":
        url = f"sqlite:///{tmp_path}/old.db"
    else:
        url = request.getfixturevalue("postgres").new_database(migrated=False)
    with connect(url) as db:
        with db.write() as connection:
            command.upgrade(schema.alembic_config(connection), "0001")
        yield db


def test_imports_from_before_the_migration_are_listed_and_can_be_undone(db_at_first_revision):
    db = db_at_first_revision
    with db.write() as connection:
        for finished in (NOW, NOW, None):
            connection.execute(imports.insert().values(kind="decisions", after_key=0, started=0, finished=finished))
        connection.execute(sources.insert().values(import_key=2, identity="logs file 0", memory="[]"))
    for key in (1, 2, 3, None):
        add_decision(db, f"d{key}", import_key=key)
    assert schema.migrate(db) == "0001"
    assert [(entry.number, entry.stored) for entry in listing(db)] == [(2, None), (1, None)]
    assert undo(db, 2)[0].removed == 1
    assert [row.decision_id for row in stored(db)] == ["d1", "dNone"]
    assert (rows_in(db, decisions), rows_in(db, sources)) == (2, 0)
