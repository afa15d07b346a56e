"""`potec report`: a model's evaluation as one page that loads nothing else."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from potec import wording
from potec.promotion.gate import standing
from potec.settings import Settings
from potec.store import trials
from potec.store.database import Database
from potec_trainer.evaluation import verdict
from potec_trainer.evaluation.report import plots
from potec_trainer.evaluation.report.clusters import profiles
from potec_trainer.evaluation.stored import evaluate

CLUSTERS_LISTED = 30


def page(db: Database, settings: Settings, which: str | None, now: float) -> str:
    evaluation = evaluate(db, settings, which, now)
    found, subject = evaluation.found, evaluation.subject
    clusters = profiles(subject.policy, evaluation.data)
    losses = {step: loss for step, loss in subject.summary.get("notes", {}).get("curves", {}).items() if loss}
    judged = found["estimate"] is not None
    environment = Environment(
        loader=PackageLoader("potec_trainer.evaluation.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"interval": wording.interval, "number": wording.number, "whole": "{:,.0f}".format}
    environment.filters["percent"] = "{:.1%}".format
    return environment.get_template("page.html").render(
        found=found,
        standing=standing(found["versus_live"] or found["versus_logger"]),
        figures=verdict.figures(found) if judged else [],
        evidence=list(verdict.evidence(found)) if judged else [],
        names=verdict.ESTIMATOR_NAMES | verdict.WEIGHT_NAMES,
        trial=next((trial for trial in trials.listing(db) if trial.model == subject.name), None),
        manifest=subject.policy.runtime.model.manifest,
        rows=subject.summary.get("rows", 0),
        written=wording.moment(now),
        clusters=clusters[:CLUSTERS_LISTED],
        plots={
            "estimates": judged and plots.estimates(found),
            "weights": judged and plots.weights(found["diagnostics"]["weights"]),
            "clusters": plots.clusters(clusters),
            "curves": losses and plots.curves(losses),
        },
    )
