"""`potec lift`: how much more the treatment group earns than the control group, which gets the caller's baseline."""

import math
from dataclasses import dataclass

from potec.promotion import moments
from potec.promotion.sequential import ARMS, MIN_REQUESTS, MIN_UNITS, Arm, Estimate, Moments, comparison
from potec.settings import Settings
from potec.store.database import Database
from potec.store.logs import RewardRules
from potec.wording import number, table


@dataclass(frozen=True)
class Figure:
    """An estimate with its 95% confidence sequence. What the data cannot give yet is None."""

    value: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Lift:
    """A field's name is its key in the JSON that is printed."""

    control: Figure  # the mean reward of a decision
    treatment: Figure
    lift: Figure  # 0.1 is 10% more reward
    finding: str
    decisions: dict[Arm, int]
    subjects: dict[Arm, int]  # A request without a subject counts as one.


def measure(db: Database, settings: Settings, now: float, since: float | None = None) -> Lift:
    counted = moments.of_groups(db, RewardRules.of(settings), now, since)
    control, treatment, lift = map(_figure, comparison(counted))
    finding = _finding(counted, lift, settings)
    return Lift(control, treatment, lift, finding, dict(counted.requests), dict(counted.units))


def lift_text(found: Lift) -> str:
    if not any(found.decisions.values()):
        return found.finding
    rows = [["group", "subjects", "decisions", "mean reward (95% interval)"]]
    for arm, mean in zip(ARMS, (found.control, found.treatment), strict=True):
        rows.append([arm, f"{found.subjects[arm]:,}", f"{found.decisions[arm]:,}", _figure_text(mean)])
    return f"{found.finding}\n\n{table(rows)}"


def _figure(estimate: Estimate) -> Figure:
    return Figure(*(each if math.isfinite(each) else None for each in (estimate.value, estimate.low, estimate.high)))


def _figure_text(figure: Figure) -> str:
    if figure.value is None:
        return "none"
    if figure.low is None or figure.high is None:
        return number(figure.value)
    return f"{number(figure.value)} ({number(figure.low)} to {number(figure.high)})"


def _finding(counted: Moments, lift: Figure, settings: Settings) -> str:
    if not any(counted.requests.values()):
        return _why_nothing_counts(settings)
    if not counted.are_enough:
        smaller = min(ARMS, key=counted.units.__getitem__)
        return (
            f"There is too little data to state a lift. Each group needs {MIN_REQUESTS} decisions of {MIN_UNITS} "
            f"subjects, and the {smaller} group has {counted.requests[smaller]:,} of {counted.units[smaller]:,}."
        )
    if lift.value is None or lift.low is None or lift.high is None:
        return (
            "There is too little data to state a lift: the rewards have not varied, or the control group's mean "
            "reward cannot be told from 0 yet."
        )
    stated = (
        f"The treatment group earns {abs(lift.value):.1%} {'less' if lift.value < 0 else 'more'} reward for each "
        f"decision than the control group (95% interval: {lift.low:+.1%} to {lift.high:+.1%})."
    )
    return f"{stated} That may still be chance." if lift.low <= 0 <= lift.high else stated


def _why_nothing_counts(settings: Settings) -> str:
    if 0 < settings.control_share < 1:
        return (
            "There is no control group yet. A decision counts if its request has an eligible `baseline`, "
            "once its reward window has closed."
        )
    return (
        "There is no control group to compare with. Serve with POTEC_CONTROL_SHARE between 0 and 1, such as 0.1, and "
        "send a `baseline` with each request. A decision counts once its reward window has closed."
    )
