"""The registry as `potec models list` shows it."""

from dataclasses import asdict

from potec.records import Json
from potec.store import models, registry, trials
from potec.store.database import Database
from potec.wording import interval, moment, table

CHANGES_SHOWN = 10


def overview(db: Database) -> Json:
    """Every list is newest first."""
    stored = models.listing(db)
    running = [trial for trial in trials.listing(db, 1) if trial.ended is None]
    return {
        "live": next((model.model for model in stored if model.status == "live"), None),
        "trial": {name: getattr(running[0], name) for name in ("model", "baseline", "share", "finding")}
        if running
        else None,
        "models": [
            {"model": model.model, "status": model.status, "time": moment(model.time), "reason": model.reason}
            | {name: model.summary.get(name) for name in ("method", "rows", "estimate")}
            for model in stored
        ],
        "history": [asdict(change) | {"time": moment(change.time)} for change in registry.history(db)],
    }


def overview_text(found: Json) -> str:
    if not found["models"]:
        return "There is no model yet. Run `potec train`."
    rows = [
        [m["model"], m["status"], m["time"], m["method"] or "", f"{m['rows'] or 0:,}", interval(m["estimate"])]
        for m in found["models"]
    ]
    parts = [table([["model", "status", "trained", "method", "rows", "estimate (95% interval)"], *rows])]
    if trial := found["trial"]:
        about = f"{trial['model']} is on trial against {trial['baseline']}, with {trial['share']:.0%} of the traffic."
        parts.append(f"{about} {trial['finding'] or 'It has not been reviewed yet.'}")
    if changes := found["history"][:CHANGES_SHOWN]:
        parts.append(
            table([["live from", "model", "reason"], *([c["time"], c["model"], c["reason"]] for c in changes)])
        )
    return "\n\n".join(parts)
