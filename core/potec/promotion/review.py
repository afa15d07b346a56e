"""`potec models review`: widens, promotes or ends the running trial. It may be run at any rate, from anywhere."""

import math
from dataclasses import dataclass
from typing import Literal

from potec.promotion.sequential import Difference, difference
from potec.promotion.tallies import tallies
from potec.records import Json
from potec.settings import Settings
from potec.store import models, trials
from potec.store.database import Database
from potec.store.logs import RewardRules
from potec.store.registry import Trial
from potec.wording import interval

Outcome = Literal["none", "continued", "widened", "promoted", "rejected"]

WIDE_SHARE = 0.5  # where a trial learns fastest


@dataclass(frozen=True)
class Review:
    outcome: Outcome
    finding: str
    model: str | None = None
    baseline: str | None = None
    share: float | None = None  # of the traffic that the model has from now on
    requests: int = 0
    difference: Json | None = None


def next_step(found: Difference, share: float) -> Outcome:
    if found.low > 0:
        return "promoted"
    if found.high < 0:
        return "rejected"
    return "widened" if share < WIDE_SHARE and found.value > found.error / 2 else "continued"


def review(db: Database, settings: Settings, now: float) -> Review:
    record = next((record for record in trials.listing(db, 1) if record.ended is None), None)
    if record is None:
        return Review("none", "No trial is running.")
    trial = Trial(record.key, record.model, record.baseline, record.share)
    # Known before the trial began, so measuring from it lessens the noise and leaves the test valid.
    centre = (models.get(db, trial.model).summary.get("logger") or {}).get("value", 0.0)
    counted = tallies(db, record, RewardRules.of(settings), now, centre)
    found, requests = difference(counted), sum(tally.requests for tally in counted)
    outcome = next_step(found, trial.share)
    held = outcome == "promoted" and settings.promotion == "manual"
    outcome = "continued" if held else outcome
    share = {"widened": WIDE_SHARE, "promoted": 1.0, "rejected": 0.0}.get(outcome, trial.share)
    stated = {"value": found.value, "low": found.low, "high": found.high} if math.isfinite(found.error) else None
    finding = _finding(trial, outcome, share, requests, stated)
    if held:
        finding += " It has won, but POTEC_PROMOTION is manual."
    if outcome in ("promoted", "rejected"):
        applied = trials.conclude(db, trial, outcome == "promoted", finding, now)
    else:
        applied = trials.update_running(db, trial, share, finding)
    if not applied:
        return review(db, settings, now)
    return Review(outcome, finding, trial.model, trial.baseline, share, requests, stated)


def _finding(trial: Trial, outcome: Outcome, share: float, requests: int, stated: Json | None) -> str:
    step = {
        "promoted": "won its trial",
        "rejected": "lost its trial",
        "widened": f"now gets {share:.0%} of the traffic in its trial",
        "continued": f"keeps {share:.0%} of the traffic in its trial",
    }[outcome]
    opening = f"{trial.model} {step} against {trial.baseline}"
    if stated is None:
        return f"{opening}: the {requests:,} requests whose reward window has closed say too little so far."
    return f"{opening}: over {requests:,} requests its mean reward differs by {interval(stated, signed=True)}."
