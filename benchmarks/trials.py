"""How simulated trials end, reviewed again and again as `potec models review` would.

python -m benchmarks.trials [RUNS [SEED]]
"""

import sys

import numpy as np

from benchmarks.visits import REWARDS, RewardKind, RunningMoments, visits
from potec.promotion.review import WIDE_SHARE, next_step
from potec.promotion.sequential import difference
from potec.store.registry import FIRST_SHARE
from potec.wording import table

REQUESTS = 100_000
LONG_REQUESTS = 2_000_000
REVIEWS = 50  # The time between them grows, since an early look tells more than a late one.
RATIOS = (0.9, 1.0, 1.1, 1.5)
# Each has the rewards, the people, and whether the reward model's covariate is used.
CASES = [
    ("clicks, 3%", "alike", True),
    ("Gaussian", "alike", True),
    ("money, 5% buy", "alike", True),
    ("money, 5% buy", "varied", False),
    ("money, 5% buy", "varied", True),
    ("money, 50% buy", "varied", False),
    ("money, 50% buy", "varied", True),
    ("clicks, 3%", "heavy users", True),
    ("money, 5% buy", "heavy users", True),
]


def trial(
    rewards: RewardKind,
    ratio: float,
    rng: np.random.Generator,
    people: str = "alike",
    with_covariate: bool = True,
    requests: int = REQUESTS,
    reviews: int = REVIEWS,
) -> tuple[str, int]:
    """The outcome, and the requests that it took. The challenger earns `ratio` times as much as the live model."""
    seen = visits(rng, requests, people)
    running = RunningMoments(seen)
    share = FIRST_SHARE
    ends = np.geomspace(500, requests, reviews).round().astype(int).tolist()
    for part in map(slice, [0, *ends], ends):
        tried = seen.lot[part] < share
        earned = rewards.draw(rng, seen.level[part] * np.where(tried, ratio, 1))
        running.add(part, tried, share, earned, seen.expected[part] * rewards.usual_mean if with_covariate else None)
        outcome = next_step(difference(running.moments()), share)
        if outcome in ("promoted", "rejected"):
            return outcome, part.stop
        share = WIDE_SHARE if outcome == "widened" else share
    return "undecided", requests


def main(runs: int = 200, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    rows = [["rewards", "people", "covariate", *(f"{ratio - 1:+.0%}" for ratio in RATIOS), "equal, but rejected"]]
    for name, people, with_covariate in CASES:
        cells = []
        for ratio in RATIOS:
            ended = [trial(REWARDS[name], ratio, rng, people, with_covariate) for _ in range(runs)]
            outcomes, lengths = zip(*ended, strict=True)
            promoted = outcomes.count("promoted") / runs
            cells.append(f"{promoted:.1%}" + (f" ({np.median(lengths):,.0f})" if promoted > 0.5 else ""))
            if ratio == 1:
                wrongly_rejected = outcomes.count("rejected") / runs
        rows.append([name, people, "yes" if with_covariate else "no", *cells, f"{wrongly_rejected:.1%}"])
    print(table(rows))

    long_trials = [trial(REWARDS["money, 5% buy"], 1.1, rng, requests=LONG_REQUESTS) for _ in range(runs // 10)]
    median = np.median([length for _, length in long_trials])
    print(f"With money, 5% buying and people alike, a gain of 10% takes a median of {median:,.0f} requests.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
