"""`potec evaluate`: what the logs say of a stored model."""

from dataclasses import dataclass

from potec.records import Json
from potec.settings import Settings
from potec.store import models, registry
from potec.store.database import Database
from potec.wording import interval
from potec_trainer.data.dataset import Dataset
from potec_trainer.data.loading import load
from potec_trainer.evaluation import splitting
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.evaluation.judging import FINDINGS, Judge, Rival, live_rival, stored_rival
from potec_trainer.evaluation.verdict import verdict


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
    if unseen.sum() >= splitting.FEWEST_JUDGES:
        judge = Judge(data, None if live == stored.model else live_rival(db, live, settings.exploration, version), seed)
        found = judge.findings([(subject.policy, splitting.judges(judge.unit, unseen))], 1, refitted=False)
    at_training = stored.summary.get("estimate")
    basis = f"These figures are from today's logs; at its training the estimate was {interval(at_training)}."
    if found["estimate"] is None:
        found = {name: stored.summary.get(name) for name in FINDINGS}
        basis = "These figures are from its training, since too few rows are new to it."
    found = {
        "model": stored.model,
        "status": stored.status,
        "reason": stored.reason,
        **found,
        "verdict": verdict(found),
        "basis": basis,
        "at_training": at_training,
        "warnings": inspect(data, settings.default_reward).warnings,
    }
    return Evaluation(found, subject, data)
