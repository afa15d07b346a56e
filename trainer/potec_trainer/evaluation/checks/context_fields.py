"""Whether the newest contexts still look like those that a model was trained on."""

from potec.features.monitoring import WINDOWS, FieldMonitor, recent_findings
from potec.model import Model
from potec.store.database import Database
from potec.store.models import StoredModel
from potec.store.recent_contexts import recent_contexts


def field_warnings(db: Database, stored: StoredModel, model: Model) -> list[str]:
    """Decisions that still wait for their rewards count too, so that a mistake shows at once."""
    contexts = recent_contexts(db, WINDOWS[-1], imported_after=stored.time)
    return [finding.message for finding in recent_findings(FieldMonitor(model.context_encoder), contexts)]
