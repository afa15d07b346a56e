"""The registry as `potec models list` shows it. A field's name is its key in the JSON, and times are in ISO 8601."""

from dataclasses import dataclass

from potec.findings import Interval
from potec.records import DEFAULT_SCENARIO
from potec.store import models, registry, trials
from potec.store.database import Database
from potec.wording import interval, moment, scenario_flag, table

MAX_CHANGES_SHOWN = 10


@dataclass(frozen=True)
class ListedModel:
    model: str
    status: registry.Status
    time: str
    reason: str
    method: str | None
    rows: int | None
    estimate: Interval | None
    events: int | None  # how many it learned from


@dataclass(frozen=True)
class ListedTrial:
    model: str
    baseline: str | None  # None where it is the caller's baseline
    share: float
    finding: str | None


@dataclass(frozen=True)
class ListedPromotion:
    time: str
    model: str
    previous: str | None
    reason: str


@dataclass(frozen=True)
class Overview:
    live: str | None
    trial: ListedTrial | None
    models: list[ListedModel]  # newest first
    history: list[ListedPromotion]  # newest first


def overview(db: Database) -> Overview:
    listed = [_listed(stored) for stored in models.listing(db)]
    trial = trials.running(db)
    return Overview(
        live=next((each.model for each in listed if each.status == "live"), None),
        trial=ListedTrial(trial.model, trial.baseline, trial.share, trial.finding) if trial else None,
        models=listed,
        history=[ListedPromotion(moment(p.time), p.model, p.previous, p.reason) for p in registry.history(db)],
    )


def overview_text(found: Overview, scenario: str = DEFAULT_SCENARIO) -> str:
    if not found.models:
        return f"There is no model yet. Run `potec train{scenario_flag(scenario)}`."
    parts = [_models_table(found.models)]
    if trial := found.trial:
        against = trial.baseline or registry.CALLERS_BASELINE
        about = f"{trial.model} is on trial against {against}, with {trial.share:.0%} of the traffic."
        parts.append(f"{about} {trial.finding or 'It has not been reviewed yet.'}")
    if found.history:
        changes = [[change.time, change.model, change.reason] for change in found.history[:MAX_CHANGES_SHOWN]]
        parts.append(table([["live from", "model", "reason"], *changes]))
    return "\n\n".join(parts)


def _models_table(listed: list[ListedModel]) -> str:
    """It has a column for events only if some model learned from any."""
    columns = {
        "model": [each.model for each in listed],
        "status": [str(each.status) for each in listed],
        "trained": [each.time for each in listed],
        "method": [each.method or "" for each in listed],
        "rows": [f"{each.rows or 0:,}" for each in listed],
        "events": [f"{each.events or 0:,}" for each in listed],
        "estimate (95% interval)": [interval(each.estimate) for each in listed],
    }
    if not any(each.events for each in listed):
        del columns["events"]
    return table([list(columns), *zip(*columns.values(), strict=True)])


def _listed(stored: models.StoredModel) -> ListedModel:
    summary = stored.summary
    trained = moment(stored.time)
    events = summary.events.count if summary.events else None
    return ListedModel(
        stored.model, stored.status, trained, stored.reason, summary.method, summary.rows, summary.estimate, events
    )
