"""Every setting of the paper's methods and baselines. `PaperConfig`, at the end, holds them all.

The paper fixes the number of hidden layers. The other values were tuned on its synthetic task; see docs/paper.md.
"""

import math
from dataclasses import dataclass, field

from potec_trainer.configs.default import ValidationConfig


@dataclass(frozen=True)
class TrainingConfig:
    """How one network is trained."""

    epochs: int  # for a small log; a large one gets fewer
    learning_rate: float = 0.01
    weight_decay: float = 1.0
    entropy_bonus: float = 0.0  # For a policy: its size at first, in standard deviations of the reward.
    selected_share: float = 1.0  # For IPS-PG and DR-PG: the share of the actions that the action selector keeps.
    max_weight: float = math.inf  # For IPS-PG and DR-PG: importance weights are clipped here.
    pessimism: float = 0.0  # For regression: how hard f is pulled down for the actions that a row did not try.


@dataclass(frozen=True)
class NetworkConfig:
    """The shape of the networks, and the reward network's penalties."""

    hidden_sizes: tuple[int, ...] = (64, 64, 64)
    dimension: int = 32  # of an action's vector
    skip_std: float = 0.03  # of the first weights of the linear path beside the hidden layers

    early_stopping: ValidationConfig = field(default=ValidationConfig(share=0.1, max_rows=8192))
    # With a smaller share of the rows in pairs, pairwise regression would throw away too much of the log.
    min_paired_share: float = 0.5
    # The penalty on id embeddings, against the sum of squared errors. Without features they are all that there is.
    ridge: float = 100.0
    ridge_without_features: float = 3.0
    # Pessimism pulls so many random actions, and as many logged ones, toward this quantile of the rewards.
    pessimism_actions: int = 128
    pessimism_quantile: float = 0.1
    lipschitz_penalty: float = 10.0  # on the square of a slope's excess over 1
    max_positions: int = 20
    position_scale: float = 10.0  # This lets a single number keep up with the networks, and outgrow the weight decay.


@dataclass(frozen=True)
class PaperConfig:
    network: NetworkConfig = NetworkConfig()
    regression: TrainingConfig = TrainingConfig(epochs=20)
    first_stage: TrainingConfig = TrainingConfig(epochs=15, entropy_bonus=0.3)
    one_stage: TrainingConfig = TrainingConfig(epochs=8, entropy_bonus=0.3)
    action_gradient: TrainingConfig = TrainingConfig(epochs=8, entropy_bonus=0.1, selected_share=0.5, max_weight=3.0)

    # The regression baseline is a softmax of f, at this share of f's standard deviation within a context.
    regression_temperature: float = 0.02
    # Exploration within a cluster is a softmax at this temperature, in standard deviations of the reward.
    exploration_temperature: float = 0.3
    # For a policy that is a softmax already, exploration divides its logits by this.
    softmax_exploration_temperature: float = 3.0
