"""A tiny sentence encoder, and a help desk whose questions and articles have meanings in common but no words."""

import functools
import io
import tempfile
from pathlib import Path

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from tokenizers import Tokenizer, models, pre_tokenizers

import potec
from potec.model import Model

TOPICS = "abcdefghijklmnopqrstuvwx"  # A word is its topic's letter and then a synonym's, such as "ck".
TRAINED_TOPICS = TOPICS[:20]
ASKED, UNSEEN, IN_TITLES = "abcdef", "klmn", "yz"  # the synonyms of logged questions, later questions and titles
DIMENSION = 32


def write_text_model(folder, seed=0, input_name="input_ids"):
    """It looks each word up in a table in which synonyms lie close together."""
    rng = np.random.default_rng(seed)
    synonyms = ASKED + UNSEEN + IN_TITLES
    words = ["[UNK]", *(topic + synonym for topic in TOPICS for synonym in synonyms)]
    meanings = np.concatenate([np.zeros((1, DIMENSION)), np.eye(len(TOPICS), DIMENSION).repeat(len(synonyms), axis=0)])
    table = (meanings + 0.08 * rng.normal(size=meanings.shape)).astype(np.float32)
    graph = helper.make_graph(
        [helper.make_node("Gather", ["table", input_name], ["states"])],
        "tiny",
        [helper.make_tensor_value_info(input_name, TensorProto.INT64, ["texts", "tokens"])],
        [helper.make_tensor_value_info("states", TensorProto.FLOAT, ["texts", "tokens", DIMENSION])],
        [numpy_helper.from_array(table, "table")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    folder.mkdir(exist_ok=True)
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    (folder / "tokenizer.json").write_text(tokenizer.to_str())
    return folder


def article(topic):
    return {"action": f"about-{topic}", "features": {"title": " ".join(topic + synonym for synonym in IN_TITLES)}}


def question(topic, rng, synonyms=UNSEEN):
    return {"question": " ".join(topic + synonym for synonym in rng.choice(list(synonyms), 3))}


def help_desk_logs(rows=1500):
    """The right article is shown in about a third of the rows, and mostly helps."""
    rng = np.random.default_rng(0)
    logs = []
    for asked, other in rng.choice(list(TRAINED_TOPICS), (rows, 2)).tolist():
        shown = asked if rng.random() < 0.3 else other
        reward = float(rng.random() < (0.8 if shown == asked else 0.02))
        propensity = 0.3 * (shown == asked) + 0.7 / len(TRAINED_TOPICS)
        context = question(asked, rng, ASKED)
        logs.append({"context": context, "action": f"about-{shown}", "reward": reward, "propensity": propensity})
    return logs


@functools.cache
def _help_desk_archive():
    with tempfile.TemporaryDirectory() as name:
        folder = write_text_model(Path(name))
        potec.fit(help_desk_logs(), map(article, TRAINED_TOPICS), text_model=folder).save(folder / "policy.zip")
        return (folder / "policy.zip").read_bytes()


def help_desk_model():
    """It is trained once. Only its bytes are kept, so that no test finds a text model that another has loaded."""
    return Model.read_archive(io.BytesIO(_help_desk_archive()))
