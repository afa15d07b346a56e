"""Finds the fields that a text model should read: the prose of contexts, and the titles and names of actions."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from potec.features.encoder import Encoder
from potec.features.fields import Sentence, Terms
from potec.features.text_model import TextModel
from potec.features.values import as_sentence
from potec.records import Json

# A word has letters alone, but for the punctuation around and within it. An id, an address or a version has more.
_WORD = re.compile(r"\W*[^\W\d]+(?:[-'\u2019,\u3001\u3002\uff0c][^\W\d]+)*\W*")
_FIRST_NON_LATIN = "\u0370"


@dataclass(frozen=True)
class SentenceConfig:
    max_fields: int = 3  # of contexts, and as many of actions; each costs a run of the text model
    # The others are rules of thumb.
    min_word_share: float = 0.5  # of the pieces between a field's spaces
    min_distinct_share: float = 0.5  # of the actions' values, for short ones to be names and not categories
    # A vector's members together vary as much as this many numbers. With a variance of 1 each, they would drown the
    # other fields wherever the trainer looks for the values' principal axes.
    total_variance: float = 16


CONFIG = SentenceConfig()


def sentence_paths(encoder: Encoder, sample: Iterable[Json], of_actions: bool) -> list[str]:
    """The paths whose values are natural language, those with the most distinct values first."""
    profiles = encoder.profiles or {}
    columns: dict[str, list[str]] = {}
    for record in sample:
        for path, value in encoder.leaves(record).items():
            spelling = profiles[path].spelling if path in profiles else None
            if spelling and spelling.kind == "text" and not spelling.separator and (text := as_sentence(value)):
                columns.setdefault(path, []).append(text)

    distinct_counts = {}
    for path, column in columns.items():
        distinct = set(column)
        is_prose = any(isinstance(field, Terms) and field.split for field in encoder.by_path[path])
        are_names = of_actions and len(distinct) >= max(2, CONFIG.min_distinct_share * len(column))
        if (is_prose or are_names) and _word_share(distinct) >= CONFIG.min_word_share:
            distinct_counts[path] = len(distinct)
    return sorted(distinct_counts, key=lambda path: (-distinct_counts[path], path))[: CONFIG.max_fields]


def with_sentences(
    encoder: Encoder, paths: list[str], sample: Sequence[Json], text_model: TextModel, of_actions: bool
) -> Encoder:
    """The encoder with one more field for each of the paths. Their words stay features too."""
    fields = list(encoder.fields)
    width = encoder.width
    for path in paths:
        found = (text_model.vector(encoder.leaves(record).get(path), of_actions) for record in sample)
        vectors = np.array([vector for vector in found if vector is not None], np.float64)
        # Texts that the model cannot tell apart, such as those in a script that it lacks, would teach nothing.
        if len(vectors) < 2 or (variance := vectors.var(axis=0).sum()) < 1e-6:
            continue
        dimension = vectors.shape[1]
        deviation = math.sqrt(variance / CONFIG.total_variance)
        fields.append(Sentence(path, width, vectors.mean(axis=0).tolist(), [deviation] * dimension, of_actions))
        width += dimension
    if width == encoder.width:
        return encoder
    return Encoder(fields, width, encoder.vocabulary, encoder.profiles, text_model)


def _word_share(texts: set[str]) -> float:
    pieces = [piece for text in texts for piece in text.split()]
    # Many scripts write vowels as marks, which the pattern does not count as letters.
    words = [piece for piece in pieces if _WORD.fullmatch(piece) or piece[0] >= _FIRST_NON_LATIN]
    return len(words) / len(pieces)
