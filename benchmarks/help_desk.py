"""A help desk in plain English, with one article for each subject. A question names its subject among other words."""

import numpy as np

from potec.records import Json

_SUBJECTS = "refund delivery password invoice discount warranty address subscription battery screen printer keyboard"
_OTHER_WORDS = "please can you tell me about my the a i need some help with it today again why is this not there yet"
SUBJECTS = _SUBJECTS.split()
OTHER_WORDS = _OTHER_WORDS.split()


def articles() -> list[Json]:
    return [{"action": subject, "features": {"title": f"Questions about your {subject}"}} for subject in SUBJECTS]


def question(subject: str, words: int, rng: np.random.Generator) -> Json:
    return {"question": " ".join([subject, *rng.choice(OTHER_WORDS, words - 1)])}


def logs(rows: int, rng: np.random.Generator) -> list[Json]:
    """The articles were shown at random, and the right one always helped."""
    propensity = 1 / len(SUBJECTS)
    return [
        {"context": question(asked, 10, rng), "action": shown, "reward": int(shown == asked), "propensity": propensity}
        for asked, shown in rng.choice(SUBJECTS, (rows, 2)).tolist()
    ]
