import re
from pathlib import Path

import pytest

from potec.errors import InvalidInputError
from potec.settings import Settings, load_settings

ROOT = Path(__file__).parents[2]
NAMES = {f"POTEC_{field.upper()}" for field in Settings.model_fields}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_flag_wins_over_the_environment_and_that_over_the_file(monkeypatch):
    Path(".env").write_text("POTEC_EXPLORATION=0.1\nPOTEC_DEFAULT_REWARD=1\nPOTEC_RELOAD_SECONDS=1\nOTHER=x\n")
    monkeypatch.setenv("POTEC_DEFAULT_REWARD", "2")
    monkeypatch.setenv("POTEC_RELOAD_SECONDS", "2")

    settings = load_settings(reload_seconds=3, exploration=None)

    assert (settings.exploration, settings.default_reward, settings.reload_seconds) == (0.1, 2, 3)


def test_an_empty_value_means_the_default(monkeypatch):
    defaults = load_settings()
    for name in NAMES:
        monkeypatch.setenv(name, "")

    assert load_settings() == defaults


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("POTEC_EXPLORATION", "5"),
        ("POTEC_DEFAULT_REWARD", "nan"),
        ("POTEC_PROMOTION", "yes"),
        ("POTEC_IDLE_TIMEOUT_SECONDS", "0"),
        ("POTEC_EVENT_REWARDS", "click=1"),
        ("POTEC_EVENT_REWARDS", '{"purchase": "price"}'),
        ("POTEC_PATH_PREFIX", "https://shop.example/potec"),
        ("POTEC_PATH_PREFIX", "/potec/.."),
        ("POTEC_RELOAD_SECONDS", "1e30"),
        ("POTEC_REWARD_WINDOW_SECONDS", "1e30"),
    ],
)
def test_a_bad_value_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)

    with pytest.raises(InvalidInputError, match=name):
        load_settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_is_read_as_editors_save_it(encoding):
    Path(".env").write_text("POTEC_API_KEY=clé\n", encoding)

    assert load_settings().api_key.get_secret_value() == "clé"


def test_a_file_in_an_unknown_encoding_is_explained():
    Path(".env").write_text("POTEC_API_KEY=clé\n", "cp1252")

    with pytest.raises(InvalidInputError, match="Save it as UTF-8"):
        load_settings()


@pytest.mark.parametrize(("given", "prefix"), [("shop/potec/", "/shop/potec"), ("/v.2", "/v.2"), ("/", "")])
def test_a_path_prefix_is_read_with_or_without_its_slashes(given, prefix):
    assert load_settings(path_prefix=given).path_prefix == prefix


def test_secrets_do_not_show():
    assert "hush" not in repr(load_settings(api_key="hush", admin_key="hush", database_url="postgresql://a:hush@b/c"))


@pytest.mark.parametrize("file", ["docs/settings.md", "docker-compose.yml"])
def test_every_setting_is_listed(file):
    assert set(re.findall(r"POTEC_[A-Z_]+", (ROOT / file).read_text())) == NAMES
