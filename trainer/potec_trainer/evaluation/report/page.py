"""`potec report`: a model's evaluation as one page that loads nothing else."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from potec import wording
from potec.findings import significance
from potec.settings import Settings
from potec.store import trials
from potec.store.database import Database
from potec_trainer.evaluation import verdict
from potec_trainer.evaluation.report import plots
from potec_trainer.evaluation.report.clusters import profiles
from potec_trainer.evaluation.stored import evaluate

MAX_CLUSTERS_LISTED = 30


def page(db: Database, settings: Settings, name: str | None, now: float) -> str:
    found, model, data = evaluate(db, settings, name, now)
    clusters = profiles(model.policy, data)
    losses = {step: loss for step, loss in model.summary.notes.get("curves", {}).items() if loss}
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
        significance=significance(found.versus_live or found.versus_logger),
        figures=verdict.figures(found),
        evidence=list(verdict.evidence(found)),
        names=verdict.ESTIMATOR_NAMES | verdict.WEIGHT_NAMES,
        trial=next((trial for trial in trials.listing(db) if trial.model == model.name), None),
        manifest=model.policy.runtime.model.manifest,
        rows=model.summary.rows or 0,
        written=wording.moment(now),
        clusters=clusters[:MAX_CLUSTERS_LISTED],
        plots={
            "estimates": found.estimate and plots.estimates(found),
            "weights": found.diagnostics and plots.weights(found.diagnostics),
            "clusters": plots.clusters(clusters),
            "curves": losses and plots.curves(losses),
        },
    )
