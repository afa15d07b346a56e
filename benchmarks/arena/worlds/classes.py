"""Data with one right class a row as logged bandit feedback. A row is a context, and a class is an action."""

from collections.abc import Sequence

import numpy as np
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from benchmarks.arena.data import Example
from potec.records import Action, Json
from potec_trainer.simulation.world import Floats, Indices, ReplayableWorld, softmax

EPSILON = 0.2  # the share of the logging policy's choices that are uniform
UNSEEN_LOGIT = -30.0  # of a class that the logging policy's classifier has no example of


class ClassWorld(ReplayableWorld):
    """The right class earns 1, and any other 0.

    The logging policy draws from a logistic regression that has learned from `classifier_examples` of the examples.
    `test_examples` more are kept for the ground truth, and each of the rest is logged once. So draw `logged_rows` logs
    first, and then the test examples. With `named`, a class has its name as a feature.
    """

    def __init__(
        self, seed: int, examples: Sequence[Example], classifier_examples: int, test_examples: int, *, named: bool
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self._contexts = [example.context for example in examples]
        names, self._classes = np.unique([example.label for example in examples], return_inverse=True)
        self.catalogue = [Action(name, {"name": name.replace("_", " ")} if named else {}) for name in names.tolist()]

        ends = [classifier_examples, classifier_examples + test_examples]
        train, test, logged = np.split(self.rng.permutation(len(examples)), ends)
        self._logits = _classifier_logits(self._contexts, self._classes, train)
        self._example_of_row = np.concatenate([logged, test])
        self.logged_rows = len(logged)

    def expected_rewards(self, rows: Indices) -> Floats:
        right_classes = self._classes[self._example_of_row[rows]]
        return np.eye(len(self.catalogue))[right_classes]

    def logging_policy(self, rows: Indices) -> Floats:
        predicted = softmax(self._logits[self._example_of_row[rows]])
        return (1 - EPSILON) * predicted + EPSILON / len(self.catalogue)

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return means

    def _draw_contexts(self, rows: Indices) -> list[Json]:
        return [self._contexts[example] for example in self._example_of_row[rows]]


def standardised(contexts: list[Json]) -> Floats:
    """[contexts, features]: each feature with a mean of 0 and a variance of 1."""
    return StandardScaler().fit_transform(DictVectorizer(sparse=False).fit_transform(contexts))


def _classifier_logits(contexts: list[Json], classes: Indices, train: Indices) -> Floats:
    """[examples, classes]"""
    if "text" in contexts[0]:
        x = TfidfVectorizer().fit_transform([context["text"] for context in contexts])
        inverse_penalty = 100.0  # TF-IDF values are small, so they need large weights
    else:
        x = standardised(contexts)
        inverse_penalty = 1.0
    classifier = LogisticRegression(C=inverse_penalty, max_iter=300).fit(x[train], classes[train])
    logits = np.full((len(contexts), classes.max() + 1), UNSEEN_LOGIT)
    logits[:, classifier.classes_] = classifier.predict_log_proba(x)
    return logits
