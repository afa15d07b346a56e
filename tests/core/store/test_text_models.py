import gc

import pytest
from sqlalchemy import select, update

import potec
from potec.errors import BrokenModelError
from potec.findings import TrainingSummary
from potec.store import models, pruning
from potec.store.tables.models import model_parts
from tests.support.models import small_model
from tests.support.text_models import help_desk_model

CONTEXT = {"question": "ck cl"}


def save(db, now=0):
    name = models.save(db, help_desk_model(), TrainingSummary(), "waiting", now=now)
    gc.collect()  # A text model that is still in memory would not be read from the database.
    return name


def stored(db):
    """The bytes of each model and text model."""
    contents = {}
    with db.read() as connection:
        for owner, _, content in connection.execute(select(model_parts).order_by(model_parts.c.part)):
            contents[owner] = contents.get(owner, b"") + content
    return contents


def test_a_text_model_is_stored_once_and_goes_with_the_last_model_that_uses_it(db):
    first, second = save(db, now=1), save(db, now=3)
    plain = models.save(db, small_model(), TrainingSummary(), "waiting", now=5)
    assert b"".join(stored(db).values()).count(help_desk_model().text_model.files.graph) == 1

    assert pruning.prune(db, before=2).models == [first]
    gc.collect()
    assert potec.Policy(models.load(db, second)).decide(CONTEXT, greedy=True).action == "about-c"
    assert pruning.prune(db, before=4).models == [second]
    assert list(stored(db)) == [plain]


def test_a_damaged_text_model_is_refused_and_the_next_training_repairs_it(db):
    name = save(db)
    with db.write() as connection:
        connection.execute(update(model_parts).values(content=b"x").where(model_parts.c.model != name))
    with pytest.raises(BrokenModelError, match="text model does not match"):
        models.load(db, name)
    save(db)
    assert models.load(db, name).text_model is not None


def test_an_exported_folder_decides_alone_and_notices_another_text_model(db, tmp_path):
    models.export(db, save(db), tmp_path / "out")
    expected = potec.Policy(help_desk_model()).probabilities(CONTEXT)
    assert potec.load(tmp_path / "out").probabilities(CONTEXT) == expected
    (tmp_path / "out/text_settings.json").write_text('{"pooling": "cls", "max_tokens": 128}')
    with pytest.raises(BrokenModelError, match="not the one that it was trained with"):
        potec.load(tmp_path / "out")
