"""Each method by its name."""

from potec.errors import InvalidInputError
from potec_trainer.fitted import Method
from potec_trainer.learning import pipeline

METHODS: dict[str, Method] = {"potec": pipeline.fit}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InvalidInputError(f"There is no method {name!r}. Choose one of: {', '.join(METHODS)}.")
    return METHODS[name]
