"""Each method by its name."""

from functools import partial

from potec.errors import InvalidInputError
from potec_trainer.fitted import Method
from potec_trainer.learning import pipeline
from potec_trainer.methods import baselines, variants

METHODS: dict[str, Method] = {
    "potec": pipeline.fit,
    "potec-plain": partial(variants.two_stage, variants.over_clusters),
    "potec-one-stage": variants.one_stage,
    "potec-embedding": partial(variants.two_stage, variants.over_representations),
    "potec-action": partial(variants.two_stage, variants.over_actions),
    "regression": baselines.regression,
    "ips-pg": partial(baselines.policy_gradient, doubly_robust=False),
    "dr-pg": partial(baselines.policy_gradient, doubly_robust=True),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InvalidInputError(f"There is no method {name!r}. Choose one of: {', '.join(METHODS)}.")
    return METHODS[name]
