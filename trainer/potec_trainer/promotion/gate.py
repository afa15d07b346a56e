"""The status that a new model gets."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from potec.records import Json
from potec.store.registry import Routing, Status

Standing = Literal["better", "worse", "unclear"]


class Circumstances(NamedTuple):
    """What the trainer knew, beside its findings."""

    promotion: str  # the setting
    live: str | None  # the model that was live when the training began
    misleading: bool = False  # the logs have a fault that can make a bad model look good
    protected: int | None = None  # a trial that an unproven model may not cut short
    twins: Mapping[str, str] = {}  # the serving models, by checksum
    damaged: str | None = None  # a live model that does not load


def standing(difference: Json | None) -> Standing:
    if difference is None or difference["low"] <= 0 <= difference["high"]:
        return "unclear"
    return "better" if difference["low"] > 0 else "worse"


def admit(found: Json, known: Circumstances, routing: Routing, checksum: str) -> tuple[Status, str]:
    """`routing` is today's, which a person or a review may have changed during the training."""
    if known.promotion == "always":
        return "live", "POTEC_PROMOTION is always."
    if known.promotion == "manual":
        return "waiting", "POTEC_PROMOTION is manual, so it serves once `potec models promote` names it."
    versus_logger = standing(found["versus_logger"])
    if routing.live in (None, known.damaged):
        if versus_logger == "worse":
            return "rejected", "It is clearly worse than the logger."
        vacancy = "No model was live" if routing.live is None else f"{routing.live} does not load"
        return "live", f"{vacancy}, and it is not clearly worse than the logger."
    twin = known.twins.get(checksum)
    if twin == routing.live or (routing.trial and twin == routing.trial.model):
        return "rejected", f"It is the very same model as {twin}, which is serving."
    versus_live = standing(found["versus_live"]) if routing.live == known.live else "unclear"
    if versus_live == "worse":
        return "rejected", f"It is clearly worse than {routing.live}."
    if versus_live == "better" and not known.misleading:
        return "live", f"It is clearly better than {routing.live}."
    if versus_live == "unclear" and versus_logger == "worse":
        return "rejected", f"It is clearly worse than the logger, and not clearly better than {routing.live}."
    if routing.trial and routing.trial.key == known.protected:
        return "waiting", f"{routing.trial.model} is ahead in its trial and was trained on nearly the same rows."
    doubt = "The warnings make its estimate unsafe" if versus_live == "better" else "The logs cannot settle it"
    return "trial", f"{doubt}, so it is tried against {routing.live}. Run `potec models review` or `potec schedule`."
