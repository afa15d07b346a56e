"""Decisions for a file of contexts."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np

from potec.checking import check_eligibility, check_id, check_object, check_time
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.features.monitoring import AllContexts, FieldMonitor
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Json
from potec.store import catalogue, models
from potec.store.database import Database
from potec_trainer.ingest.formats.reading import Reading
from potec_trainer.ingest.formats.rows import BadRow


def policy_of(db: Database, which: str, exploration: float) -> tuple[str, ModelPolicy]:
    """A model's id, and the policy that it would serve today."""
    name = models.resolve(db, which)
    model = models.load(db, name)
    changes = catalogue.changes(db, model.manifest.catalogue_version, catalogue.current_version(db))
    return name, ModelPolicy(Runtime(model), exploration, changes)


def decisions(
    policy: ModelPolicy, reading: Reading, rng: np.random.Generator | None, warn: Callable[[str], object]
) -> Iterator[Json]:
    """A decision for each row, greedy without `rng`. A bad row raises, since skipping it would misalign the output.

    After the last, `warn` is given a sentence for each field in which the contexts differ from the model's training.
    """
    contexts = AllContexts(FieldMonitor(policy.runtime.model.context_encoder))
    for line, _, record in reading:
        try:
            yield _decide(policy, record, rng, contexts)
        except (InvalidInputError, NoEligibleActionError) as error:
            source = reading.report
            raise InvalidInputError(f"{source.name}, {source.unit} {line}: {error}") from None
    for finding in contexts.findings():
        warn(finding.message)


def _decide(policy: ModelPolicy, record: Json | BadRow, rng: np.random.Generator | None, contexts: AllContexts) -> Json:
    if isinstance(record, BadRow):
        raise InvalidInputError(f"{record.field or ''} {record.cause}".strip())
    context = check_object(record.get("context"), "context")
    contexts.add(context)
    # Only a model that knows the actions' ages needs the time, so no other refuses a file over it.
    has_time = policy.runtime.model.age is not None and record.get("time") is not None
    time = check_time(record["time"]) if has_time else None
    choice = policy.consider(context, check_eligibility(record), time)
    if not choice.eligible:
        raise NoEligibleActionError("no action is eligible. Check its candidates and exclusions, and the catalogue.")
    decision = asdict(choice.greedy() if rng is None else choice.draw(rng))
    if record.get("decision_id") is None:
        return decision
    return {"decision_id": check_id(record["decision_id"], "decision_id")} | decision
