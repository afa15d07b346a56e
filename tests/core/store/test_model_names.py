import pytest

from potec.errors import InvalidInputError, NotFoundError
from potec.findings import TrainingSummary
from potec.store import models
from tests.support.models import small_model


@pytest.fixture
def ids(db):
    model = small_model()
    return [models.save(db, model, TrainingSummary(), "waiting") for _ in range(12)]


def test_a_model_is_named_by_a_unique_prefix_and_an_ambiguous_one_lists_the_matches(db, ids):
    names = [ids[1], ids[1][:5], "m2-", "m2", "m1", "m12"]
    assert [models.resolve(db, name) for name in names] == [*[ids[1]] * 4, ids[0], ids[11]]
    with pytest.raises(InvalidInputError, match=f"12 models' ids: {ids[11]}, {ids[10]}, .* and 2 more"):
        models.resolve(db, "m")


def test_what_starts_no_id_names_no_model(db, ids):
    for pruned in (ids[0], ids[9], ids[10]):
        models.remove(db, pruned)
    for name in ("m1", "", "%", "m_", "M2", "m2\0", ids[1] + "0"):
        with pytest.raises(NotFoundError, match="There is no model"):
            models.resolve(db, name)
