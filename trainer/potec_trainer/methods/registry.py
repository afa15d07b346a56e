"""Each method by its name, with its settings. A new method is added here."""

from collections.abc import Callable
from functools import partial

from potec.errors import InvalidInputError
from potec_trainer.configs.default import PotecConfig
from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.baselines import fit_policy_gradient, fit_regression
from potec_trainer.methods.default import fit_potec
from potec_trainer.methods.options import Options
from potec_trainer.methods.paper import FirstStageFactory, fit_one_stage, fit_two_stages
from potec_trainer.policies.first_stage_networks import (
    GaussianOverEmbeddings,
    SoftmaxOverActions,
    softmax_over_clusters,
)
from potec_trainer.policies.fitted import FittedPolicy
from potec_trainer.propensities.logging_policy import LoggingPolicy

Method = Callable[[Dataset, Indices, Options, LoggingPolicy], FittedPolicy]

FIRST_STAGES: dict[str, FirstStageFactory] = {
    "potec-plain": softmax_over_clusters,
    "potec-embedding": GaussianOverEmbeddings,
    "potec-action": SoftmaxOverActions,
}
METHODS: dict[str, Method] = {
    "potec": partial(fit_potec, config=PotecConfig()),
    **{name: partial(fit_two_stages, config=PaperConfig(), make_first_stage=net) for name, net in FIRST_STAGES.items()},
    "potec-one-stage": partial(fit_one_stage, config=PaperConfig()),
    "regression": partial(fit_regression, config=PaperConfig()),
    "ips-pg": partial(fit_policy_gradient, config=PaperConfig(), doubly_robust=False),
    "dr-pg": partial(fit_policy_gradient, config=PaperConfig(), doubly_robust=True),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InvalidInputError(f"There is no method {name!r}. Choose one of: {', '.join(METHODS)}.")
    return METHODS[name]
