"""A world of events in which people mostly go on to the sequel of what they last took."""

import numpy as np

from potec.records import Action, Event

ACTIONS = 60
CATALOGUE = [Action(f"sku-{n}") for n in range(ACTIONS)]
DAY = 86_400


def sequel(number):
    return (number + 7) % ACTIONS


def events(people=300, each=5, seed=0):
    """Everyone's first action is sku-0 in a third of the cases."""
    rng = np.random.default_rng(seed)
    for person in range(people):
        taken = 0 if rng.random() < 1 / 3 else int(rng.integers(ACTIONS))
        for day in range(1, each + 1):
            yield Event(f"u-{person}", f"sku-{taken}", time=float(day * DAY))
            taken = sequel(taken) if rng.random() < 0.7 else int(rng.integers(ACTIONS))
