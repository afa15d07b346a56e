"""All of `potec train`: load the logs, judge, fit, and store the model with the status that it has earned."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from potec.errors import BrokenModelError, CannotTrainError, ConflictError, NotFoundError
from potec.model import Model
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.promotion.gate import Circumstances, admit
from potec.promotion.review import review
from potec.records import Json
from potec.settings import Settings
from potec.store import logs, models, registry, runs
from potec.store.database import Database
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.loading import load
from potec_trainer.evaluation import splitting
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.evaluation.evaluator import FINDINGS, Judge, Rival, live_rival
from potec_trainer.evaluation.verdict import verdict
from potec_trainer.methods.fitting import check_trainable, fit_model
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import method_named
from potec_trainer.progress import task

FRESH_ROWS, FRESH_SHARE = 20_000, 0.25  # with either, the rows that the live model never saw are the only judges
NEWS = 0.1  # of a challenger's rows: with fewer new ones than this, a model does not cut its trial short


def train(
    db: Database,
    settings: Settings,
    options: Options,
    max_rows: int | None = None,
    clock: Callable[[], float] = time.time,
) -> Json:
    """Returns the stored summary, with the new model's id, its status and the reason for that."""
    method_named(options.method)
    with ExitStack() as held:
        try:
            held.enter_context(db.lock("train", wait=False))
        except ConflictError:
            raise ConflictError("Another training is running on this database. Try again when it has ended.") from None
        result = held.enter_context(runs.recorded(db, clock))
        stored = models.get(db, _train(db, settings, options, max_rows, clock))
        result.model, result.message = stored.model, f"{stored.status}: {stored.reason}"
    return {"model": stored.model, "status": stored.status, "reason": stored.reason} | stored.summary


def _train(db: Database, settings: Settings, options: Options, max_rows: int | None, clock: Callable[[], float]) -> str:
    started, snapshot = clock(), logs.snapshot(db)
    data = load(db, settings, started, newest=max_rows, at=snapshot)
    check_trainable(data.reward)
    everything = load(db, settings, started, at=snapshot) if len(data) == max_rows else data
    review(db, settings, started)  # a trial that is already won changes which model is the one to beat
    routing, keys = registry.routing(db), splitting.spans(data.key)
    live = live_rival(db, routing.live, settings.exploration, data.actions.catalogue_version)
    lineage, previous = _predecessor(db, live, keys) if max_rows is None else (None, None)
    options = replace(options, previous=previous)

    others = splitting.outside(everything.key, keys)
    enough_others = others.sum() >= max(splitting.MIN_JUDGES, min(len(data) / splitting.PARTS, FRESH_ROWS))
    if not enough_others:
        found = judged_by_folds(Judge(data, live, options.seed), options, settings.exploration)
    model, notes = fit_model(data, np.arange(len(data)), options)
    if enough_others:
        judge, policy = Judge(everything, live, options.seed), ModelPolicy(Runtime(model), settings.exploration)
        found = judge.findings([(policy, splitting.judges(judge.unit, others))], 1, refitted=False)

    inspection = inspect(everything, settings.default_reward)
    summary = {
        "rows": len(data),
        **found,
        "verdict": verdict(found),
        "warnings": inspection.warnings,
        "grave_faults": inspection.grave_faults,
        "method": options.method,
        "seed": options.seed,
        "actions": model.manifest.served,
        "clusters": len(model.manifest.clusters),
        "exploration": settings.exploration,
        "seconds": clock() - started,
        "notes": notes,
        "previous": lineage,
        "keys": keys,
    }
    protected = _protected_trial(db, settings, data, clock())
    serving = [model for model in models.listing(db) if model.status in ("live", "trial")]
    twins = {model.checksum: model.model for model in serving}
    damaged = routing.live if live is None else None
    known = Circumstances(settings.promotion, routing.live, inspection.grave_faults, protected, twins, damaged)
    return models.save(db, model, summary, partial(admit, found, known), clock())


def judged_by_folds(judge: Judge, options: Options, exploration: float) -> Json:
    """The findings for a model that will be fitted on all rows, from fits that each leave some out."""
    data, pool = judge.data, np.arange(len(judge.data))
    fresh = splitting.apart(judge.unit, judge.live.unseen(data)) if judge.live else pool
    if len(fresh) >= max(min(FRESH_ROWS, FRESH_SHARE * len(data)), splitting.PARTS * splitting.MIN_JUDGES):
        pool = fresh
    else:
        options = replace(options, previous=None)  # its clusters were learned from the rows that will judge
    folds = splitting.folds(judge.unit, pool, np.random.default_rng(options.seed))

    def cases() -> Iterator[tuple[ModelPolicy, Indices]]:
        with task("Fits to judge", len(folds)) as advance:
            for fitted, held_out in folds:
                yield ModelPolicy(Runtime(fit_model(data, fitted, options)[0]), exploration), held_out
                advance(1)

    if all(len(fold.fitted) for fold in folds):
        with suppress(CannotTrainError):
            return judge.findings(cases(), len(folds), refitted=True)
    return dict.fromkeys(FINDINGS)


def _predecessor(db: Database, live: Rival | None, keys: list[list[int]]) -> tuple[str | None, Model | None]:
    """The model whose clusters may be kept. On the live model's very rows it is that model's own, so runs repeat."""
    if live is None:
        return None, None
    if live.summary.get("keys") == keys:
        name = live.summary["previous"]
        with suppress(NotFoundError, BrokenModelError):
            return name, name and models.load(db, name)
    return live.name, live.policy.runtime.model


def _protected_trial(db: Database, settings: Settings, data: Dataset, now: float) -> int | None:
    """Without this, a trainer that runs often would end every trial before it could be won."""
    standing, trial = review(db, settings, now), registry.routing(db).trial
    if trial is None or standing.difference is None or standing.difference["value"] <= 0:
        return None
    challenger = models.get(db, trial.model).summary
    news = splitting.outside(data.key, challenger.get("keys", [])).sum()
    return trial.key if news < NEWS * challenger.get("rows", 0) else None
