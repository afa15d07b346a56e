import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from potec.errors import BrokenModelError
from potec.features.monitoring import FieldMonitor
from potec.features.schema_inference import infer_encoder
from potec.features.sentence_inference import sentence_paths
from potec.features.text_model import TextModel
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from tests.support.text_models import TOPICS, help_desk_model, question

WORDS = ["red", "blue", "green", "old", "new", "small", "large"]


def paths(records, of_actions):
    return sentence_paths(infer_encoder(records, of_actions), records, of_actions)


def test_prose_is_read_and_ids_addresses_and_categories_are_not():
    records = [
        {
            "query": f"where is my {WORDS[n % 7]} {WORDS[n // 7 % 7]} card?",
            "search": {"frage": f"wo ist meine {WORDS[n % 7]} Karte für {WORDS[n // 7 % 5]}"},
            "agent": f"Mozilla/5.0 (X11; x86_64) Chrome/{n}.0",
            "page": f"https://shop.example/{n}",
            "visitor": f"v{n}",
            "plan": ["free trial", "paid plan"][n % 2],
        }
        for n in range(100)
    ]
    assert paths(records, of_actions=False) == ["query", "search.frage"]


@pytest.mark.parametrize("names", [["Billing", "Returns", "Delivery"], ["lost_card", "pin_blocked"], ["退款", "配送"]])
def test_a_few_short_names_are_read_in_actions_alone(names):
    records = [{"name": name, "sku": f"sku-{n}", "shop": "main"} for n, name in enumerate(names)]
    assert paths(records, of_actions=True) == ["name"]
    assert paths(records, of_actions=False) == []


def test_a_propensity_is_the_same_to_the_last_bit_in_any_batch():
    rng = np.random.default_rng(0)
    contexts = [question(topic, rng) for topic in TOPICS] + [{}, {"question": "ak " * 99}]

    def probabilities(batch):
        policy = ModelPolicy(Runtime(help_desk_model()), 0.1)
        nothing = [None] * len(batch)
        return [choice.probabilities_by_index().tolist() for choice in policy.consider_all(batch, nothing, nothing)]

    assert probabilities(contexts) == [probabilities([context])[0] for context in contexts]


def test_only_the_start_of_a_long_text_counts():
    vector = help_desk_model().text_model.vector
    assert vector("ak " * 128 + "bk " * 500).tolist() == vector("ak " * 128).tolist()
    assert vector("ak " * 127 + "bk").tolist() != vector("ak " * 128).tolist()
    assert vector("ak" + " " * 2000 + "bk").tolist() == vector("ak").tolist()
    assert np.linalg.norm(vector("ak bk")) == pytest.approx(1)


@pytest.mark.parametrize("value", ["", "  ", 7, True, [1.0] * 32, ["ak"]])
def test_what_is_no_text_gives_no_vector(value):
    assert not help_desk_model().context_encoder.encode({"question": value}).values.any()


def test_new_words_are_no_unknown_values():
    assert FieldMonitor(help_desk_model().context_encoder).faults({"question": "ak al"}) == []


def test_models_share_one_text_model_also_after_pickling():
    model = help_desk_model()
    assert pickle.loads(pickle.dumps(model)).text_model is model.text_model is help_desk_model().text_model


def test_a_training_keeps_its_vectors_until_it_ends():
    text_model = help_desk_model().text_model
    with text_model.training(), ThreadPoolExecutor(2) as threads:
        text_model.prepare(["ak al", None, "bk"], threads)
        prepared = text_model.vector("ak al")
        assert text_model.vector(" ak_al", of_action=True) is prepared
    assert text_model.vector("ak al") is not prepared
    assert text_model.vector("ak al").tolist() == prepared.tolist()


def test_a_missing_package_is_named_with_its_remedy(monkeypatch):
    files = help_desk_model().text_model.files
    monkeypatch.setitem(sys.modules, "tokenizers", None)
    with pytest.raises(BrokenModelError, match=r"tokenizers.*extra `text`"):
        TextModel(files, files.digest)
