"""A problem that is quick to learn: each of five kinds of visitor mostly likes one of five actions."""

import json

import numpy as np

from potec.records import Action
from potec.store import catalogue
from tests.support.decision_rows import add_imported

ACTIONS = [Action(f"a{n}") for n in range(5)]
LIKED, OTHERWISE = 0.8, 0.1


def records(count, seed, liked=LIKED, otherwise=OTHERWISE):
    """Logs of a uniform logger."""
    rng = np.random.default_rng(seed)
    for kind, action in rng.integers(5, size=(count, 2)).tolist():
        reward = int(rng.random() < (liked if kind == action else otherwise))
        yield {"context": {"kind": f"k{kind}"}, "action": f"a{action}", "reward": reward, "propensity": 0.2}


def add_logs(db, count, seed, time=0, **rates):
    catalogue.put(db, ACTIONS)
    rows = [
        record | {"context": json.dumps(record["context"]), "time": time} for record in records(count, seed, **rates)
    ]
    add_imported(db, rows, finished=time)


def true_value(policy):
    liking = np.mean([policy.consider({"kind": f"k{n}"}).decision_for(f"a{n}").propensity for n in range(5)])
    return OTHERWISE + (LIKED - OTHERWISE) * liking
