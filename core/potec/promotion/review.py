"""`potec models review`: widens, promotes or ends the running trial. It may be run at any rate, from anywhere."""

import math
from dataclasses import dataclass
from typing import Literal

from potec.findings import Interval
from potec.promotion import moments
from potec.promotion.sequential import Estimate, difference
from potec.settings import Settings
from potec.store import trials
from potec.store.database import Database
from potec.store.logs import RewardRules
from potec.store.registry import Trial
from potec.wording import interval

ReviewOutcome = Literal["none", "continued", "widened", "promoted", "rejected"]

WIDE_SHARE = 0.5  # An even split measures a difference most precisely.


@dataclass(frozen=True)
class Review:
    """A field's name is its key in the JSON that is printed."""

    outcome: ReviewOutcome
    finding: str
    model: str | None = None
    baseline: str | None = None  # None too where it is the caller's baseline
    share: float | None = None  # of the traffic that the model has from now on
    requests: int = 0
    difference: Interval | None = None  # None until there are enough requests


def next_step(found: Estimate, share: float) -> ReviewOutcome:
    if found.low > 0:
        return "promoted"
    if found.high < 0:
        return "rejected"
    is_ahead = found.value > found.standard_error / 2
    return "widened" if is_ahead and share < WIDE_SHARE else "continued"


def review(db: Database, settings: Settings, now: float) -> Review:
    record = trials.running(db)
    if record is None:
        return Review("none", "No trial is running.")
    trial = record.trial

    counted = moments.of_trial(db, record, RewardRules.of(settings), now)
    requests = sum(counted.requests.values())
    found = difference(counted)
    stated = Interval(found.value, found.low, found.high) if math.isfinite(found.standard_error) else None

    outcome = next_step(found, trial.share)
    remark = ""
    if outcome == "promoted" and settings.promotion == "manual":
        outcome = "continued"
        remark = " It has won, but POTEC_PROMOTION is manual."
    share = {"widened": WIDE_SHARE, "promoted": 1.0, "rejected": 0.0}.get(outcome, trial.share)
    finding = _finding(trial, outcome, share, requests, stated) + remark

    if outcome in ("promoted", "rejected"):
        applied = trials.conclude(db, trial, outcome == "promoted", finding, now)
    else:
        applied = trials.update_running(db, trial, share, finding)
    if not applied:  # Another process has changed the trial meanwhile.
        return review(db, settings, now)
    return Review(outcome, finding, trial.model, trial.baseline, share, requests, stated)


def _finding(trial: Trial, outcome: ReviewOutcome, share: float, requests: int, stated: Interval | None) -> str:
    step = {
        "promoted": "won its trial",
        "rejected": "lost its trial",
        "widened": f"now gets {share:.0%} of the traffic in its trial",
        "continued": f"keeps {share:.0%} of the traffic in its trial",
    }[outcome]
    opening = f"{trial.model} {step} against {trial.against}"
    if stated is None:
        return f"{opening}: the {requests:,} requests whose reward window has closed say too little so far."
    return f"{opening}: over {requests:,} requests its mean reward differs by {interval(stated, signed=True)}."
