"""Decisions written straight into the tables, with the times and models that a test needs."""

import uuid

from sqlalchemy import insert

from potec.store.tables.logs import decisions, imports, rewards

_PLAIN = {"context": "{}", "action": "a0", "propensity": 0.5, "model": None, "deferred": False}


def add_served(db, rows):
    """Each row gives columns of `decisions`, and under "sent" the rewards that followed it."""
    _add(db, rows, {"propensity_source": "served"})


def add_imported(db, rows, finished):
    opening = insert(imports).values(kind="decisions", after_key=0, started=finished, finished=finished)
    with db.write() as connection:
        key = connection.scalar(opening.returning(imports.c.key))
    _add(db, rows, {"propensity_source": "logged", "import_key": key, "settled": True, "reward": 1})


def _add(db, rows, shared):
    rows = [_PLAIN | shared | {"decision_id": uuid.uuid4().hex} | row for row in rows]
    sent = [
        {"decision_id": row["decision_id"], "reward": reward, "time": row["time"]}
        for row in rows
        for reward in row.pop("sent", ())
    ]
    with db.write() as connection:
        connection.execute(insert(decisions), rows)
        if sent:
            connection.execute(insert(rewards), sent)
