"""What a method is given."""

from dataclasses import dataclass

from potec.model import Model


@dataclass(frozen=True)
class Options:
    """What the user chooses. The methods' own settings are in `potec_trainer.configs`."""

    seed: int = 0
    method: str = "potec"
    clusters: int | None = None  # How many to learn. None leaves it to the method.
    clustering: str | None = None  # None takes the given clusters, unless there are none or `clusters` is set.
    previous: Model | None = None  # The live model, whose cluster map is kept unless a new one is clearly better.
