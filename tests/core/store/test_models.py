import io

import pytest
from sqlalchemy import delete, func, select, update

from potec.errors import BrokenModelError, ConflictError, NotFoundError
from potec.findings import TrainingSummary
from potec.promotion import manual
from potec.store import models, registry
from potec.store.tables.models import model_parts
from tests.support.models import small_model


@pytest.fixture(scope="module")
def model():
    return small_model()


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr("potec.store.parts.PART_BYTES", 4000)


def archive_of(model):
    out = io.BytesIO()
    model.write_archive(out)
    return out.getvalue()


def parts(db):
    with db.read() as connection:
        return dict(connection.execute(select(model_parts.c.model, func.count()).group_by(model_parts.c.model)).all())


def test_a_model_comes_back_byte_for_byte_from_its_parts(db, model):
    name = models.save(db, model, TrainingSummary(rows=7, warnings=["nul \0"]), "waiting", now=5)
    assert parts(db)[name] > 2
    assert archive_of(models.load(db, name)) == archive_of(model)
    [stored] = models.listing(db)
    assert (stored.model, stored.time, stored.status) == (name, 5, "waiting")
    assert stored.summary == TrainingSummary(rows=7, warnings=["nul \0"])


@pytest.mark.parametrize("damage", [update(model_parts).values(content=b"x"), delete(model_parts)])
def test_a_damaged_model_is_neither_loaded_nor_promoted_by_hand(db, model, damage):
    name = models.save(db, model, TrainingSummary(), "waiting")
    with db.write() as connection:
        connection.execute(damage.where(model_parts.c.part == 1))
    with pytest.raises(BrokenModelError, match="checksum"):
        manual.promote_manually(db, name, None)
    assert registry.routing(db).live is None


def test_a_save_that_fails_at_the_last_step_shows_nothing_and_is_swept_by_the_next(db, model):
    def refuse(routing, checksum):
        raise ConflictError("The gate failed.")

    with pytest.raises(ConflictError):
        models.save(db, small_model(seed=1), TrainingSummary(), refuse)
    assert models.listing(db) == [] and parts(db)
    name = models.save(db, model, TrainingSummary(), "live")
    assert list(parts(db)) == [name]


def test_live_and_latest_name_different_models(db, model):
    with pytest.raises(NotFoundError, match="potec train"):
        models.resolve(db, "latest")
    first = models.save(db, model, TrainingSummary(), "waiting")
    with pytest.raises(NotFoundError, match=f"promote {first}"):
        models.resolve(db, "live")
    registry.promote(db, first, "why")
    second = models.save(db, model, TrainingSummary(), "rejected")
    assert [models.resolve(db, name) for name in ("live", "latest", second)] == [first, second, second]
    assert first != second


@pytest.mark.parametrize("name", ["m9-0", "", "a\0b", "\ud800"])
def test_an_unknown_id_is_not_found(db, name):
    for ask in (models.resolve, models.load, lambda db, name: registry.promote(db, name, "why")):
        with pytest.raises(NotFoundError):
            ask(db, name)


def test_only_a_model_that_does_not_serve_can_be_removed(db, model):
    old, live, tried = (models.save(db, model, TrainingSummary(), status) for status in ("live", "live", "trial"))
    for name in (live, tried):
        with pytest.raises(ConflictError):
            models.remove(db, name)
    models.remove(db, old)
    assert set(parts(db)) == {stored.model for stored in models.listing(db)} == {live, tried}
