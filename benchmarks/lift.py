"""Whether the interval of `potec lift` holds the true lift at every one of many readings.

python -m benchmarks.lift [RUNS [SEED]]
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.visits import REWARDS, RunningMoments, visits
from potec.promotion.sequential import comparison
from potec.wording import table

REQUESTS = 200_000
READINGS = 60
CONTROL_SHARE = 0.1
MEAN_GAIN = 0.2


class Case(NamedTuple):
    rewards: str
    people: str
    later_share: float = CONTROL_SHARE  # the control group's, after a tenth of the requests, when rewards also double
    ignores_subjects: bool = False  # as a naive analysis would


CASES = [
    Case("clicks, 3%", "varied"),
    Case("money, 5% buy", "varied"),
    Case("clicks, 3%", "heavy users"),
    Case("money, 5% buy", "heavy users"),
    Case("money, 50% buy", "heavy users"),
    Case("money, 50% buy", "heavy users", later_share=0.3),
    Case("money, 50% buy", "heavy users", ignores_subjects=True),
]


def run(case: Case, rng: np.random.Generator, requests: int = REQUESTS, readings: int = READINGS) -> tuple[bool, float]:
    """Whether every reading held the truth, and the last interval's half-width.

    The truth is the lift in expected reward over the requests so far. Each person gains by a share of their own.
    """
    rewards = REWARDS[case.rewards]
    seen = visits(rng, requests, case.people)
    gain = rng.normal(MEAN_GAIN, MEAN_GAIN, seen.unit.max() + 1).clip(min=-1)[seen.unit]
    is_later = np.arange(requests) >= requests // 10
    level = seen.level * np.where(is_later & (case.later_share != CONTROL_SHARE), 2, 1)
    truths = (level * gain).cumsum() / level.cumsum()
    running = RunningMoments(seen._replace(unit=np.arange(requests)) if case.ignores_subjects else seen)
    held = True
    ends = sorted({requests // 10, *np.geomspace(500, requests, readings).round().astype(int).tolist()})
    for part in map(slice, [0, *ends], ends):
        control_share = case.later_share if is_later[part.start] else CONTROL_SHARE
        treated = seen.lot[part] >= control_share
        running.add(part, treated, 1 - control_share, rewards.draw(rng, level[part] * (1 + treated * gain[part])), None)
        lift = comparison(running.moments()).lift
        held &= bool(lift.low <= truths[part.stop - 1] <= lift.high)
    return held, (lift.high - lift.low) / 2


def main(runs: int = 400, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    rows = [["rewards", "people", "control share", "held at every reading", "median half-width at the end"]]
    for case in CASES:
        held, widths = zip(*(run(case, rng) for _ in range(runs)), strict=True)
        people = case.people + (", subjects ignored" if case.ignores_subjects else "")
        shares = " then ".join(f"{share:.0%}" for share in dict.fromkeys([CONTROL_SHARE, case.later_share]))
        rows.append([case.rewards, people, shares, f"{np.mean(held):.1%}", f"{np.median(widths):.1%}"])
    print(table(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
