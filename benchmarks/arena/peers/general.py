"""Peers for any catalogue, with contexts of features or words. They need vowpalwabbit, lightgbm and mabwiser."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.arena.peers.logged import LoggedData
from potec.records import Json

MAX_COLUMNS = 128
FEW_CONTEXTS = 500  # for a peer that must score every pair of context and action one by one


class Tables(LoggedData):
    """A problem as standardised dense matrices. Wide sparse inputs are reduced by SVD."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        contexts = self.logged_contexts + self.test_contexts
        self.x, self.x_test = np.split(_matrix(contexts), [len(self.logs)])
        self.words = [context.get("words") for context in contexts]  # of the logs, and then of the test contexts
        self.action_features = _matrix([_features_with_cluster(action) for action in self.catalogue])


def _features_with_cluster(action: Json) -> Json:
    return action.get("features", {}) | ({"cluster": action["cluster"]} if "cluster" in action else {})


def _matrix(records: list[Json]) -> np.ndarray:
    if not any(records):
        return np.zeros((len(records), 0), np.float32)
    wide = DictVectorizer().fit_transform(records)
    if wide.shape[1] > 3 * MAX_COLUMNS:
        wide = wide @ sparse.diags(1 / abs(wide).max(axis=0).toarray().ravel().clip(1e-9))
        x = TruncatedSVD(MAX_COLUMNS, random_state=0).fit_transform(wide)
    else:
        x = wide.toarray()
    is_indicator = np.isin(x, (0, 1)).all(axis=0)
    return np.where(is_indicator, x, (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9)).astype(np.float32)


def popularity(data: Tables) -> Iterator[list[str]]:
    """The one action with the best smoothed mean reward."""
    totals = np.bincount(data.action, data.reward, len(data.ids))
    counts = np.bincount(data.action, minlength=len(data.ids))
    for prior_rows in (1, 10, 100):
        means = (totals + prior_rows * data.reward.mean()) / (counts + prior_rows)
        yield data.best_actions(means[None]) * len(data.x_test)


def clicks_only(data: Tables) -> Iterator[list[str]]:
    """The usual recommender: it ignores propensities and failures, and lets similar successes vote."""
    successes = np.flatnonzero(data.reward > (data.reward.mean() + np.quantile(data.reward, 0.999)) / 2)
    x, x_test, metric = data.x, data.x_test, "euclidean"
    if data.words[0]:
        x = TfidfVectorizer(analyzer=list).fit_transform(data.words)
        x_test, metric = x[len(data.action) :], "cosine"
    for neighbours in (3, 10, 30, 100):
        classifier = KNeighborsClassifier(min(neighbours, len(successes)), weights="distance", metric=metric)
        yield data.ids[classifier.fit(x[successes], data.action[successes]).predict(x_test)].tolist()


def mabwiser(data: Tables) -> Iterator[list[str]]:
    """MABWiser's LinGreedy without exploration: one ridge regression for each action."""
    from mabwiser.mab import MAB, LearningPolicy

    x, x_test = (np.c_[matrix, np.ones(len(matrix))] for matrix in (data.x, data.x_test))
    for l2 in (1, 30, 1000):
        bandit = MAB(list(range(len(data.ids))), LearningPolicy.LinGreedy(epsilon=0, l2_lambda=l2))
        bandit.fit(data.action, data.reward, x)
        yield data.ids[bandit.predict(x_test)].tolist()


def lightgbm(data: Tables) -> Iterator[list[str]]:
    """Boosted trees on the context, the action's features and perhaps its id. The best of all actions is taken."""
    import lightgbm as lgb

    def inputs(x: np.ndarray, actions: np.ndarray, with_id: bool) -> np.ndarray:
        return np.c_[actions.astype(np.float32), x, data.action_features[actions]][:, 0 if with_id else 1 :]

    def dataset(rows: slice, with_id: bool) -> lgb.Dataset:
        x = inputs(data.x[rows], data.action[rows], with_id)
        return lgb.Dataset(x, data.reward[rows], categorical_feature=[0] if with_id else [])

    train_rows = int(0.9 * len(data.action))
    every_action = np.arange(len(data.ids))
    objective = "binary" if np.isin(data.reward, (0, 1)).all() else "l2"
    for with_id in (False, True):
        model = lgb.train(
            {"objective": objective, "learning_rate": 0.1, "verbose": -1},
            dataset(slice(train_rows), with_id),
            300,
            [dataset(slice(train_rows, None), with_id)],
            callbacks=[lgb.early_stopping(20, verbose=False)],
        )
        repeated = (np.tile(x, (len(every_action), 1)) for x in data.x_test[:FEW_CONTEXTS])
        yield data.best_actions(np.array([model.predict(inputs(x, every_action, with_id)) for x in repeated]))


def vowpal_wabbit(data: Tables) -> Iterator[list[str]]:
    """`--cb_adf` with context-action interactions, in its MTR and direct-method forms.

    Both forms update on the logged action alone, so each training example lists just that action. The model is
    bilinear, so dense contexts are scored as one matrix product, from its costs for 0 and for each unit vector.
    """
    import vowpalwabbit as vw

    def features(prefix: str, row: np.ndarray) -> str:
        return " ".join(f"{prefix}{column}:{row[column]:.4g}" for column in np.flatnonzero(row))

    costs = -(data.reward - data.reward.mean()) / data.reward.std()
    if data.words[0]:
        contexts = ["shared |u " + " ".join(words) for words in data.words]
        logged, asked = contexts[: len(costs)], contexts[len(costs) :][:FEW_CONTEXTS]
    else:
        logged = [f"shared |u {features('x', x)}" for x in data.x]
        asked = ["shared |u "] + [f"shared |u x{column}:1" for column in range(data.x.shape[1])]
    for with_id in (True, False) if data.action_features.size else (True,):
        lines = [f"|a {f'id{a}' if with_id else ''} {features('e', row)}" for a, row in enumerate(data.action_features)]
        for settings in (
            "mtr --clip_p 0.001 -l 0.05",
            "mtr --clip_p 0.001 -l 0.05 --adaptive --invariant",
            "dm -l 0.5",
            "dm -l 0.05",
            "dm -l 0.05 --adaptive --invariant",
            "dm -l 0.005 --adaptive --invariant",
        ):
            model = vw.Workspace(f"--cb_adf --cb_type {settings} -q ua -b 24 --quiet")
            for context, action, cost, propensity in zip(logged, data.action, costs, data.propensity, strict=True):
                model.learn([context, f"0:{cost:.5g}:{propensity:.6g} {lines[action]}"])
            predicted = np.array([model.predict([context, *lines]) for context in asked])
            if not data.words[0]:
                predicted = predicted[0] + data.x_test @ (predicted[1:] - predicted[0])
            yield data.best_actions(-predicted)
