"""Follows the registry and the catalogue. A model is verified and warmed before any request sees it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from potec.errors import BrokenModelError, NotFoundError
from potec.features.monitoring import FieldMonitor
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.settings import Settings
from potec.store import catalogue, registry, serving_state
from potec.store.database import Database
from potec_service.models.cache import load_shared
from potec_service.models.throttle import Pace
from potec_service.models.traffic_split import Lineup, Served
from potec_service.monitoring import metrics

LOOKS = 5  # at the database, in each reload interval
PACED = 0.5  # of that interval, after which loading takes no more rests
RETRY_RELOADS = 12  # a model that failed to load rests for this many reload intervals
STAND_INS = 5  # earlier live models that a starting worker tries when the live one is broken
log = logging.getLogger(__name__)


class Reloader:
    training: serving_state.TrainingStatus  # kept for the metrics, so that a scrape needs no database

    def __init__(self, db: Database, settings: Settings, scratch: Path) -> None:
        self._db, self._settings, self._scratch = db, settings, scratch
        self._lock = threading.Lock()
        self._broken: dict[str, tuple[float, str]] = {}  # when to try each again, and its fault
        self._loaded: dict[str | None, Served] = {}
        self.refreshed = 0.0
        self.lineup = self._look([promotion.previous for promotion in registry.history(db, STAND_INS)], Pace())

    def refresh(self, paced_seconds: float = 0) -> None:
        """Catches up with the database. On any failure, what was being served goes on being served."""
        with self._lock:
            try:
                self.lineup = self._look([self.lineup.live.model], Pace(paced_seconds))
            except Exception as error:
                metrics.RELOAD_FAILURES.inc()
                log.error("Could not look for a new model or catalogue", extra={"cause": str(error)})

    @contextmanager
    def following(self) -> Iterator[None]:
        stop = threading.Event()

        def follow() -> None:
            while not stop.wait(self._settings.reload_seconds / LOOKS):
                self.refresh(PACED * self._settings.reload_seconds)

        thread = threading.Thread(target=follow, name="reloader", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(self._settings.write_timeout_seconds)

    def as_served(self, model: str | None, version: int, exploration: float, pace: Pace | None = None) -> Served:
        """The policy of any model and catalogue version, made from what is loaded as far as that goes."""
        loaded = self._loaded.get(model)
        if loaded and (loaded.catalogue_version, loaded.exploration) == (version, exploration):
            return loaded
        if model is None:
            return Served(UniformPolicy(catalogue.ids(self._db, version)), None, None, version, exploration)
        pace = pace or Pace()
        if loaded and isinstance(loaded.policy, ModelPolicy):
            runtime = loaded.policy.runtime
        else:
            stored = load_shared(self._db, model, self._scratch, pace)
            pace.rest()
            runtime = Runtime(stored)
            pace.rest()
        manifest = runtime.model.manifest
        changes = catalogue.changes(self._db, manifest.catalogue_version, version)
        try:
            policy = ModelPolicy(runtime, exploration, changes)
        except Exception as error:  # arrays and graphs that do not fit each other fail in many ways
            raise BrokenModelError(f"The model cannot place the catalogue ({error!r}). Train again.") from error
        pace.rest()
        policy.warm()
        # A new catalogue keeps the model's monitor, and with it the count of recent contexts.
        monitor = loaded.monitor if loaded else FieldMonitor(runtime.model.context_encoder)
        return Served(policy, model, manifest.cluster_map, version, exploration, monitor)

    def _look(self, stand_ins: list[str | None], pace: Pace) -> Lineup:
        routing, version, self.training = serving_state.read(self._db)
        choices = dict.fromkeys([routing.live, *stand_ins, None])
        live = next(served for model in choices if (served := self._try(model, version, pace)))
        trial = routing.trial if routing.trial and routing.trial.baseline == live.model else None
        challenger = self._try(trial.model, version, pace) if trial else None
        wanted = (routing.live, routing.trial.model if routing.trial else None)
        faults = [
            f"Model {model} did not load. {fault}" for model, (_, fault) in self._broken.items() if model in wanted
        ]
        loaded = {served.model: served for served in (live, challenger) if served}
        if loaded != self._loaded:
            log.info("Serving", extra={"models": list(loaded), "catalogue_version": version})
        self._loaded, self.refreshed = loaded, time.time()
        return Lineup(live, trial if challenger else None, challenger, routing.live, " ".join(faults) or None)

    def _try(self, model: str | None, version: int, pace: Pace) -> Served | None:
        if model is None:
            return self.as_served(None, version, self._settings.exploration)
        if model in self._broken and time.monotonic() < self._broken[model][0]:
            return None
        try:
            served = self.as_served(model, version, self._settings.exploration, pace)
        except (BrokenModelError, NotFoundError) as error:
            self._broken[model] = (time.monotonic() + RETRY_RELOADS * self._settings.reload_seconds, str(error))
            metrics.RELOAD_FAILURES.inc()
            log.error("A model did not load", extra={"model": model, "cause": str(error)})
            return None
        self._broken.pop(model, None)
        return served
