"""How much a model gives up to learn. Its posterior says where it is unsure, and the logs how much is left to find."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.action_effect import ActionEffect
from potec_trainer.learning.factors import Factors
from potec_trainer.learning.first_stage import temperature
from potec_trainer.learning.scorer import Scorer, total

HALF_KNOWN = 1.3  # the information for each action, in levels, at which ignorance has halved
# The pairs are for none and for the most: of ignorance in the first, of eagerness in the second.
DOUBT = 0.2, 0.45  # the first stage's temperature, as a share of the posterior's deviation
MOST_REGRET = 0.12, 0.2  # the share of its expected gain that it may give up for that
LEAST_REGRET = 0.01
OPTIMISM = 2.0  # deviations that are added to an action's score, at the most
LEAST_EAGERNESS = 0.02


@dataclass(frozen=True)
class Daring:
    factors: Factors
    rows: Indices
    ignorance: float  # from 1 with no rows to 0 with many for each action
    eagerness: float  # the same, times the share of the rows that the service gathered itself

    @classmethod
    def of(cls, factors: Factors, rows: Indices) -> Self:
        """Optimism costs now and pays in the next training. Imported logs alone do not show that there will be one."""
        lesson = factors.lesson
        of_a_row = float(lesson.likelihood.slope(torch.tensor(lesson.likelihood.base)))
        information = of_a_row * len(rows) / max(lesson.data.actions.served, 1)
        ignorance = 1 / (1 + (information / HALF_KNOWN) ** 2)
        return cls(factors, rows, ignorance, ignorance * float(lesson.gathered(rows).mean()))

    def hopeful(self, h: ActionEffect) -> ActionEffect:
        """Chooses as if doubtful actions were better than they seem. What it predicts stays as it is."""
        if self.eagerness < LEAST_EAGERNESS:
            return h
        doubts = self.factors.doubt_by_action(self.rows)
        # An action that is added later gets no bonus, which makes it as doubtful as the typical one.
        bonus = Scorer.by_action(h.lesson.data, OPTIMISM * self.eagerness * h.trust * (doubts - doubts.median()))
        return replace(h, h=total(h.h, bonus.times(0)), score=total(h.score, bonus))

    def heat(self, h: ActionEffect, cluster_values: Tensor) -> float:
        """The first stage's temperature."""
        wanted = float(np.interp(self.ignorance, (0, 1), DOUBT)) * self.factors.doubt(self.rows) * h.trust
        most = float(np.interp(self.eagerness, (0, 1), MOST_REGRET))
        return min(max(wanted, temperature(cluster_values, LEAST_REGRET)), temperature(cluster_values, most))
