"""Polls the registry and the catalogue for changes. A model is verified and warmed before any request sees it."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from potec.errors import BrokenModelError, NotFoundError, PotecError
from potec.features.monitoring import FieldMonitor
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.settings import Settings
from potec.store import catalogue, eligibility, registry, serving_state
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
QUIET_POLLS = 2  # After so many polls without a change, the catalogue is at rest.
log = logging.getLogger(__name__)


class Reloader:
    split: TrafficSplit
    training: serving_state.TrainingStatus  # kept for the metrics, so that a scrape needs no database

    def __init__(self, db: Database, settings: Settings, scratch: Path) -> None:
        self._db = db
        self._settings = settings
        self._scratch = scratch
        self._catalogue = catalogue.Versions(db)
        self._loading = threading.Lock()
        self._stepping = threading.RLock()  # One thread at a time moves policies to another version, or publishes them.
        self._broken: dict[str, tuple[float, str]] = {}  # when to try each model again, and its fault
        self._loaded: dict[str | None, ServedPolicy] = {}
        self._replaced: dict[str | None, ServedPolicy] = {}  # Requests that are under way may still ask for these.
        self._expects_filters = eligibility.filters_are_in_use(db)
        self._stepped_at = -math.inf
        self._is_building = False  # whether a model is being loaded
        fallbacks = [promotion.previous for promotion in registry.history(db, MAX_FALLBACKS)]
        self._publish(self._load_split(fallbacks, Throttle()))

    def refresh(self, throttled_seconds: float = 0) -> None:
        """Catches up with the database. On any failure, what was being served goes on being served."""
        with self._loading, _logging_failure():
            before = self.split
            split = self._load_split([before.live.model], Throttle(throttled_seconds))
            with self._stepping:
                # The catalogue may have moved on while a model was loading, and must not be served going back.
                is_new = any(served.model not in self._loaded for served in split.policies)
                self._publish(self._at_current_version(split) if is_new or self.split is not before else split)

    def follow_catalogue(self) -> None:
        """Catches up with the catalogue alone, and does not wait for a model that is loading."""
        with self._stepping, _logging_failure():
            self._publish(self._at_current_version(self.split))

    def claim_early_step(self) -> bool:
        """True if the catalogue has been at rest, so that a change may be served ahead of the next poll.

        While changes keep coming, they are left to the polls, which take many in one step.
        """
        now = time.monotonic()
        if now - self._stepped_at < QUIET_POLLS * self._settings.reload_seconds / POLLS_PER_INTERVAL:
            return False
        self._stepped_at = now
        return True

    @contextmanager
    def polling(self) -> Iterator[None]:
        stop = threading.Event()
        seconds = self._settings.reload_seconds / POLLS_PER_INTERVAL

        def poll() -> None:
            while not stop.wait(seconds):
                self.refresh(THROTTLED_INTERVALS * self._settings.reload_seconds)

        def follow_while_loading() -> None:
            # A large model can take longer than the interval to load, and sold-out actions must not be served so long.
            while not stop.wait(seconds):
                if self._is_building:
                    self.follow_catalogue()

        threads = [threading.Thread(target=each, name="reloader", daemon=True) for each in (poll, follow_while_loading)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join(self._settings.write_timeout_seconds)

    def policy_for(
        self, model: str | None, version: int, exploration: float, throttle: Throttle | None = None
    ) -> ServedPolicy:
        """The policy of any model and catalogue version. It reuses as much as it can of what is loaded."""
        loaded = self._loaded.get(model)
        for known in filter(None, (loaded, self._replaced.get(model))):
            if (known.catalogue_version, known.exploration) == (version, exploration):
                return known
        if loaded and loaded.exploration == exploration:
            return self._moved(loaded, version)
        if model is None:
            uniform = UniformPolicy(catalogue.ids(self._db, version), self._catalogue, version)
            return ServedPolicy(uniform, None, None, version, exploration)
        throttle = throttle or Throttle()
        if loaded and isinstance(loaded.policy, ModelPolicy):
            runtime = loaded.policy.runtime
        else:
            stored = load_shared(self._db, model, self._scratch, throttle)
            throttle.pause()
            runtime = Runtime(stored)
            throttle.pause()
        with _placing_catalogue():
            policy = ModelPolicy.at(runtime, exploration, self._catalogue, version)
        throttle.pause()
        policy.warm()
        served = ServedPolicy(policy, model, runtime.model.manifest.cluster_map, version, exploration)
        if served.is_from_events_alone:  # It knows no field, and callers are right to send them for the next training.
            return served
        return replace(served, monitor=FieldMonitor(runtime.model.context_encoder))

    def _prepare_filters(self, policy: ModelPolicy | UniformPolicy) -> None:
        """Where filters are in use, a new policy reads the features before any request has to wait for that."""
        named = [served.policy.filters.named_fields for served in self._loaded.values()]
        if self._expects_filters or any(paths is not None for paths in named):
            policy.prepare_filters([path for paths in named for path in paths or ()])

    def _moved(self, served: ServedPolicy, version: int) -> ServedPolicy:
        """It keeps the model's monitor, and with it the count of recent contexts."""
        if served.catalogue_version == version:
            return served
        with self._stepping, _placing_catalogue():
            policy = served.policy.moved_to(version)
            if isinstance(policy, ModelPolicy):
                policy.warm_lookups()
            if version > served.catalogue_version:
                policy.filters.catch_up()
                self._stepped_at = time.monotonic()
        return replace(served, policy=policy, catalogue_version=version)

    def _at_current_version(self, split: TrafficSplit) -> TrafficSplit:
        version = catalogue.current_version(self._db)
        if all(served.catalogue_version == version for served in split.policies):
            return split
        challenger = split.challenger and self._moved(split.challenger, version)
        return replace(split, live=self._moved(split.live, version), challenger=challenger)

    def _publish(self, split: TrafficSplit) -> None:
        loaded = {served.model: served for served in split.policies}
        if loaded.keys() != self._loaded.keys():
            log.info("Serving", extra={"models": list(loaded), "catalogue_version": split.live.catalogue_version})
        self._replaced = {model: served for model, served in self._loaded.items() if model in loaded}
        self._loaded = loaded
        self.split = split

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
        self.refreshed_at = time.time()
        return split

    def _caught_up(self, model: str | None, version: int, throttle: Throttle) -> ServedPolicy:
        with self._stepping:
            if loaded := self._loaded.get(model):
                # Another thread may have followed the catalogue further since the version was read.
                is_behind = version < loaded.catalogue_version
                return self._moved(loaded, catalogue.current_version(self._db) if is_behind else version)
        self._is_building = True
        try:
            served = self.policy_for(model, version, self._settings.exploration, throttle)
            self._prepare_filters(served.policy)
            return served
        finally:
            self._is_building = False

    def _try_load(self, model: str | None, version: int, throttle: Throttle) -> ServedPolicy | None:
        if model is None:
            return self._caught_up(None, version, throttle)
        if model in self._broken and time.monotonic() < self._broken[model][0]:
            return None
        try:
            served = self._caught_up(model, version, throttle)
        except (BrokenModelError, NotFoundError) as error:
            self._broken[model] = (time.monotonic() + RETRY_INTERVALS * self._settings.reload_seconds, str(error))
            metrics.RELOAD_FAILURES.inc()
            log.error("A model did not load", extra={"model": model, "cause": str(error)})
            return None
        self._broken.pop(model, None)
        return served


@contextmanager
def _logging_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        metrics.RELOAD_FAILURES.inc()
        log.error("Could not look for a new model or catalogue", extra={"cause": str(error)})


@contextmanager
def _placing_catalogue() -> Iterator[None]:
    try:
        yield
    except PotecError:  # A database that is down is not the model's fault.
        raise
    except Exception as error:  # Arrays and graphs that do not fit each other fail in many ways.
        raise BrokenModelError(f"The model cannot place the catalogue ({error!r}). Train again.") from error
