"""The status that a new model gets."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from potec.records import Json
from potec.store.registry import Routing, Status
from potec.wording import listed

Standing = Literal["better", "worse", "unclear"]


class Circumstances(NamedTuple):
    """What the trainer knew, beside its findings."""

    promotion: str  # the setting
    live: str | None  # the model that was live when the training began
    grave_faults: Sequence[str] = ()  # faults of the logs that can make a bad model look good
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
            return "rejected", "It is clearly worse than the logging policy."
        if known.grave_faults:
            return "waiting", (
                f"{_unsafe(known)}, and there is no live model to try it against. Do as the warning says and "
                "train again, or serve it all the same by naming it to `potec models promote`."
            )
        vacancy = "No model was live" if routing.live is None else f"{routing.live} does not load"
        return "live", f"{vacancy}, and it is not clearly worse than the logging policy."
    twin = known.twins.get(checksum)
    if twin == routing.live or (routing.trial and twin == routing.trial.model):
        return "rejected", f"It is the very same model as {twin}, which is serving."
    versus_live = standing(found["versus_live"]) if routing.live == known.live else "unclear"
    if versus_live == "worse":
        return "rejected", f"It is clearly worse than {routing.live}."
    if versus_live == "better" and not known.grave_faults:
        return "live", f"It is clearly better than {routing.live}."
    if versus_live == "unclear" and versus_logger == "worse":
        return "rejected", f"It is clearly worse than the logging policy, and not clearly better than {routing.live}."
    if routing.trial and routing.trial.key == known.protected:
        return "waiting", f"{routing.trial.model} is ahead in its trial and was trained on nearly the same rows."
    doubt = _unsafe(known) if known.grave_faults else "The logs cannot settle it"
    return "trial", f"{doubt}, so it is tried against {routing.live}. Run `potec models review` or `potec schedule`."


def _unsafe(known: Circumstances) -> str:
    return f"Its estimate cannot be trusted ({listed(known.grave_faults)})"
