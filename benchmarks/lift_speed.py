"""The time that `potec lift` takes, beside that of one plain sum of the same rewards.

python -m benchmarks.lift_speed [DECISIONS]
"""

import sys
import time

from sqlalchemy import func, select

from benchmarks.commands import potec, url_of, workspace
from potec.store import logs
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from tests.support.postgres import Postgres, find_binaries

# Of the decisions, 10% are the control group's and 4% earn a reward. A subject has about ten of them.
DECISIONS = """
INSERT INTO decisions
    (decision_id, time, context, action, propensity, propensity_source, subject, "group", control_share)
WITH RECURSIVE numbers(n) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
SELECT CAST(1000000000 + n AS TEXT), 0, '{{"country": "DE", "device": "phone", "basket_value": 42.5}}',
    'a', 1, 'served', {subject}, CASE WHEN mod(n, 10) = 0 THEN 'control' ELSE 'treatment' END, 0.1
FROM numbers"""
REWARDS = """
INSERT INTO rewards (decision_id, reward, time)
SELECT decision_id, 1 + mod(key, 7), 0 FROM decisions WHERE mod(key, 23) = 0"""


def measure(url: str, count: int, with_subjects: bool) -> str:
    subject = f"'u-' || mod(n * 7919, {count // 100 * 10})" if with_subjects else "NULL"
    with open_database(url) as db:
        with db.write() as connection:
            for statement in (DECISIONS.format(count=count, subject=subject), REWARDS, "ANALYZE"):
                connection.exec_driver_sql(statement)
        started = time.perf_counter()
        with db.read() as connection:
            connection.scalar(select(func.sum(logs.reward_of(logs.RewardRules()))).select_from(decisions))
        reference = time.perf_counter() - started
    return f"{potec(url, 'lift')}; a plain sum {reference:.1f} s"


def main(count: int = 2_000_000) -> None:
    cluster = Postgres(find_binaries())
    try:
        cluster.start()
        for with_subjects in (True, False):
            label = "with subjects" if with_subjects else "without subjects"
            with workspace(None) as folder:
                print(f"SQLite, {label}: {measure(url_of(folder / 'lift.db'), count, with_subjects)}", flush=True)
            print(f"PostgreSQL, {label}: {measure(cluster.new_database(), count, with_subjects)}", flush=True)
    finally:
        cluster.destroy()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
