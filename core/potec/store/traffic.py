"""Served decisions and their rewards over time.

The work is bounded by stratified sampling: the newest rows are read in full, and a sample stands for all older ones.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import ARRAY, BigInteger, ColumnElement, Connection, Integer, any_, case, cast, func, literal, select

from potec.records import DEFAULT_SCENARIO
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.base import last_key
from potec.store.tables.logs import decisions, imports, of_scenario

MAX_ROWS = 50_000  # in each of the two strata
RECENT_DECISIONS = 1000  # Callers send baselines if any of so many of the newest served decisions had one.
# The names under which the decisions of no model are listed. No model's id is like them.
CONTROL_GROUP, BASELINE = "control group", "no model (baseline)"
_MAX_SPANS = 60
_WIDTHS = (1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 86400)
_MAX_REWARD = 1e200  # PostgreSQL fails a sum that overflows
_GOLDEN_FRACTION = 0.6180339887498949  # the fractional parts of its multiples spread evenly over [0, 1)


@dataclass
class Tally:
    decisions: float = 0
    shown: float = 0  # the decisions that are not still deferred
    reward: float = 0  # the total for the shown ones

    @property
    def mean_reward(self) -> float | None:
        return self.reward / self.shown if self.shown else None

    def add(self, decisions: float, shown: float, reward: float) -> None:
        self.decisions += decisions
        self.shown += shown
        self.reward += reward


@dataclass(frozen=True)
class Traffic:
    start: float
    width: float  # of a span, in seconds
    spans: int
    tallies: dict[str | None, dict[int, Tally]]  # by model, then by span; None is the uniform policy
    sampled: bool  # the older figures are estimates


class _Stratum(NamedTuple):
    rows: ColumnElement[bool]
    weight: float  # how many rows each stands for


def over_time(db: Database, rules: logs.RewardRules, since: float, now: float, max_rows: int = MAX_ROWS) -> Traffic:
    """From the first decision served after `since` until `now`, with the rewards that have come so far."""
    served = of_scenario(db.scenario) & decisions.c.import_key.is_(None) & decisions.c.time.between(since, now)
    with db.read() as connection:
        if connection.dialect.name == "postgresql":
            connection.exec_driver_sql("SET LOCAL jit = off")  # compiling these queries takes longer than running them
        strata = []
        first_times = []
        for rows, weight in _strata(connection, db.scenario, since, max_rows):
            first_time = connection.scalar(select(func.min(decisions.c.time)).where(rows & served))
            if first_time is not None:
                strata.append(_Stratum(rows & served, weight))
                first_times.append(first_time)
        first = min(first_times, default=since)
        width = next((width for width in _WIDTHS if now - first <= _MAX_SPANS * width), _WIDTHS[-1])
        start = first - first % width
        tallies: dict[str | None, dict[int, Tally]] = defaultdict(lambda: defaultdict(Tally))
        for stratum in strata:
            for model, span, *sums in _sums(connection, stratum.rows, rules, start, width):
                tallies[model][span].add(*(stratum.weight * float(total) for total in sums))
    by_model = {model: dict(by_span) for model, by_span in tallies.items()}
    spans = int((now - start) // width) + 1
    return Traffic(start, width, spans, by_model, sampled=any(stratum.weight > 1 for stratum in strata))


def callers_send_baselines(db: Database) -> bool:
    d = decisions.c
    served = select(d.baseline).where(of_scenario(db.scenario), d.import_key.is_(None))
    newest = served.order_by(d.key.desc()).limit(RECENT_DECISIONS).subquery()
    with db.read() as connection:
        return bool(connection.scalar(select(func.count(newest.c.baseline))))


def _strata(connection: Connection, scenario: str, since: float, max_rows: int) -> list[_Stratum]:
    key = decisions.c.key
    last = last_key(connection, decisions)
    first = _first_key_stored_after(connection, since, last)
    if last - first < 2 * max_rows or _has_fewer(connection, scenario, first, 2 * max_rows):
        return [_Stratum(key.between(first, last), 1)]
    stride = (last - max_rows + 1 - first) / max_rows
    # The offset within each stride varies, or it could fall in step with slates and meet one position alone.
    sample = [first + int((n + n * _GOLDEN_FRACTION % 1) * stride) for n in range(max_rows)]
    return [_Stratum(_among(connection, sample), stride), _Stratum(key.between(last - max_rows + 1, last), 1)]


def _has_fewer(connection: Connection, scenario: str, first_key: int, rows: int) -> bool:
    """Whether an index finds so few of the scenario's decisions. A sample of all decisions could then miss them."""
    if scenario == DEFAULT_SCENARIO:  # Its decisions are not in that index.
        return False
    own = select(decisions.c.key).where(of_scenario(scenario), decisions.c.key >= first_key)
    return connection.scalar(own.offset(rows).limit(1)) is None


def _among(connection: Connection, keys: list[int]) -> ColumnElement[bool]:
    """The keys go as one parameter. One each would be slow, and more than SQLite allows."""
    listed = ",".join(map(str, keys))
    if connection.dialect.name == "postgresql":
        return decisions.c.key == any_(cast(literal(f"{{{listed}}}"), ARRAY(BigInteger)))
    return decisions.c.key.in_(select(func.json_each(f"[{listed}]").table_valued("value")))


def _first_key_stored_after(connection: Connection, since: float, last: int) -> int:
    """A bisection, since keys follow the order of storing. An index on time would slow every decision."""
    d = decisions.c
    # An imported row's own time says nothing of when it was stored. The end of its import is never too early.
    stored = case((d.import_key.is_(None), d.time), else_=imports.c.finished)
    probe = select(d.key, stored).outerjoin_from(decisions, imports, d.import_key == imports.c.key).order_by(d.key)
    low = connection.scalar(select(func.min(d.key))) or 0
    high = last
    while low < high:
        middle = (low + high) // 2
        key, time = connection.execute(probe.where(d.key >= middle).limit(1)).one()
        if time is not None and time < since:
            low = key + 1
        else:
            high = middle
    return low


def _sums(
    connection: Connection, rows: ColumnElement[bool], rules: logs.RewardRules, start: float, width: float
) -> list[tuple[str | None, int, float, float, float]]:
    """For each model and span: the decisions, those of them that were shown, and their total reward."""
    d = decisions.c
    spans_since_start = (d.time - start) / width
    # PostgreSQL's cast rounds. SQLite's truncates, and some of its builds lack floor().
    span = cast(
        func.floor(spans_since_start) if connection.dialect.name == "postgresql" else spans_since_start, Integer
    )
    chooser = case(
        (d.group == "control", CONTROL_GROUP), (d.model.is_(None) & d.baseline.is_not(None), BASELINE), else_=d.model
    ).label("model")
    earned = select(chooser, d.deferred, span.label("span"), logs.reward_of(rules).label("reward")).where(rows)
    row = earned.cte().prefix_with("MATERIALIZED").c  # or each mention of the reward would look it up again
    bounded = case(
        (row.deferred, 0),
        (row.reward > _MAX_REWARD, _MAX_REWARD),
        (row.reward < -_MAX_REWARD, -_MAX_REWARD),
        else_=row.reward,
    )
    sums = func.count(), func.sum(case((row.deferred, 0), else_=1)), func.sum(bounded)
    query = select(row.model, row.span, *sums).group_by(row.model, row.span)
    return [(model, span, count, shown, total) for model, span, count, shown, total in connection.execute(query)]
