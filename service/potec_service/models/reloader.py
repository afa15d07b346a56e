"""Polls the registry and the catalogue for changes. A model is verified and warmed before any request sees it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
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
from potec_service.models.throttle import Throttle
from potec_service.models.traffic_split import ServedPolicy, TrafficSplit
from potec_service.monitoring import metrics

# The interval is POTEC_RELOAD_SECONDS, within which a change must be served.
POLLS_PER_INTERVAL = 5
THROTTLED_INTERVALS = 0.5  # Loading pauses for requests for this long, and then runs at full speed.
RETRY_INTERVALS = 12  # A model that failed to load is tried again after this long.
MAX_FALLBACKS = 5  # A starting worker tries so many earlier live models when the live one is broken.
log = logging.getLogger(__name__)


class Reloader:
    training: serving_state.TrainingStatus  # kept for the metrics, so that a scrape needs no database

    def __init__(self, db: Database, settings: Settings, scratch: Path) -> None:
        self._db = db
        self._settings = settings
        self._scratch = scratch
        self._lock = threading.Lock()
        self._broken: dict[str, tuple[float, str]] = {}  # when to try each model again, and its fault
        self._loaded: dict[str | None, ServedPolicy] = {}
        fallbacks = [promotion.previous for promotion in registry.history(db, MAX_FALLBACKS)]
        self.split = self._load_split(fallbacks, Throttle())

    def refresh(self, throttled_seconds: float = 0) -> None:
        """Catches up with the database. On any failure, what was being served goes on being served."""
        with self._lock:
            try:
                self.split = self._load_split([self.split.live.model], Throttle(throttled_seconds))
            except Exception as error:
                metrics.RELOAD_FAILURES.inc()
                log.error("Could not look for a new model or catalogue", extra={"cause": str(error)})

    @contextmanager
    def polling(self) -> Iterator[None]:
        stop = threading.Event()

        def poll() -> None:
            while not stop.wait(self._settings.reload_seconds / POLLS_PER_INTERVAL):
                self.refresh(THROTTLED_INTERVALS * self._settings.reload_seconds)

        thread = threading.Thread(target=poll, name="reloader", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(self._settings.write_timeout_seconds)

    def policy_for(
        self, model: str | None, version: int, exploration: float, throttle: Throttle | None = None
    ) -> ServedPolicy:
        """The policy of any model and catalogue version. It reuses as much as it can of what is loaded."""
        loaded = self._loaded.get(model)
        if loaded and (loaded.catalogue_version, loaded.exploration) == (version, exploration):
            return loaded
        if model is None:
            return ServedPolicy(UniformPolicy(catalogue.ids(self._db, version)), None, None, version, exploration)
        throttle = throttle or Throttle()
        if loaded and isinstance(loaded.policy, ModelPolicy):
            runtime = loaded.policy.runtime
        else:
            stored = load_shared(self._db, model, self._scratch, throttle)
            throttle.pause()
            runtime = Runtime(stored)
            throttle.pause()
        manifest = runtime.model.manifest
        changes = catalogue.changes(self._db, manifest.catalogue_version, version)
        try:
            policy = ModelPolicy(runtime, exploration, changes)
        except Exception as error:  # Arrays and graphs that do not fit each other fail in many ways.
            raise BrokenModelError(f"The model cannot place the catalogue ({error!r}). Train again.") from error
        throttle.pause()
        policy.warm()
        served = ServedPolicy(policy, model, manifest.cluster_map, version, exploration)
        if served.is_from_events_alone:  # It knows no field, and callers are right to send them for the next training.
            return served
        # A new catalogue keeps the model's monitor, and with it the count of recent contexts.
        monitor = loaded.monitor if loaded else FieldMonitor(runtime.model.context_encoder)
        return replace(served, monitor=monitor)

    def _load_split(self, fallbacks: list[str | None], throttle: Throttle) -> TrafficSplit:
        """The first that loads serves as live: the registry's live model, a fallback, or the uniform policy."""
        routing, version, self.training = serving_state.read(self._db)
        preferred = dict.fromkeys([routing.live, *fallbacks, None])
        live = next(filter(None, (self._try_load(model, version, throttle) for model in preferred)))
        trial = routing.trial if routing.trial and routing.trial.baseline == live.model else None
        challenger = self._try_load(trial.model, version, throttle) if trial else None
        wanted = (routing.live, routing.trial.model if routing.trial else None)
        faults = [
            f"Model {model} did not load. {fault}" for model, (_, fault) in self._broken.items() if model in wanted
        ]
        split = TrafficSplit(live, trial if challenger else None, challenger, routing.live, " ".join(faults) or None)
        loaded = {served.model: served for served in split.policies}
        if loaded != self._loaded:
            log.info("Serving", extra={"models": list(loaded), "catalogue_version": version})
        self._loaded = loaded
        self.refreshed_at = time.time()
        return split

    def _try_load(self, model: str | None, version: int, throttle: Throttle) -> ServedPolicy | None:
        if model is None:
            return self.policy_for(None, version, self._settings.exploration)
        if model in self._broken and time.monotonic() < self._broken[model][0]:
            return None
        try:
            served = self.policy_for(model, version, self._settings.exploration, throttle)
        except (BrokenModelError, NotFoundError) as error:
            self._broken[model] = (time.monotonic() + RETRY_INTERVALS * self._settings.reload_seconds, str(error))
            metrics.RELOAD_FAILURES.inc()
            log.error("A model did not load", extra={"model": model, "cause": str(error)})
            return None
        self._broken.pop(model, None)
        return served
