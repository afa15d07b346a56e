"""Short ways to put records in a database and to get them back."""

import json
import uuid

from sqlalchemy import func, select

from potec.store import bulk, logs
from potec.store.eligibility import eligibility_row
from potec.store.tables.logs import decisions, eligibilities, rewards
from potec_trainer.ingest.logs import MissingValues, import_logs
from potec_trainer.ingest.source import FileSource
from potec_trainer.ingest.staging import ImportOptions

NOW = 1_800_000_000.0
RULES = logs.RewardRules()


def log(n=0, **fields):
    return {"context": {"n": n}, "action": f"a{n % 3}", "reward": n % 2, "propensity": 0.25} | fields


def write_lines(path, records):
    """Text is written as it is, and anything else as JSON."""
    path.write_text("".join(f"{r if isinstance(r, str) else json.dumps(r)}\n" for r in records), encoding="utf-8")
    return path


def source(folder, records, kind="logs"):
    return FileSource(write_lines(folder / f"{uuid.uuid4().hex}.jsonl", records), kind)


def import_records(db, folder, *files, skip=False, dry_run=False, now=NOW, **gaps):
    """Gives the counts: imported, duplicates, rejected."""
    options = ImportOptions(skip, folder / "rejected.jsonl", dry_run)
    counts = import_logs(
        db, [source(folder, records) for records in files], options, MissingValues(**gaps), lambda: now
    )
    return counts.imported, counts.duplicates, counts.rejected


def add_decision(db, decision_id, *, eligibility=None, **columns):
    """A row as the service writes it."""
    row = {"time": NOW - 3600, "context": "{}", "action": "a", "propensity": 0.5, "propensity_source": "served"}
    with db.append() as connection:
        if eligibility is not None:
            row["eligibility"], body = eligibility_row(eligibility)
            bulk.insert_new(connection, eligibilities, ("digest", "body"), [(row["eligibility"], body)])
        connection.execute(decisions.insert().values(row | columns | {"decision_id": decision_id}))


def add_reward(db, decision_id, reward, time=NOW, **columns):
    with db.append() as connection:
        connection.execute(rewards.insert().values(decision_id=decision_id, reward=reward, time=time, **columns))


def stored(db, rules=RULES, now=NOW):
    return list(logs.read(db, rules, now, trainable_only=False))


def rows_in(db, table):
    """Those that no reader sees count too."""
    with db.read() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def drop_silently(db, event, table):
    """Makes the database pass over such a change of a table, and report no error."""
    with db.write() as connection:
        if connection.dialect.name == "sqlite":
            action = "BEGIN SELECT RAISE(IGNORE); END"
        else:
            connection.exec_driver_sql(
                "CREATE FUNCTION skip() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql"
            )
            action = "EXECUTE FUNCTION skip()"
        connection.exec_driver_sql(f"CREATE TRIGGER dropping BEFORE {event} ON {table} FOR EACH ROW {action}")
