"""The kinds of field. Each writes one leaf of a record into its encoding, and ignores what it cannot read."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from potec.features.values import as_category, as_number, as_terms

CLIP = 5.0  # deviations; a wild value must not throw a network far from what it was trained on


@dataclass(slots=True)
class Category:
    """One token for the value."""

    path: str
    tokens: dict[str, int]

    def write(self, value: Any, values: list[float], tokens: list[int], weights: list[float]) -> None:
        if type(value) is list:
            for term in as_terms(value, split=False):
                self.write(term, values, tokens, weights)
        elif token := self.tokens.get(value if type(value) is str else as_category(value)):
            tokens.append(token)
            weights.append(1.0)


@dataclass(slots=True)
class Number:
    """A standardised value. A gap is 0, and `presence` is the token that tells it from a value at the mean."""

    path: str
    slot: int
    mean: float
    deviation: float
    knee: float  # where above 0, the value is first put on a scale that is logarithmic beyond this
    presence: int

    def write(self, value: Any, values: list[float], tokens: list[int], weights: list[float]) -> None:
        plain = (type(value) is float or type(value) is int) and -1e300 < value < 1e300
        number = value if plain else _last_number(value)
        if number is None:
            return
        score = ((math.asinh(number / self.knee) if self.knee else number) - self.mean) / self.deviation
        values[self.slot] = CLIP if score > CLIP else -CLIP if score < -CLIP else score
        if self.presence:
            tokens.append(self.presence)
            weights.append(1.0)


@dataclass(slots=True)
class RareNumber:
    """A number that most records lack: a token, weighted by the value."""

    path: str
    token: int
    scale: float

    def write(self, value: Any, values: list[float], tokens: list[int], weights: list[float]) -> None:
        if number := _last_number(value):
            tokens.append(self.token)
            weights.append(max(-CLIP, min(CLIP, number / self.scale)))


@dataclass(slots=True)
class Vector:
    """A list of numbers of one length. Its members share a scale, which keeps an embedding's geometry."""

    path: str
    slot: int
    means: list[float]
    deviations: list[float]

    def write(self, value: Any, values: list[float], tokens: list[int], weights: list[float]) -> None:
        if type(value) is not list:
            return
        for slot, (member, mean, deviation) in enumerate(
            zip(value, self.means, self.deviations, strict=False), self.slot
        ):
            number = member if type(member) is float and member - member == 0 else as_number(member)
            if number is not None:
                score = (number - mean) / deviation
                values[slot] = CLIP if score > CLIP else -CLIP if score < -CLIP else score


@dataclass(slots=True)
class Terms:
    """The members of a list, or the words of a text, as TF-IDF weights of length 1."""

    path: str
    tokens: dict[str, int]
    first: int
    rarity: list[float]  # by token, counted from `first`
    split: bool

    def write(self, value: Any, values: list[float], tokens: list[int], weights: list[float]) -> None:
        counts = Counter(filter(None, map(self.tokens.get, as_terms(value, self.split))))
        raw = [self.rarity[token - self.first] * math.sqrt(count) for token, count in counts.items()]
        length = math.hypot(*raw)
        tokens += counts
        weights += [weight / length for weight in raw]


def _last_number(value: Any) -> float | None:
    return as_number(value[-1] if type(value) is list and value else value)


Field = Category | Number | RareNumber | Vector | Terms
# Stored models name their fields' kinds by these words.
KINDS: dict[str, type[Field]] = {
    "category": Category,
    "number": Number,
    "rare_number": RareNumber,
    "vector": Vector,
    "terms": Terms,
}
