"""Turns multi-label data into logged feedback, as the paper does. A label is an action."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.preprocessing import MultiLabelBinarizer, normalize
from sklearn.utils.extmath import randomized_svd

from potec.features.schema_inference import infer_encoder
from potec.records import Action
from potec_trainer.data.dataset import Indices
from potec_trainer.experiment.documents import Document
from potec_trainer.experiment.problem import Table, World, softmax

FOR_LOGGER = 0.2  # of the documents; the weak logger learns from half of these
FOR_TEST = 0.1
BETA = 10
NOISE = 0.05
LABEL_RANK, FEATURE_RANK = 128, 256


class Labelled:
    def __init__(self, documents: list[Document]) -> None:
        self.contexts = [document.context for document in documents]
        binarizer = MultiLabelBinarizer(sparse_output=True)
        self.labels = binarizer.fit_transform([document.labels for document in documents]).astype(np.float32)
        self.catalogue = [Action(name) for name in binarizer.classes_.tolist()]

    def world(self, weak_logger: bool, seed: int) -> World:
        """q is 1 - eta for a document's own labels and eta for the others."""
        rng = np.random.default_rng([seed, 0])
        own, used = self._split(seed)
        scores = self._factorised(own[:: 2 if weak_logger else 1], seed)
        eta = rng.uniform(0, 0.1, len(self.catalogue)).astype(np.float32)
        return World(
            [self.contexts[number] for number in used],
            len(used) - round(FOR_TEST * len(self.contexts)),
            self.catalogue,
            lambda rows: np.abs(self.labels[used[rows]].toarray() - eta),
            lambda rows: softmax(BETA * scores(used[rows])),
            NOISE,
        )

    def label_vectors(self, logged: int, seed: int) -> Table:
        """Alike for labels that go with the same logged documents. No real log tells this much."""
        by_label = normalize(self.labels[self._split(seed)[1][:logged]].T)
        left, sizes, _ = randomized_svd(by_label, min(LABEL_RANK, *by_label.shape), n_iter=2, random_state=seed)
        vectors: Table = normalize(left * sizes)
        return vectors

    def _split(self, seed: int) -> tuple[Indices, Indices]:
        order = np.random.default_rng([seed, 3]).permutation(len(self.contexts))
        count = round(FOR_LOGGER * len(order))
        return order[:count], order[count:]

    def _factorised(self, own: Indices, seed: int) -> Callable[[Indices], Table]:
        """A low-rank model of the labels, fitted on documents that are neither logged nor tested on."""
        x, y = self._features, self.labels[own]
        topics = randomized_svd(y, min(LABEL_RANK, *y.shape), n_iter=2, random_state=seed)[2]
        axes = randomized_svd(x[own], min(FEATURE_RANK, *x[own].shape), n_iter=2, random_state=seed)[2]
        z = normalize(x @ axes.T)
        guess = Ridge().fit(z[own], y @ topics.T).predict(z).astype(np.float32)
        return lambda documents: (guess[documents] @ topics).clip(0, 1)

    @cached_property
    def _features(self) -> sparse.csr_matrix:
        encoder = infer_encoder(self.contexts)
        encoded = encoder.encode_all(self.contexts)
        bags = sparse.csr_matrix((encoded.weights, encoded.tokens, encoded.offsets), (len(encoded), encoder.vocabulary))
        return normalize(sparse.hstack([sparse.csr_matrix(encoded.values), bags], "csr"))
