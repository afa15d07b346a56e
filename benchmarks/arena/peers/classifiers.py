"""Peers for few actions. They need lightgbm and vowpalwabbit, and for text tokenizers and huggingface_hub."""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import normalize

from benchmarks.arena.peers.logged import LoggedData
from benchmarks.arena.worlds.classes import standardised

SENTENCE_MODEL = "Xenova/all-MiniLM-L6-v2"  # on Hugging Face
SENTENCE_DIMENSIONS = 384
TEXTS_A_BATCH = 64


class Examples(LoggedData):
    """`x` and `texts` have the logs' contexts, and then the test contexts. A table has no `texts`."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        contexts = self.logged_contexts + self.test_contexts
        self.texts = [context["text"] for context in contexts if "text" in context]
        if self.texts:
            self.x = TfidfVectorizer(sublinear_tf=True, ngram_range=(1, 2)).fit_transform(self.texts)
        else:
            self.x = standardised(contexts)
        self.successes = np.flatnonzero(self.reward > 0)
        self.test_rows = slice(len(self.logs), None)


def logistic(data: Examples) -> Iterator[list[str]]:
    """scikit-learn's logistic regression on the successes."""
    return _logistic_on(data, data.x)


def sentence_vectors(data: Examples) -> Iterator[list[str]]:
    """The same, on a pretrained model's embeddings of the texts."""
    return _logistic_on(data, _embeddings(data.texts))


def network(data: Examples) -> Iterator[list[str]]:
    """scikit-learn's multi-layer perceptron on the successes."""
    for power in (0, 0.5):
        model = MLPClassifier((256,), learning_rate_init=0.003, max_iter=60, random_state=0)
        yield _classify(data, data.x, model, power)


def lightgbm(data: Examples) -> Iterator[list[str]]:
    """Boosted trees of the reward, one model for each action."""
    import lightgbm as lgb

    for leaves in (8, 31):
        settings = {"objective": "binary", "num_leaves": leaves, "min_data_in_leaf": 5, "verbose": -1}
        scores = []
        for action in range(len(data.ids)):
            rows = np.flatnonzero(data.action == action)
            model = lgb.train(settings, lgb.Dataset(data.x[rows], data.reward[rows]), 100)
            scores.append(model.predict(data.x[data.test_rows]))
        yield data.best_actions(np.column_stack(scores))


def vowpal_wabbit(data: Examples) -> Iterator[list[str]]:
    """`--cb` in its doubly robust and MTR forms, with and without pairs of features. It counts actions from 1."""
    import vowpalwabbit as vw

    if data.texts:
        features = [" ".join(re.findall(r"\w+", text.lower())) for text in data.texts]
    else:
        features = [" ".join(f"x{column}:{value:.4g}" for column, value in enumerate(row)) for row in data.x]
    for form, pairs, learning_rate in product(("dr", "mtr"), ("", "-q xx"), (0.05, 0.5)):
        model = vw.Workspace(f"--cb {len(data.ids)} --cb_type {form} {pairs} -l {learning_rate} -b 22 --quiet")
        for row, action in enumerate(data.action):
            model.learn(f"{action + 1}:{-data.reward[row]}:{data.propensity[row]:.6g} |x {features[row]}")
        chosen = [model.predict(f"|x {line}") - 1 for line in features[data.test_rows]]
        yield data.ids[chosen].tolist()


def _logistic_on(data: Examples, x: np.ndarray | sparse.csr_matrix) -> Iterator[list[str]]:
    for power, inverse_penalty in product((0, 0.5, 1), (10, 100)):
        yield _classify(data, x, LogisticRegression(C=inverse_penalty, max_iter=100), power)


def _classify(
    data: Examples, x: np.ndarray | sparse.csr_matrix, model: LogisticRegression | MLPClassifier, power: float
) -> list[str]:
    """Learns which action succeeded. Each success is weighted by this power of its inverse propensity."""
    weights = data.propensity[data.successes] ** -power
    model.fit(x[data.successes], data.action[data.successes], weights / weights.mean())
    return data.ids[model.predict(x[data.test_rows])].tolist()


def _embeddings(texts: list[str]) -> np.ndarray:
    """[texts, dimensions]: the mean of each text's token vectors, scaled to a length of 1."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(SENTENCE_MODEL, "tokenizer.json"))
    tokenizer.enable_padding()
    session = onnxruntime.InferenceSession(hf_hub_download(SENTENCE_MODEL, "onnx/model.onnx"))

    # Texts of like length share a batch, so that little of it is padding.
    by_length = np.argsort([len(text) for text in texts])
    sums = np.zeros((len(texts), SENTENCE_DIMENSIONS))
    for rows in np.array_split(by_length, len(texts) // TEXTS_A_BATCH):
        encodings = tokenizer.encode_batch([texts[row] for row in rows])
        tokens = np.array([encoding.ids for encoding in encodings])
        mask = np.array([encoding.attention_mask for encoding in encodings])
        inputs = {"input_ids": tokens, "attention_mask": mask, "token_type_ids": np.zeros_like(tokens)}
        token_vectors = session.run(None, inputs)[0]
        sums[rows] = (token_vectors * mask[:, :, None]).sum(axis=1)
    return normalize(sums)
