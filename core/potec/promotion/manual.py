"""Changes of the live model that a person asks for. Each returns a sentence for that person."""

from potec.errors import InvalidInputError
from potec.store import models, registry
from potec.store.database import Database
from potec.store.registry import Expected


def promote_manually(db: Database, name: str, reason: str | None, expected: Expected | None = None) -> str:
    from potec.policy.runtime import Runtime  # onnxruntime is slow to import, and a rollback does not need it
    from potec.policy.served import ModelPolicy

    model = models.resolve(db, name)
    # Refuse a model that does not load. A running service would keep its old one, but a new service would have none.
    ModelPolicy(Runtime(models.load(db, model)), 0.0).warm()
    trial = registry.routing(db).trial
    change = registry.promote(db, model, _reason("Promoted by hand", reason), expected=expected)
    if change is None:
        return f"{model} is live already." + (f" The trial of {trial.model} has ended." if trial else "")
    return f"{model} is live" + (f", in place of {change.previous}." if change.previous else ".")


def roll_back_manually(db: Database, reason: str | None, expected: Expected | None = None) -> str:
    recorded = _reason("Rolled back by hand", reason)
    if trial := registry.end_first_trial(db, recorded, expected):
        return f"The trial of {trial.model} has ended. No model is live, so the callers' baselines are served."
    change = registry.rollback(db, recorded, expected=expected)
    return f"{change.model} is live again, in place of {change.previous}."


def _reason(what: str, given: str | None) -> str:
    if given and not given.isprintable():
        raise InvalidInputError("--reason must be one line of printable text.")
    return f"{what}: {given}" if given else f"{what}."
