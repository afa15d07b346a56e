"""A confidence sequence for the difference between two models' mean rewards: it holds at every look at once.

A request that went to its model with probability p gives z = +-(reward - centre) / p, with plus for the challenger.
The mean of z is the difference, however p changes over time. Where z >= -b, for every bet 0 < l < 1 / b,

    exp(l * sum(z - difference) - psi(l) * sum(z^2)),    psi(l) = (-log(1 - l b) - l b) / b^2

is a supermartingale (Fan, Grama and Liu, 2015), and so is its mean over bets. By Ville's inequality, the probability
that it ever reaches 1 / ALPHA is at most ALPHA. b comes from the extreme rewards seen, so this is exact for clicks and
other rewards that soon reach their bounds, and asymptotic for the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

ALPHA = 0.025  # the probability of each of the two wrong conclusions
BETS: list[float] = [0.8 / 2**step for step in range(12)]  # in units of 1 / b
MIN_REQUESTS = 50  # of each model
_BISECTIONS = 30


class Tally(NamedTuple):
    """The centred rewards of the requests that went to one model with one probability."""

    challenger: bool
    probability: float
    requests: int
    total: float
    squares: float
    lowest: float
    highest: float

    def z(self, reward: float) -> float:
        return (reward if self.challenger else -reward) / self.probability


class Difference(NamedTuple):
    """The challenger's mean reward less the baseline's. It is unbounded until there is enough to go on."""

    value: float
    low: float = -math.inf
    high: float = math.inf
    standard_error: float = math.inf


def difference(tallies: Sequence[Tally]) -> Difference:
    count = sum(tally.requests for tally in tallies)
    of_challenger = sum(tally.requests for tally in tallies if tally.challenger)
    value = sum(tally.z(tally.total) for tally in tallies) / count if count else 0.0
    squares = sum(tally.squares / tally.probability**2 for tally in tallies)
    if min(of_challenger, count - of_challenger) < MIN_REQUESTS or not 0 < squares < math.inf:
        return Difference(value)

    # Either model might yet earn any reward that one of them has.
    lowest = min(tally.lowest for tally in tallies)
    highest = max(tally.highest for tally in tallies)
    if lowest == highest:
        return Difference(0.0)
    extremes = [tally.z(reward) for tally in tallies for reward in (lowest, highest)]
    min_bound = max(map(abs, extremes)) / 100  # b must be above 0
    below = _boundary(squares, max(-min(extremes), min_bound)) / count
    above = _boundary(squares, max(max(extremes), min_bound)) / count
    return Difference(value, value - below, value + above, math.sqrt(squares) / count)


def _boundary(squares: float, bound: float) -> float:
    """The sum of z - difference at which the mean over bets reaches 1 / ALPHA, found by bisection. `bound` is b."""
    penalties = {bet: (-math.log1p(-bet) - bet) * squares / bound**2 for bet in BETS}
    log_goal = math.log(len(BETS) / ALPHA)
    low = 0.0
    high = min((log_goal + penalty) / bet for bet, penalty in penalties.items())  # Here one bet alone reaches it.
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if sum(math.exp(bet * middle - penalty - log_goal) for bet, penalty in penalties.items()) >= 1:
            high = middle
        else:
            low = middle
    return high * bound
