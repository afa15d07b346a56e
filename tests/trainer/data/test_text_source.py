import sys

import huggingface_hub
import pytest
from huggingface_hub.errors import LocalEntryNotFoundError

from potec.errors import InvalidInputError
from potec_trainer.data.text_source import training_text_model
from tests.support.text_models import write_text_model

REAL_MODEL = "Xenova/all-MiniLM-L6-v2"


def refusal(name):
    with pytest.raises(InvalidInputError, match="POTEC_TEXT_MODEL") as caught, training_text_model(str(name)):
        pass
    return str(caught.value)


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("tokenizer.json", None, "Found no tokenizer.json"),
        ("tokenizer.json", "{}", "tokenizer.json does not load"),
        ("model.onnx", None, "neither onnx/model.onnx nor model.onnx"),
        ("model.onnx", "version 1 of a pointer to a large file", "graph does not load"),
    ],
)
def test_a_folder_with_a_wrong_file_is_refused(tmp_path, file, content, cause):
    (write_text_model(tmp_path) / file).unlink()
    if content:
        (tmp_path / file).write_text(content)
    assert cause in refusal(tmp_path)


def test_a_graph_for_something_else_is_refused(tmp_path):
    assert "takes pixels" in refusal(write_text_model(tmp_path, input_name="pixels"))


def test_a_missing_folder_is_not_sought_on_the_hub(tmp_path):
    assert "neither a folder nor a name" in refusal(tmp_path / "gone")


@pytest.mark.parametrize(
    ("error", "cause"),
    [(LocalEntryNotFoundError("no"), "Check the name"), (RuntimeError("cut"), "failed (cut)")],
)
def test_a_failed_download_is_explained(monkeypatch, error, cause):
    def fail(*_):
        raise error

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fail)
    assert cause in refusal("some/encoder")


def test_only_a_download_needs_the_hubs_package(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    assert "extra `text`" in refusal(REAL_MODEL)
    with training_text_model(str(write_text_model(tmp_path))) as text_model:
        assert text_model.vector("ak").shape == (32,)


def test_the_first_token_stands_for_the_text_where_the_folder_says_so(tmp_path):
    (write_text_model(tmp_path) / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text('{"pooling_mode_cls_token": true}')
    with training_text_model(str(tmp_path)) as text_model:
        assert text_model.vector("ak bk").tolist() == text_model.vector("ak").tolist()


def test_a_real_encoder_is_fetched_by_name_and_knows_a_paraphrase():
    try:
        for file in ("tokenizer.json", "onnx/model.onnx"):
            huggingface_hub.hf_hub_download(REAL_MODEL, file)
    except Exception as error:
        pytest.skip(f"{REAL_MODEL} cannot be fetched: {error}")
    with training_text_model(REAL_MODEL) as text_model:
        asked = text_model.vector("Someone pinched my wallet")
        assert asked @ text_model.vector("lost_or_stolen_card") > asked @ text_model.vector("delivery times") + 0.2
