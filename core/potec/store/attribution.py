"""Events as rewards, by last-touch attribution: an event rewards its subject's latest earlier decision of its action.

That decision may be of any scenario that rewards the event's type, if it is within that scenario's window.
The reward is stored with the event, and names it. A unique index on that name keeps an event from earning twice.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sqlalchemy import ColumnElement, Select, func, or_, select

from potec.records import DEFAULT_SCENARIO
from potec.store import bulk, logs
from potec.store.database import Database
from potec.store.tables.events import events
from potec.store.tables.logs import decisions, rewards

if TYPE_CHECKING:
    from potec.scenarios import Scenario
    from potec.settings import EventReward, Settings

Windows = tuple[tuple[str, float], ...]  # the scenarios that reward a type of event, each with its window


@dataclass(frozen=True, slots=True)
class AttributionRules:
    """One scenario's."""

    rewards: "Mapping[str, EventReward]"  # by the event's type, in lower case
    window: float  # how many seconds older than the event the decision may be

    @classmethod
    def of(cls, settings: "Settings") -> Self:
        return cls(settings.event_rewards or {}, settings.attribution_seconds)

    def reward(self, event_type: str, value: float | None) -> float | None:
        """What such an event earns, if anything."""
        rule = self.rewards.get(event_type.lower())
        return value if isinstance(rule, str) else rule


@dataclass(frozen=True, slots=True)
class Attribution:
    rules: Mapping[str, AttributionRules]  # by scenario, for those that reward any event

    @classmethod
    def of(cls, scenarios: "Iterable[Scenario]") -> Self:
        return cls({each.name: AttributionRules.of(each.settings) for each in scenarios if each.settings.event_rewards})

    def windows(self, event_type: str) -> Windows:
        """Empty if no scenario rewards the type."""
        return tuple((name, rules.window) for name, rules in self.rules.items() if event_type.lower() in rules.rewards)

    def lacks_value(self, event_type: str, value: float | None) -> bool:
        """Whether the event should earn its value, and has none."""
        return value is None and any(rules.rewards.get(event_type.lower()) == "value" for rules in self.rules.values())


class RewardRow(NamedTuple):
    """A row of `rewards`."""

    event_key: int
    decision_id: str
    reward: float
    time: float


class Attributed(NamedTuple):
    rewards: int
    without_value: int  # the events that should have earned their value, and had none


def events_with_decisions(windows: Windows) -> Select[*tuple[Any, ...]]:
    """Selects events for `reward_rows`, each with the scenario and id of the decision that it would reward, or null."""
    d, e = decisions.c, events.c
    scenario = func.coalesce(d.scenario, DEFAULT_SCENARIO)  # which also keeps the planner to the index of subjects
    in_own_window = or_(*((scenario == name) & (d.time >= e.time - window) for name, window in windows))
    longest = max(window for _, window in windows)

    def latest(condition: ColumnElement[bool]) -> ColumnElement[str]:
        # A subquery gives one value, and no scenario's name has a space.
        earlier = select(scenario + " " + d.decision_id).where(
            d.subject == e.subject,
            d.action == e.action,
            d.time.between(e.time - longest, e.time),
            in_own_window,
            logs.visible(decisions),
            condition,
        )
        return earlier.order_by(d.time.desc(), d.key.desc()).limit(1).correlate(events).scalar_subquery()

    # A decision that was never shown must not take the credit from one that was. If there is no other, it gets the
    # reward all the same, since its activation may still be on the way.
    return select(e.key, e.type, e.value, e.time, func.coalesce(latest(~d.deferred), latest(d.deferred)))


def reward_rows(attribution: Attribution, found: Iterable[Sequence[Any]]) -> list[RewardRow]:
    """The rewards for rows of `events_with_decisions`, in the order of the events' keys."""
    rows = []
    for key, event_type, value, time, decision in found:
        if decision is None:
            continue
        scenario, _, decision_id = decision.partition(" ")
        reward = attribution.rules[scenario].reward(event_type, value)
        if reward is not None:
            rows.append(RewardRow(key, decision_id, reward, time))
    return sorted(rows)


def attribute_import(db: Database, attribution: Attribution, import_key: int, after_key: int) -> Attributed:
    """Stores the rewards that an import's events earn. Call it before the import finishes.

    They belong to the import, so they become visible with its events, and go if it is undone.
    """
    e = events.c
    own = e.import_key == import_key
    kinds = select(e.type, func.count() - func.count(e.value)).where(own, e.key > after_key).group_by(e.type)
    with db.read() as connection:
        missing_values = {row[0]: row[1] for row in connection.execute(kinds)}
    without_value = sum(count for each, count in missing_values.items() if attribution.lacks_value(each, None))
    types_by_windows = defaultdict(list)
    for event_type in missing_values:
        if windows := attribution.windows(event_type):
            types_by_windows[windows].append(event_type)

    stored = 0
    for windows, event_types in types_by_windows.items():
        query = events_with_decisions(windows)
        for chunk in bulk.in_chunks(db, events, own & e.type.in_(event_types), after_key):
            with bulk.by_index(db.read()) as connection:
                rows = reward_rows(attribution, connection.execute(query.where(chunk)))
            if rows:
                with db.append() as connection:
                    stored += bulk.insert_new(connection, rewards, RewardRow._fields, rows, {"import_key": import_key})
    return Attributed(stored, without_value)


def delete_imported_rewards(db: Database, import_key: int) -> None:
    """Takes back the rewards that an import's events earned."""
    bulk.delete(db, rewards, rewards.c.import_key == import_key)
