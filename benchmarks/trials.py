"""How simulated trials end, reviewed again and again as `potec models review` would.

python -m benchmarks.trials
"""

from collections.abc import Callable

import numpy as np

from potec.promotion.review import WIDE_SHARE, next_step
from potec.promotion.sequential import Tally, difference
from potec.store.registry import FIRST_SHARE
from potec.wording import table

RUNS = 400
REQUESTS = 100_000
REVIEWED_EVERY = 500

# Each gives so many rewards, with a mean that is `ratio` times the baseline's.
Rewards = Callable[[np.random.Generator, int, float], np.ndarray]
REWARDS: dict[str, Rewards] = {
    "clicks, 3%": lambda rng, count, ratio: 1.0 * (rng.random(count) < 0.03 * ratio),
    "money": lambda rng, count, ratio: (rng.random(count) < 0.05 * ratio) * rng.lognormal(3, 1.2, count),
    "Gaussian": lambda rng, count, ratio: rng.normal(ratio, 2, count),
}


def trial(
    rewards: Rewards, ratio: float, rng: np.random.Generator, requests: int = REQUESTS, every: int = REVIEWED_EVERY
) -> tuple[str, int]:
    """The outcome, and the requests that it took."""
    centre = rewards(rng, 2000, 1).mean()
    share = FIRST_SHARE
    tallies = {}
    for done in range(every, requests + 1, every):
        tried = rng.binomial(every, share)
        for challenger, probability, count in ((True, share, tried), (False, 1 - share, every - tried)):
            if count:
                earned = rewards(rng, count, ratio if challenger else 1) - centre
                old = tallies.get((challenger, probability), Tally(challenger, probability, 0, 0, 0, np.inf, -np.inf))
                sums = old.requests + count, old.total + earned.sum(), old.squares + earned @ earned
                ends = min(old.lowest, earned.min()), max(old.highest, earned.max())
                tallies[challenger, probability] = Tally(challenger, probability, *sums, *ends)
        outcome = next_step(difference(list(tallies.values())), share)
        if outcome in ("promoted", "rejected"):
            return outcome, done
        share = WIDE_SHARE if outcome == "widened" else share
    return "undecided", requests


def main() -> None:
    rng = np.random.default_rng(0)
    rows = [["rewards", "challenger", "promoted", "rejected", "median requests"]]
    for name, rewards in REWARDS.items():
        for ratio in (0.9, 1.0, 1.1, 1.5):
            outcomes, lengths = zip(*(trial(rewards, ratio, rng) for _ in range(RUNS)), strict=True)
            median = np.median(lengths)
            shares = [f"{outcomes.count(outcome) / RUNS:.1%}" for outcome in ("promoted", "rejected")]
            rows.append([name, f"{ratio - 1:+.0%}", *shares, f"{median:,.0f}" if median < REQUESTS else "undecided"])
    print(table(rows))


if __name__ == "__main__":
    main()
