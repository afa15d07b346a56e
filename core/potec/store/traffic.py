"""Served decisions and their rewards over time. The work is bounded, however many rows the database holds."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import ARRAY, BigInteger, ColumnElement, Connection, Integer, any_, case, cast, func, literal, select

from potec.store import logs
from potec.store.database import Database
from potec.store.tables.logs import decisions, imports

MAX_ROWS = 50_000  # so many of the newest rows are read in full, and so many again stand for all older ones
_MAX_SPANS = 60
_WIDTHS = (1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 86400)
_LARGEST_REWARD = 1e200  # PostgreSQL fails a sum that overflows
_GOLDEN = 0.6180339887498949


@dataclass
class Tally:
    decisions: float = 0
    shown: float = 0  # the decisions that are not still deferred
    reward: float = 0  # of those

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
    tallies: dict[str | None, dict[int, Tally]]  # by model, then by span; None chose uniformly
    sampled: bool  # the older figures are estimates


class _Stratum(NamedTuple):
    rows: ColumnElement[bool]
    weight: float  # how many rows each stands for


def over_time(db: Database, rules: logs.RewardRules, since: float, now: float, most_rows: int = MAX_ROWS) -> Traffic:
    """From the first decision served after `since` until `now`, with the rewards that have come so far."""
    served = decisions.c.import_key.is_(None) & decisions.c.time.between(since, now)
    with db.read() as connection:
        if connection.dialect.name == "postgresql":
            connection.exec_driver_sql("SET LOCAL jit = off")  # compiling these queries takes longer than running them
        strata = [_Stratum(rows & served, weight) for rows, weight in _strata(connection, since, most_rows)]
        firsts = {n: connection.scalar(select(func.min(decisions.c.time)).where(s.rows)) for n, s in enumerate(strata)}
        strata = [stratum for n, stratum in enumerate(strata) if firsts[n] is not None]
        first = min((time for time in firsts.values() if time is not None), default=since)
        width = next((width for width in _WIDTHS if now - first <= _MAX_SPANS * width), _WIDTHS[-1])
        start = first - first % width
        tallies: dict[str | None, dict[int, Tally]] = defaultdict(lambda: defaultdict(Tally))
        for stratum in strata:
            for model, span, *sums in _sums(connection, stratum.rows, rules, start, width):
                tallies[model][span].add(*(stratum.weight * float(total) for total in sums))
    by_model = {model: dict(spans) for model, spans in tallies.items()}
    return Traffic(start, width, int((now - start) // width) + 1, by_model, any(s.weight > 1 for s in strata))


def example_context(db: Database) -> str | None:
    """The JSON of a short context from among the newest few, to show people what theirs look like."""
    d = decisions.c
    with db.read() as connection:
        last = connection.scalar(select(func.max(d.key))) or 0
        short = select(d.context).where(d.key > last - 20, logs.visible(decisions), func.length(d.context) <= 2000)
        context: str | None = connection.scalar(short.order_by(d.key.desc()).limit(1))
    return context


def _strata(connection: Connection, since: float, most_rows: int) -> list[_Stratum]:
    key = decisions.c.key
    last = connection.scalar(select(func.max(key))) or 0
    first = _first_key_stored_after(connection, since, last)
    if last - first < 2 * most_rows:
        return [_Stratum(key.between(first, last), 1)]
    stride = (last - most_rows + 1 - first) / most_rows
    # The place within each stride varies, or it could fall in step with slates and meet one position alone.
    sample = [first + int((n + n * _GOLDEN % 1) * stride) for n in range(most_rows)]
    return [_Stratum(_among(connection, sample), stride), _Stratum(key.between(last - most_rows + 1, last), 1)]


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
    low, high = connection.scalar(select(func.min(d.key))) or 0, last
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
    d = decisions.c
    place = (d.time - start) / width
    # PostgreSQL's cast rounds. SQLite's truncates, and some of its builds lack floor().
    span = cast(func.floor(place) if connection.dialect.name == "postgresql" else place, Integer)
    earned = select(d.model, d.deferred, span.label("span"), logs.reward_of(rules).label("reward")).where(rows)
    row = earned.cte().prefix_with("MATERIALIZED").c  # or each mention of the reward would look it up again
    bounded = case(
        (row.deferred, 0),
        (row.reward > _LARGEST_REWARD, _LARGEST_REWARD),
        (row.reward < -_LARGEST_REWARD, -_LARGEST_REWARD),
        else_=row.reward,
    )
    sums = func.count(), func.sum(case((row.deferred, 0), else_=1)), func.sum(bounded)
    query = select(row.model, row.span, *sums).group_by(row.model, row.span)
    return [(model, span, count, active, total) for model, span, count, active, total in connection.execute(query)]
