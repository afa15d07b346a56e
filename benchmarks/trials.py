"""How simulated trials end, reviewed again and again as `potec models review` would.

python -m benchmarks.trials
"""

from collections import Counter

import numpy as np

from potec.promotion.review import WIDE_SHARE, next_step
from potec.promotion.sequential import Tally, difference
from potec.store.registry import FIRST_SHARE
from potec.wording import table

RUNS, REQUESTS, REVIEWED_EVERY = 400, 100_000, 500
# Each gives so many rewards, with a mean that is `level` times the baseline's.
REWARDS = {
    "clicks, 3%": lambda rng, count, level: 1.0 * (rng.random(count) < 0.03 * level),
    "money": lambda rng, count, level: (rng.random(count) < 0.05 * level) * rng.lognormal(3, 1.2, count),
    "Gaussian": lambda rng, count, level: rng.normal(level, 2, count),
}


def trial(rewards, level, rng, requests=REQUESTS, every=REVIEWED_EVERY):
    """The outcome, and the requests that it took."""
    centre, share, tallies = rewards(rng, 2000, 1).mean(), FIRST_SHARE, {}
    for done in range(every, requests + 1, every):
        tried = rng.binomial(every, share)
        for challenger, chance, count in ((True, share, tried), (False, 1 - share, every - tried)):
            if count:
                earned = rewards(rng, count, level if challenger else 1) - centre
                old = tallies.get((challenger, chance), Tally(challenger, chance, 0, 0, 0, np.inf, -np.inf))
                sums = old.requests + count, old.total + earned.sum(), old.squares + earned @ earned
                ends = min(old.lowest, earned.min()), max(old.highest, earned.max())
                tallies[challenger, chance] = Tally(challenger, chance, *sums, *ends)
        outcome = next_step(difference(list(tallies.values())), share)
        if outcome in ("promoted", "rejected"):
            return outcome, done
        share = WIDE_SHARE if outcome == "widened" else share
    return "undecided", requests


def main():
    rng, rows = np.random.default_rng(0), [["rewards", "challenger", "promoted", "rejected", "median requests"]]
    for name, rewards in REWARDS.items():
        for level in (0.9, 1.0, 1.1, 1.5):
            outcomes, lengths = zip(*(trial(rewards, level, rng) for _ in range(RUNS)), strict=True)
            counts, median = Counter(outcomes), np.median(lengths)
            shares = [f"{counts[outcome] / RUNS:.1%}" for outcome in ("promoted", "rejected")]
            rows.append([name, f"{level - 1:+.0%}", *shares, f"{median:,.0f}" if median < REQUESTS else "undecided"])
    print(table(rows))


if __name__ == "__main__":
    main()
