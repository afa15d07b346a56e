"""A confidence sequence for the difference between two models' mean rewards: it holds at every look at once.

A request that had the chance p of going to its model gives z = +-(reward - centre) / p, plus for the challenger, and
the mean of z is the difference, however p changes over time. Where z >= -b, for every bet 0 < l < 1 / b,

    exp(l * sum(z - difference) - psi(l) * sum(z^2)),    psi(l) = (-log(1 - l b) - l b) / b^2

is a supermartingale (Fan, Grama and Liu's inequality), and so is its mean over bets. By Ville's inequality it ever
reaches 1 / RISK with a chance of RISK at most. b comes from the extreme rewards seen, so this is exact for clicks and
other rewards that soon reach their bounds, and asymptotic for the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

RISK = 0.025  # of each of the two wrong conclusions
BETS: list[float] = [0.8 / 2**step for step in range(12)]  # times 1 / b
MIN_REQUESTS = 50  # of each model


class Tally(NamedTuple):
    """Requests that had one chance of going to one model. Rewards are measured from a centre fixed beforehand."""

    challenger: bool
    chance: float
    requests: int
    total: float
    squares: float
    lowest: float
    highest: float


class Difference(NamedTuple):
    """The challenger's mean reward less the baseline's. An end is infinite until there is enough to go on."""

    value: float
    low: float
    high: float
    error: float  # the ordinary standard error


def difference(tallies: Sequence[Tally]) -> Difference:
    count = sum(tally.requests for tally in tallies)
    total = sum((1 if tally.challenger else -1) * tally.total / tally.chance for tally in tallies)
    squares = sum(tally.squares / tally.chance**2 for tally in tallies)
    fewest = min(sum(tally.requests for tally in tallies if tally.challenger == side) for side in (True, False))
    value = total / count if count else 0.0
    if fewest < MIN_REQUESTS or not 0 < squares < math.inf:
        return Difference(value, -math.inf, math.inf, math.inf)
    # Either model might yet earn any reward that one of them has.
    least, most = min(tally.lowest for tally in tallies), max(tally.highest for tally in tallies)
    if least == most:
        return Difference(0.0, -math.inf, math.inf, math.inf)
    steps = [(1 if t.challenger else -1) * reward / t.chance for t in tallies for reward in (least, most)]
    floor = max(map(abs, steps)) / 100
    below, above = (_slack(squares, max(bound, floor)) / count for bound in (-min(steps), max(steps)))
    return Difference(value, value - below, value + above, math.sqrt(squares) / count)


def _slack(squares: float, bound: float) -> float:
    """The sum of z - difference at which the mean over bets reaches 1 / RISK."""
    costs = [(-math.log1p(-bet) - bet) * squares / bound**2 for bet in BETS]
    goal = math.log(len(BETS) / RISK)
    low, high = 0.0, min((goal + cost) / bet for bet, cost in zip(BETS, costs, strict=True))
    for _ in range(30):
        middle = (low + high) / 2
        reached = sum(math.exp(bet * middle - cost - goal) for bet, cost in zip(BETS, costs, strict=True)) >= 1
        low, high = (low, middle) if reached else (middle, high)
    return high * bound
