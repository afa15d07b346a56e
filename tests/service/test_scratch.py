import shutil
import tempfile

import pytest

from potec.store.database import open_database
from potec_service.models.cache import MAX_CACHED_MODELS, load_shared
from potec_service.models.throttle import Throttle
from potec_service.scratch import PREFIX, scratch_folder
from tests.support.traffic import stock


@pytest.fixture(autouse=True)
def _own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_a_killed_services_folder_is_swept_and_a_running_ones_is_kept(tmp_path):
    (left := tmp_path / f"{PREFIX}left").mkdir(0o700)
    (left / "locked").touch()
    with scratch_folder() as running, scratch_folder():
        assert running.exists() and not left.exists()
    assert not running.exists()


def test_only_the_latest_models_stay_on_disk(sqlite_url):
    names = stock(sqlite_url, *range(MAX_CACHED_MODELS + 1))
    with open_database(sqlite_url) as db, scratch_folder() as scratch:
        first, *_ = [load_shared(db, name, scratch, Throttle()) for name in names]
        assert len(list((scratch / "models").iterdir())) == MAX_CACHED_MODELS
        assert (first.vectors == load_shared(db, names[0], scratch, Throttle()).vectors).all()


def test_a_folder_that_was_removed_and_made_again_by_others_is_not_used(sqlite_url):
    (name,) = stock(sqlite_url, 0)
    with open_database(sqlite_url) as db, scratch_folder() as scratch:
        shutil.rmtree(scratch)
        scratch.mkdir()
        scratch.chmod(0o777)
        assert len(load_shared(db, name, scratch, Throttle()).actions) == 40
        assert not list(scratch.iterdir())
