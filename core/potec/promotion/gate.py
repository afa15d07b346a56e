"""The gate, which gives a new model its status. docs/promotion.md has its rules as a table."""

from collections.abc import Mapping
from typing import NamedTuple

from potec.findings import TrainingSummary, significance
from potec.store.registry import CALLERS_BASELINE, Routing, Status
from potec.wording import listed


class GateInputs(NamedTuple):
    """What the gate needs to know besides the training's summary."""

    promotion: str  # the setting POTEC_PROMOTION
    live: str | None  # the model that was live when the training began
    protected_trial: int | None = None  # the key of a trial that only a clearly better model may end
    serving: Mapping[str, str] = {}  # the live model and the one on trial, by their checksums
    damaged: str | None = None  # a live model that does not load
    live_is_from_events: bool = False  # alone, with no rewards
    callers_send_baselines: bool = False


def admit(summary: TrainingSummary, inputs: GateInputs, routing: Routing, checksum: str) -> tuple[Status, str]:
    """The status and its reason. `routing` is the present one, which may have changed during the training."""
    if inputs.promotion == "always":
        return "live", "POTEC_PROMOTION is always."
    if inputs.promotion == "manual":
        return "waiting", "POTEC_PROMOTION is manual, so it serves once `potec models promote` names it."
    live, trial = routing.live, routing.trial
    if live is None and inputs.callers_send_baselines:
        return _admit_beside_baselines(summary, inputs, routing, checksum)
    if live in (None, inputs.damaged):
        return _admit_first(summary, live)

    duplicate = inputs.serving.get(checksum)
    if duplicate == live or (trial and duplicate == trial.model):
        return "rejected", f"It is the very same model as {duplicate}, which is serving."

    # Until rewards arrive no trial could end, and the newer model knows the newer actions and events.
    if inputs.live_is_from_events and live == inputs.live and not summary.rows and not summary.grave_faults:
        return "live", f"Neither it nor {live} has seen rewards, and it is the newer."

    # A comparison with a model that is no longer live counts for nothing.
    versus_live = significance(summary.versus_live) if live == inputs.live else "unclear"
    if versus_live == "worse":
        return "rejected", f"It is clearly worse than {live}."
    if versus_live == "better" and not summary.grave_faults:
        return "live", f"It is clearly better than {live}."
    if versus_live == "unclear" and significance(summary.versus_logger) == "worse":
        return "rejected", f"It is clearly worse than the logging policy, and not clearly better than {live}."
    if trial and trial.key == inputs.protected_trial:
        return "waiting", f"{trial.model} is ahead in its trial and was trained on nearly the same rows."
    cause = _untrusted(summary) if summary.grave_faults else "The logs cannot settle it"
    return "trial", f"{cause}, so it is tried against {live}. Run `potec models review` or `potec schedule`."


def _admit_beside_baselines(
    summary: TrainingSummary, inputs: GateInputs, routing: Routing, checksum: str
) -> tuple[Status, str]:
    """The caller's own ranker is serving, and only a trial can take the traffic from it."""
    trial = routing.trial
    if significance(summary.versus_logger) == "worse":
        return "rejected", "It is clearly worse than the logging policy."
    if trial and inputs.serving.get(checksum) == trial.model:
        return "rejected", f"It is the very same model as {trial.model}, which is serving."
    if trial and trial.key == inputs.protected_trial:
        return "waiting", f"{trial.model} is ahead in its trial against {CALLERS_BASELINE}."
    return "trial", (
        f"No model is live, so it is tried against {CALLERS_BASELINE}. Run `potec models review` or `potec schedule`."
    )


def _admit_first(summary: TrainingSummary, damaged: str | None) -> tuple[Status, str]:
    """With no working live model and no baselines, there is nothing to run a trial against."""
    if significance(summary.versus_logger) == "worse":
        return "rejected", "It is clearly worse than the logging policy."
    if summary.grave_faults:
        return "waiting", (
            f"{_untrusted(summary)}, and there is no live model to try it against. Do as the warning says and "
            "train again, or serve it all the same by naming it to `potec models promote`."
        )
    cause = "No model was live" if damaged is None else f"{damaged} does not load"
    if summary.rows == 0:
        return "live", f"{cause}."
    return "live", f"{cause}, and it is not clearly worse than the logging policy."


def _untrusted(summary: TrainingSummary) -> str:
    return f"Its estimate cannot be trusted ({listed(summary.grave_faults)})"
