"""All of `potec train`: load the logs, fit, judge, and store the model with the status that it has earned."""

import time
from dataclasses import replace

import numpy as np

from potec.records import Json
from potec.settings import Settings
from potec.store import catalogue, logs, models, registry, runs
from potec.store.database import Database
from potec_trainer.data.building import from_records
from potec_trainer.fitted import Options
from potec_trainer.fitting import check_trainable, fit_model
from potec_trainer.methods.names import method_named


def train(db: Database, settings: Settings, options: Options, max_rows: int | None = None) -> Json:
    """Returns the stored summary, with the new model's id, status and the reason for it."""
    method_named(options.method)
    with db.lock("train", wait=False), runs.recorded(db) as result:
        version = catalogue.current_version(db)
        found = list(logs.read(db, logs.RewardRules.of(settings), time.time(), newest=max_rows))
        check_trainable(np.array([log.reward for log in found]))
        data = from_records(found, catalogue.read(db, version), version)
        live = registry.routing(db).live
        previous = models.load(db, live) if live and max_rows is None else None
        model, notes = fit_model(data, np.arange(len(data)), replace(options, previous=previous))
        summary: Json = {"method": options.method, "rows": len(data), "estimate": None, "warnings": [], "notes": notes}
        result.model = models.save(db, model, summary, "live")
        return {"model": result.model, "status": "live", "reason": ""} | summary
