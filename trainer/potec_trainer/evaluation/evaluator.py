"""Judges a policy on rows that it has not seen, beside the logger and the live model."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from potec.errors import BrokenModelError
from potec.model import Model
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Json
from potec.store import catalogue, models
from potec.store.database import Database
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.evaluation import splitting
from potec_trainer.evaluation.diagnostics import diagnostics
from potec_trainer.evaluation.estimators.names import ESTIMATORS
from potec_trainer.evaluation.estimators.sums import Interval
from potec_trainer.evaluation.logged_by import chosen_by, logged_by
from potec_trainer.evaluation.scoring import Scored, score
from potec_trainer.evaluation.stated_estimate import Appraisal, RewardScale, appraise, appraise_logger

FINDINGS = (
    "estimate",
    "logger",
    "versus_logger",
    "versus_live",
    "judged",
    "estimators",
    "diagnostics",
    "logged_by",
    "compared_with",
)
# A model that logged more of the judging rows than this is compared with what came before it, not on the other rows.
MAX_OWN_SHARE = 0.5


@dataclass(frozen=True)
class Rival:
    """A stored model, as it would serve today."""

    name: str
    policy: ModelPolicy
    summary: Json

    def unseen(self, data: Dataset) -> np.ndarray:
        return splitting.outside(data.key, self.summary.get("keys", []))


def as_served(db: Database, model: Model, exploration: float, version: int) -> ModelPolicy:
    return ModelPolicy(Runtime(model), exploration, catalogue.changes(db, model.manifest.catalogue_version, version))


def stored_rival(db: Database, name: str, exploration: float, version: int) -> Rival:
    return Rival(name, as_served(db, models.load(db, name), exploration, version), models.get(db, name).summary)


def live_rival(db: Database, name: str | None, exploration: float, version: int) -> Rival | None:
    """None where no model is live, or it is damaged: that must not stop the training that replaces it."""
    try:
        return None if name is None else stored_rival(db, name, exploration, version)
    except BrokenModelError:
        return None


@dataclass(frozen=True)
class Judge:
    data: Dataset
    live: Rival | None
    seed: int
    stored: Rival | None = None  # the judged model, where it is stored and so may have logged some of the rows

    @cached_property
    def unit(self) -> Indices:
        return splitting.units(self.data)

    def findings(self, cases: Iterable[tuple[ModelPolicy, Indices]], count: int, refitted: bool) -> Json:
        """`FINDINGS`, from `count` policies made in one way, each with its own rows. All None with too few rows."""
        rng, parts = np.random.default_rng(self.seed), []
        for policy, rows in cases:
            rows, stand_for = splitting.thinned(self.data, rows, splitting.MAX_SCORED // count, rng)
            parts.append(score(policy, self.data, rows, stand_for, self.unit, self.seed))
        if sum(len(part.rows) for part in parts) < splitting.MIN_JUDGES:
            return dict.fromkeys(FINDINGS)
        scored = Scored.joined(parts)
        rows_judged = scored.observations
        mine = self._appraise(scored, slice(None), refitted)
        estimate = mine.interval()
        how = "unseen" if not refitted else "held out" if count == 1 else "cross-fitted"
        return {
            "estimate": _as_json(estimate),
            "logged_by": logged_by(self.data, scored.rows, rows_judged.weight),
            **self._versus_logging_policy(scored, mine, refitted),
            "versus_live": self._versus_live(scored, estimate, refitted),
            "judged": {"how": how, "rows": len(scored.rows), "folds": count},
            "estimators": {name: _as_json(method(rows_judged).interval()) for name, method in ESTIMATORS.items()},
            "diagnostics": diagnostics(self.data, scored, mine),
        }

    @cached_property
    def _scale(self) -> RewardScale:
        return RewardScale.of(self.data.reward)

    def _appraise(self, scored: Scored, places: Indices | slice, refitted: bool) -> Appraisal:
        rows = scored.observations.take(places)
        appraisal = appraise(rows, scored.contrast[places], self._scale)
        return appraisal.refitted(float(np.average(rows.reward, weights=rows.weight))) if refitted else appraisal

    def _versus_logging_policy(self, scored: Scored, mine: Appraisal, refitted: bool) -> Json:
        """The keys `logger`, `versus_logger` and `compared_with`. The model's own decisions are never its baseline."""
        own = chosen_by(self.data, scored.rows, self.stored.name if self.stored else None)
        places = np.flatnonzero(~own)
        if self.stored and own.any():
            own_share = np.average(own, weights=scored.observations.weight)
            if own_share > MAX_OWN_SHARE or len(places) < splitting.MIN_JUDGES:
                return _versus_training_logs(mine.interval(), self.stored.summary)
            mine = self._appraise(scored, places, refitted)
        rows = scored.observations.take(places)
        logger = appraise_logger(rows, self._scale)
        return {
            "logger": _as_json(logger.interval()),
            "versus_logger": _as_json(mine.less(logger)),
            "compared_with": {"logged_by": logged_by(self.data, scored.rows[places], rows.weight), "paired": True},
        }

    def _versus_live(self, scored: Scored, estimate: Interval, refitted: bool) -> Json | None:
        if self.live is None:
            return None
        places = np.flatnonzero(self.live.unseen(self.data)[scored.rows])
        if len(places) >= splitting.MIN_JUDGES:
            rows = scored.rows[places]
            stand_for = scored.observations.weight[places] / self.data.weight[rows]
            theirs = score(self.live.policy, self.data, rows, stand_for, self.unit, self.seed)
            mine = self._appraise(scored, places[np.isin(rows, theirs.rows)], refitted)
            difference = mine.less(appraise(theirs.observations, theirs.contrast, self._scale))
            return difference._asdict() | {"model": self.live.name, "rows": len(theirs.rows), "paired": True}
        # The live model would flatter itself on rows that trained it, so its own estimate on them has to do.
        if (stored := self.live.summary.get("estimate")) is None:
            return None
        return _unpaired(estimate, Interval(**stored))._asdict() | {"model": self.live.name, "rows": 0, "paired": False}


def _versus_training_logs(estimate: Interval, summary: Json) -> Json:
    """Sets today's estimate against what the logging policy earned in the logs that the model was trained on."""
    if (earlier := summary.get("logger")) is None:
        return {"logger": None, "versus_logger": None, "compared_with": None}
    return {
        "logger": earlier,
        "versus_logger": _as_json(_unpaired(estimate, Interval(**earlier))),
        "compared_with": {"logged_by": summary.get("logged_by"), "paired": False},
    }


def _unpaired(mine: Interval, theirs: Interval) -> Interval:
    value = mine.value - theirs.value
    below = math.hypot(mine.value - mine.low, theirs.high - theirs.value)
    above = math.hypot(mine.high - mine.value, theirs.value - theirs.low)
    return Interval(value, value - below, value + above)


def _as_json(interval: Interval | None) -> Json | None:
    return interval._asdict() if interval is not None and all(map(math.isfinite, interval)) else None
