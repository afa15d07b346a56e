"""The scenarios of a database, and their settings."""

from collections.abc import Collection

import orjson
from sqlalchemy import Connection, delete, insert, select

from potec.errors import ConflictError, InvalidInputError
from potec.records import DEFAULT_SCENARIO, Json
from potec.scenarios import MAX_SCENARIOS, Scenario, check_name, why_unknown
from potec.settings import Settings
from potec.store.database import Database
from potec.store.logs import RewardRules, RulesOf
from potec.store.tables.scenarios import scenarios


def names(db: Database) -> list[str]:
    """`default`, and then the others in order."""
    with db.read() as connection:
        return list(_stored(connection))


def get(db: Database, environment: Settings) -> Scenario:
    """The scenario of this handle. Raises InvalidInputError, which names the nearest, if there is no such."""
    with db.read() as connection:
        return Scenario.of(db.scenario, _own_values(_stored(connection), db.scenario), environment)


def listing(db: Database, environment: Settings) -> list[Scenario]:
    with db.read() as connection:
        return [Scenario.of(name, orjson.loads(text), environment) for name, text in _stored(connection).items()]


def reward_rules(db: Database, environment: Settings) -> RulesOf:
    """For reading the logs of several scenarios. Each one's rules are looked up when they are first asked for."""
    known: dict[str, RewardRules] = {}

    def rules_of(name: str) -> RewardRules:
        if name not in known:
            known[name] = RewardRules.of(get(db.for_scenario(name), environment).settings)
        return known[name]

    return rules_of


def add(db: Database, name: str, values: Json) -> None:
    """`values` come from `parse_changes`."""
    check_name(name)
    with db.write() as connection:
        stored = _stored(connection)
        if name in stored:
            raise ConflictError(f"The scenario {name!r} exists already. `potec scenarios set {name}` changes it.")
        if len(stored) >= MAX_SCENARIOS:
            raise ConflictError(
                f"A database can have {MAX_SCENARIOS} scenarios. Let similar uses share one, and tell them apart by a "
                "field of the context."
            )
        connection.execute(insert(scenarios).values(name=name, settings=orjson.dumps(values).decode()))


def change(db: Database, name: str, values: Json, unset: Collection[str] = ()) -> None:
    """It keeps the values that are not mentioned."""
    with db.write() as connection:
        kept = {key: value for key, value in _own_values(_stored(connection), name).items() if key not in unset}
        connection.execute(delete(scenarios).where(scenarios.c.name == name))
        connection.execute(insert(scenarios).values(name=name, settings=orjson.dumps(kept | values).decode()))


def _stored(connection: Connection) -> dict[str, str]:
    rows = connection.execute(select(scenarios.c.name, scenarios.c.settings))
    return {DEFAULT_SCENARIO: "{}"} | dict(sorted((row.name, row.settings) for row in rows))


def _own_values(stored: dict[str, str], name: str) -> Json:
    if name not in stored:
        raise InvalidInputError(why_unknown(name, stored))
    return dict(orjson.loads(stored[name]))
