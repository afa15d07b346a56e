"""Reads all that the page shows. Every query has a limit, so a large database does not slow it."""

import json
from dataclasses import dataclass

from potec.errors import NotFoundError
from potec.features.monitoring import WINDOWS, Finding, recent_findings
from potec.records import DEFAULT_SCENARIO
from potec.scenarios import Scenario
from potec.store import logs, models, registry, runs, traffic, trials
from potec.store.database import Database
from potec.store.models import StoredModel
from potec.store.recent_contexts import recent_contexts
from potec_service.dashboard import charts
from potec_service.dashboard.example import example_context
from potec_service.models.reloaders import Reloaders
from potec_service.models.traffic_split import ServedPolicy, TrafficSplit
from potec_service.monitoring.latest_lift import MeasuredLift
from potec_service.state import Service

PERIODS = {"hour": 3600, "day": 86400, "week": 7 * 86400, "month": 30 * 86400}
_MAX_LISTED = 10


@dataclass(frozen=True)
class Overview:
    now: float
    scenario: Scenario
    scenarios: dict[str, bool]  # all their names, and whether each has a fault
    split: TrafficSplit  # what this worker serves, which can lag behind the registry
    actions: int
    live: StoredModel | None
    trial: trials.TrialRecord | None
    challenger: StoredModel | None
    models: list[StoredModel]
    runs: list[runs.Run]
    promotions: list[registry.Promotion]
    traffic: traffic.Traffic
    series: list[charts.Series]
    decisions_chart: charts.Chart
    reward_chart: charts.Chart
    field_findings: list[Finding]  # of the newest decisions in the database, whichever worker made them
    lift: MeasuredLift | None  # None without a control group, and while it is first measured
    example: str  # a made-up context, as JSON


def read_overview(service: Service, name: str, period: str, now: float) -> Overview:
    db = service.db.for_scenario(name)
    reloader = service.reloaders.of(name)
    scenario, split = reloader.scenario, reloader.split
    rules = logs.RewardRules.of(scenario.settings)
    trial = trials.running(db)
    served = traffic.over_time(db, rules, now - PERIODS[period], now)
    series = charts.series_of(served)
    return Overview(
        now=now,
        scenario=scenario,
        scenarios=_faults_by_scenario(service.reloaders),
        split=split,
        actions=split.live.policy.consider({}).eligible,
        live=_model(db, registry.routing(db).live),
        trial=trial,
        challenger=_model(db, trial.model if trial else None),
        models=models.listing(db, _MAX_LISTED),
        runs=runs.listing(db, _MAX_LISTED),
        promotions=registry.history(db, _MAX_LISTED),
        traffic=served,
        series=series,
        decisions_chart=charts.decisions_chart(served, series),
        reward_chart=charts.reward_chart(served, series, now - rules.window if rules.window else None),
        field_findings=_field_findings(db, split.live),
        lift=service.lift_of(name).read() if scenario.settings.control_share else None,
        example=json.dumps(example_context(split.live, now), ensure_ascii=False),
    )


def _faults_by_scenario(reloaders: Reloaders) -> dict[str, bool]:
    loaded, states = reloaders.by_scenario, reloaders.states
    names = sorted(states, key=lambda name: (name != DEFAULT_SCENARIO, name))
    return {
        name: states[name].training.failed or name not in loaded or bool(loaded[name].split.fault) for name in names
    }


def _field_findings(db: Database, served: ServedPolicy) -> list[Finding]:
    stored = _model(db, served.model)
    if served.monitor is None or stored is None:
        return []
    return recent_findings(served.monitor, recent_contexts(db, WINDOWS[-1], imported_after=stored.time))


def _model(db: Database, model: str | None) -> StoredModel | None:
    try:
        return None if model is None else models.get(db, model)
    except NotFoundError:
        return None
