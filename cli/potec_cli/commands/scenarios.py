"""`potec scenarios ...`"""

from typing import TYPE_CHECKING, Annotated

import orjson
import typer

from potec.errors import InvalidInputError
from potec_cli.scenario_flag import open_scenario

if TYPE_CHECKING:
    from potec.records import Json
    from potec.store.database import Database

app = typer.Typer()
group = typer.Typer(
    help="Serve several uses, such as a home page and an e-mail, each with its own models.", no_args_is_help=True
)
app.add_typer(group, name="scenarios")

Name = Annotated[str, typer.Argument(metavar="NAME", help="Lower-case letters, digits, - and _.")]
Values = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="The same as --set.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting without POTEC_, such as exploration=0.1, or a filter."),
]
Unset = Annotated[list[str] | None, typer.Option(metavar="KEY", help="Go back to the environment's value.")]


@group.command()
def add(name: Name, values: Values = None, assignments: Set = None) -> None:
    """Add a scenario. It starts from the events' model, if one has been trained."""
    from potec.promotion.first_model import start_from_events
    from potec.scenarios import check_name, parse_changes
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.database import open_database

    check_name(name)
    given, _ = parse_changes([*(values or ()), *(assignments or ())])
    environment = load_settings()
    with open_database(environment.database_url) as shared:
        scenarios.add(shared, name, given)
        print(f'Added {name}. Within {environment.reload_seconds:g} s, requests can send "scenario": "{name}".')
        db = shared.for_scenario(name)
        _warn_of_filter(db, given)
        first = start_from_events(db, scenarios.get(db, environment).settings)
    if first is None:
        print(f"It has no model until `potec train --scenario {name}` or `potec schedule` trains one.")
    elif first.status == "live":
        print(f"{first.model} is live in it. {first.reason}")
    else:
        print(f"{first.model} is waiting for `potec models promote {first.model} --scenario {name}`. {first.reason}")


@group.command("set")
def set_values(name: Name, values: Values = None, assignments: Set = None, unset: Unset = None) -> None:
    """Change some of a scenario's settings, and keep the rest. Running services and schedulers follow."""
    from potec.scenarios import parse_changes
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.database import open_database

    given, removed = parse_changes([*(values or ()), *(assignments or ())], unset or ())
    if not given and not removed:
        raise InvalidInputError("Give --set KEY=VALUE or --unset KEY, as in --set exploration=0.1.")
    environment = load_settings()
    with open_database(environment.database_url) as db:
        scenarios.change(db, name, given, removed)
        _warn_of_filter(db, given)
        own = scenarios.get(db.for_scenario(name), environment).own
    print(f"{name} now has {_described(own) or 'no settings of its own'}.")


@group.command("list")
def list_scenarios(as_json: Annotated[bool, typer.Option("--json", help="Print one JSON array.")] = False) -> None:
    """Show each scenario with its own settings, and the models that serve it."""
    from potec import wording
    from potec.records import DEFAULT_SCENARIO
    from potec.store import scenarios, serving_state

    with open_scenario(DEFAULT_SCENARIO) as (db, _):
        names = scenarios.names(db)
        states = serving_state.read(db)
    records = []
    rows = [["scenario", "live", "on trial", "own settings"]]
    for name in names:
        routing = states[name].routing
        own = orjson.loads(states[name].settings)
        on_trial = routing.trial.model if routing.trial else None
        records.append({"name": name, "settings": own, "live": routing.live, "trial": on_trial})
        rows.append([name, routing.live or "none", on_trial or "none", _described(own)])
    typer.echo(orjson.dumps(records) if as_json else wording.table(rows))


def _described(own: "Json") -> str:
    return ", ".join(f"{key}={orjson.dumps(value).decode()}" for key, value in sorted(own.items()))


def _warn_of_filter(db: "Database", given: "Json") -> None:
    """A mistaken standing filter would fail every request. It is only a warning, since the catalogue may follow."""
    from potec.checking import check_filter
    from potec.policy.uniform import UniformPolicy
    from potec.records import Eligibility
    from potec.store import catalogue

    text = check_filter(given.get("filter"))
    version = catalogue.current_version(db)
    if text is None or not version:
        return
    policy = UniformPolicy(catalogue.ids(db, version), catalogue.Versions(db), version)
    eligibility = Eligibility(filter=text)
    mistakes = [] if policy.consider({}, eligibility).eligible else ["No action of the catalogue passes the filter."]
    for mistake in [*mistakes, *policy.filters.mistakes(eligibility)]:
        typer.echo(f"Warning: {mistake}", err=True)
