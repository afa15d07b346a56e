"""How much a model gives up to learn. Its posterior says where it is unsure, and the logs how much is left to find."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.action_effect import ActionEffect
from potec_trainer.learning.factors import Factors
from potec_trainer.learning.first_stage import Evidence, temperature
from potec_trainer.learning.scorer import Scorer, total

HALF_KNOWN = 1.3  # the information for each action, in levels, at which ignorance has halved
DOUBT = 0.2, 0.45  # the first stage's temperature as a share of the posterior's deviation, from no ignorance to full
LEAST_REGRET = 0.01  # the share of the best cluster's lead in levels that it gives up for that
MOST_REGRET = 0.12, 0.2  # the same, from no eagerness to full
MOST_LOSS = 0.04, 1.0  # the same in reward, which a link can make far more; from imported rows alone to none of them
OPTIMISM = 2.0  # deviations that are added to an action's score, at the most
LEAST_EAGERNESS = 0.02


@dataclass(frozen=True)
class Daring:
    factors: Factors
    rows: Indices
    ignorance: float  # from 1 with no rows to 0 with many for each action
    gathered: float  # the share of the rows that are the service's own

    @classmethod
    def of(cls, factors: Factors, rows: Indices) -> Self:
        lesson = factors.lesson
        of_a_row = float(lesson.likelihood.slope(torch.tensor(lesson.likelihood.base)))
        information = of_a_row * len(rows) / max(lesson.data.actions.served, 1)
        ignorance = 1 / (1 + (information / HALF_KNOWN) ** 2)
        return cls(factors, rows, ignorance, float(lesson.data.provenance.gathered(rows).mean()))

    @property
    def eagerness(self) -> float:
        """Exploring costs now and pays in the next training. Imported logs alone do not show that there will be one."""
        return self.ignorance * self.gathered

    def hopeful(self, h: ActionEffect) -> ActionEffect:
        """Chooses as if doubtful actions were better than they seem. What it predicts stays as it is."""
        if self.eagerness < LEAST_EAGERNESS:
            return h
        doubts = self.factors.doubt_by_action(self.rows)
        # An action that is added later gets no bonus, which makes it as doubtful as the typical one.
        bonus = Scorer.by_action(h.lesson.data, OPTIMISM * self.eagerness * h.trust * (doubts - doubts.median()))
        return replace(h, h=total(h.h, bonus.times(0)), score=total(h.score, bonus))

    def heat(self, h: ActionEffect, evidence: Evidence) -> float:
        """The first stage's temperature."""
        wanted = float(np.interp(self.ignorance, (0, 1), DOUBT)) * self.factors.doubt(self.rows) * h.trust
        return min(
            max(wanted, temperature(evidence.start, LEAST_REGRET)),
            temperature(evidence.start, float(np.interp(self.eagerness, (0, 1), MOST_REGRET))),
            temperature(
                evidence.start, float(np.interp(self.gathered, (0, 1), MOST_LOSS)), evidence.batch.cluster_value
            ),
        )
