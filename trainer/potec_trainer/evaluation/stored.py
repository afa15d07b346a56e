"""`potec evaluate`: what the logs say of a stored model."""

from dataclasses import dataclass

from potec.records import Json
from potec.settings import Settings
from potec.store import models, registry
from potec.store.database import Database
from potec_trainer.data.dataset import Dataset
from potec_trainer.data.loading import load
from potec_trainer.evaluation import splitting
from potec_trainer.evaluation.checks.context_fields import field_warnings
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.evaluation.evaluator import FINDINGS, Judge, Rival, live_rival, stored_rival
from potec_trainer.evaluation.verdict import training_recalled, verdict


@dataclass(frozen=True)
class Evaluation:
    found: Json
    subject: Rival
    data: Dataset


def evaluate(db: Database, settings: Settings, which: str | None, now: float, seed: int = 0) -> Evaluation:
    """On the rows that the model was not trained on. Where there are too few, the findings of its training stand."""
    live = registry.routing(db).live
    stored = models.get(db, models.resolve(db, which or live or "latest"))
    data = load(db, settings, now)
    version = data.actions.catalogue_version
    subject = stored_rival(db, stored.model, settings.exploration, version)
    found, unseen = dict.fromkeys(FINDINGS), subject.unseen(data)
    if unseen.sum() >= splitting.MIN_JUDGES:
        other_live = None if live == stored.model else live_rival(db, live, settings.exploration, version)
        judge = Judge(data, other_live, seed, stored=subject)
        found = judge.findings([(subject.policy, splitting.judges(judge.unit, unseen))], 1, refitted=False)
    at_training = stored.summary.get("estimate")
    comparisons = {name: stored.summary.get(name) for name in ("versus_logger", "versus_live")}
    basis = f"These figures are from today's logs. {training_recalled(stored.summary)}"
    if found["estimate"] is None:
        found = {name: stored.summary.get(name) for name in FINDINGS}
        basis = "These figures are from its training, since too few rows are new to it."
    inspection = inspect(data, settings.default_reward)
    found = {
        "model": stored.model,
        "status": stored.status,
        "reason": stored.reason,
        **found,
        "verdict": verdict(found),
        "basis": basis,
        "at_training": at_training,
        "comparisons_at_training": comparisons,
        "warnings": field_warnings(db, stored, subject.policy.runtime.model) + inspection.warnings,
        "grave_faults": inspection.grave_faults,
    }
    return Evaluation(found, subject, data)
