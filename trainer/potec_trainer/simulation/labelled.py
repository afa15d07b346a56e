"""Multi-label data as logged bandit feedback: the supervised-to-bandit conversion of Saito, Yao and Joachims (2024).

A document is a context, and a label is an action. The expected reward is 1 - eta for a document's own labels and eta
for the others, where each label has a small eta of its own.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import MultiLabelBinarizer, normalize
from sklearn.utils.extmath import randomized_svd

from potec.features.values import flatten
from potec.records import Action, Json
from potec_trainer.simulation.documents import Document
from potec_trainer.simulation.world import Floats, Indices, ReplayableWorld, gaussian_rewards, softmax

BETA = 10  # the logging policy's inverse temperature
MAX_ETA = 0.1
NOISE_STD = 0.05
LABEL_RANK = 128
FEATURE_RANK = 256

# For some documents' indices, a score from 0 to 1 for every label: [documents, labels].
LabelScores = Callable[[Indices], Floats]
# Is given the features [documents, features], the labels [documents, labels], the documents to learn from, and a seed.
Classifier = Callable[[csr_matrix, csr_matrix, Indices, int], LabelScores]


def low_rank_classifier(x: csr_matrix, y: csr_matrix, train: Indices, seed: int) -> LabelScores:
    """A ridge regression from the leading singular vectors of the features to those of the labels."""
    label_svd = TruncatedSVD(min(LABEL_RANK, y.shape[1]), random_state=seed).fit(y[train])
    feature_svd = TruncatedSVD(min(FEATURE_RANK, x.shape[1]), random_state=seed).fit(x[train])
    reduced = normalize(feature_svd.transform(x))
    ridge = Ridge().fit(reduced[train], label_svd.transform(y[train]))
    predicted = ridge.predict(reduced).astype(np.float32)
    return lambda documents: (predicted[documents] @ label_svd.components_).clip(0, 1)


class LabelledWorld(ReplayableWorld):
    """The logging policy is a softmax of a classifier that has learned from `classifier_documents` of the documents.

    `test_documents` more are kept for the ground truth, and each of the rest is logged `visits` times. So draw
    `logged_rows` logs first, and then the test documents. A `weak` classifier learns from half of its documents.
    """

    batch_size = 1000

    def __init__(
        self,
        seed: int,
        documents: Sequence[Document],
        classifier_documents: int,
        test_documents: int,
        *,
        visits: int = 1,
        classifier: Classifier = low_rank_classifier,
        weak: bool = False,
    ) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self._contexts = [document.context for document in documents]
        binarizer = MultiLabelBinarizer(sparse_output=True)
        self._labels = binarizer.fit_transform([document.labels for document in documents]).astype(np.float32)
        self.catalogue = [Action(label) for label in binarizer.classes_.tolist()]

        ends = [classifier_documents, classifier_documents + test_documents]
        train, test, logged = np.split(rng.permutation(len(documents)), ends)
        self._scores = classifier(_tf_idf(self._contexts), self._labels, train[::2] if weak else train, seed)
        self._eta = rng.uniform(0, MAX_ETA, len(self.catalogue)).astype(np.float32)
        self._document_of_row = np.concatenate([rng.permutation(np.tile(logged, visits)), test])
        self.logged_rows = visits * len(logged)

    def expected_rewards(self, rows: Indices) -> Floats:
        has_label = self._labels[self._document_of_row[rows]].toarray() > 0
        return np.where(has_label, 1 - self._eta, self._eta)

    def logging_policy(self, rows: Indices) -> Floats:
        return softmax(BETA * self._scores(self._document_of_row[rows]))

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return gaussian_rewards(means, NOISE_STD, self.rng)

    def label_vectors(self, seed: int) -> Floats:
        """[labels, rank]: alike for labels that go with the same logged documents. No real log tells this much."""
        by_label = normalize(self._labels[self._document_of_row[: self.logged_rows]].T)
        rank = min(LABEL_RANK, *by_label.shape)
        left, singular_values, _ = randomized_svd(by_label, rank, n_iter=2, random_state=seed)
        vectors: Floats = normalize(left * singular_values)
        return vectors

    def _draw_contexts(self, rows: Indices) -> list[Json]:
        return [self._contexts[document] for document in self._document_of_row[rows]]


def _tf_idf(contexts: list[Json]) -> csr_matrix:
    counts = DictVectorizer().fit_transform(map(_terms, contexts))
    counts.resize(len(contexts), max(counts.shape[1], 2))  # TruncatedSVD takes no fewer columns
    return TfidfTransformer().fit_transform(counts)


def _terms(context: Json) -> Json:
    """The context as `DictVectorizer` reads it: each field is a number or a list of words."""
    terms: Json = {}
    for field, value in flatten(context).items():
        if isinstance(value, str):
            terms[field] = value.lower().split()
        elif isinstance(value, list) and all(isinstance(member, int | float) for member in value):
            terms |= {f"{field}[{index}]": member for index, member in enumerate(value)}
        elif isinstance(value, list):
            terms[field] = [str(member) for member in value]
        elif value is not None:
            terms[field] = value
    return terms
