"""How much the default method explores of itself: by an upper confidence bonus, and by the first stage's temperature.

Both follow the posterior standard deviation of h, and fade as the logs grow. Both are fixed at training, so the
propensities stay exact.
"""

from dataclasses import replace

import numpy as np

from potec_trainer.data.dataset import Indices
from potec_trainer.nn.scorer import Scorer, sum_of
from potec_trainer.policies.first_stage import FirstStageRows
from potec_trainer.policies.temperature import temperature_for_regret
from potec_trainer.reward_models.factorised import Factorisation
from potec_trainer.reward_models.h import SecondStage
from potec_trainer.reward_models.model import RewardModel


class Exploration:
    def __init__(self, posterior: Factorisation, rows: Indices) -> None:
        training = posterior.training_set
        self._posterior = posterior
        self._rows = rows
        self._config = training.config.exploration
        information_per_action = training.likelihood.base_curvature * len(rows) / max(training.data.actions.served, 1)
        # This falls from 1 with no rows to 0 with many for each action.
        self._uncertainty = 1 / (1 + (information_per_action / self._config.half_information) ** 2)
        self._served_share = float(training.data.provenance.is_served(rows).mean())
        self._has_events = training.data.next_action is not None
        # Exploring costs now and pays in the next training. Imported logs alone do not show that there will be one.
        self._optimism = self._uncertainty * self._served_share

    def add_bonus(self, f: RewardModel, second_stage: SecondStage) -> tuple[RewardModel, SecondStage]:
        """The second stage then chooses as if uncertain actions were better than they seem. f predicts as before."""
        if self._optimism < self._config.min_optimism:
            return f, second_stage
        std = self._posterior.std_by_action(self._rows)
        # An action that is added later gets no bonus, so the typical action gets none either.
        bonuses = self._config.bonus_stds * self._optimism * second_stage.regression_share * (std - std.median())
        bonus = Scorer.of_biases(self._posterior.training_set.data, bonuses)
        # h and the score must keep the same action vectors, so h takes the bonus's column too, with a weight of 0.
        h = sum_of(f.h, bonus.scaled(0))
        return f.with_parts(h=h), replace(second_stage, score=sum_of(second_stage.score, bonus))

    def temperature(self, second_stage: SecondStage, rows: FirstStageRows) -> float:
        """The first stage's: a share of the posterior standard deviation, within bounds on the regret that it costs."""
        config = self._config
        share = _between(config.temperature_share, self._uncertainty)
        wanted = share * self._posterior.typical_std(self._rows) * second_stage.regression_share
        values = rows.initial_values
        lowest = temperature_for_regret(values, config.min_regret)
        highest_by_score = temperature_for_regret(values, _between(config.max_regret, self._optimism))
        # A policy that starts from events has much to lose, and the events have done most of the exploring.
        max_reward_regret = _between(config.max_reward_regret, 0 if self._has_events else self._served_share)
        highest_by_reward = temperature_for_regret(values, max_reward_regret, rows.batch.cluster_value)
        return min(max(wanted, lowest), highest_by_score, highest_by_reward)


def _between(ends: tuple[float, float], share: float) -> float:
    return float(np.interp(share, (0, 1), ends))
