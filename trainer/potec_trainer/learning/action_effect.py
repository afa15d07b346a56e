"""h, as the later steps see it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.factors import Factors
from potec_trainer.learning.lesson import Lesson
from potec_trainer.learning.scorer import Scorer, total
from potec_trainer.learning.second_opinion import Opinion


@dataclass(frozen=True)
class ActionEffect:
    """h, and the score by which the second stage chooses. They differ at most in how much they trust regression."""

    lesson: Lesson
    h: Scorer
    score: Scorer
    trust: float  # what `score` keeps of regression; the first stage keeps as much of g
    base: float
    positions: Tensor  # the effect of each place in a slate
    proven: Indices  # the actions that retrieval knows to have succeeded

    @classmethod
    def of(cls, factors: Factors, opinion: Opinion | None, *more: Scorer | None) -> "ActionEffect":
        lesson, regression, positions = factors.lesson, factors.scorer(), factors.position_effects().detach()
        base, rest = lesson.likelihood.base, [scorer for scorer in more if scorer is not None]
        if opinion is None:
            h = total(regression, *rest)
            return cls(lesson, h, h, 1.0, base, positions, np.zeros(0, np.int64))
        h, score = total(opinion.predicting(regression), *rest), total(opinion.choosing(regression), *rest)
        return cls(
            lesson, h, score, opinion.share, base + opinion.blend.intercept, positions, opinion.retrieval.winners
        )

    def offset(self, rows: Indices) -> Tensor:
        """The part of a row's level that no choice changes."""
        place = (self.lesson.data.position[rows].astype(np.int64) - 1).clip(0, len(self.positions) - 1)
        return self.base + self.positions[torch.as_tensor(place)]

    def level(self, rows: Indices) -> Tensor:
        """All of a row's level but g."""
        return self.offset(rows) + self.h.logged(self.lesson.data, rows)
