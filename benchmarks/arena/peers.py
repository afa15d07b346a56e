"""What a team would use instead. Each peer maps a problem folder to one action per test context.

A peer is run with several settings and credited with its best on the true rewards, an advantage
that the product does not get. Needs: vowpalwabbit, lightgbm, mabwiser, scikit-learn.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.arena.problem import Record, read_lines

Trial = tuple[str, list[str]]  # the settings, and the action chosen in each test context
MAX_COLUMNS = 128
FEW_CONTEXTS = 500  # for a peer that must score every context-action pair one by one


class Tables:
    """A problem as standardised dense matrices; wide sparse inputs are reduced by SVD."""

    def __init__(self, folder: Path) -> None:
        actions, logs = list(read_lines(folder / "actions.jsonl")), list(read_lines(folder / "logs.jsonl"))
        self.ids = np.array([a["action"] for a in actions])
        index = {a: i for i, a in enumerate(self.ids.tolist())}
        self.a = np.array([index[row["action"]] for row in logs])
        self.r = np.array([row["reward"] for row in logs])
        self.p = np.array([row["propensity"] for row in logs])
        self.contexts = [row["context"] for row in [*logs, *read_lines(folder / "contexts.jsonl")]]
        self.described = [
            a.get("features", {}) | ({"cluster": a["cluster"]} if "cluster" in a else {}) for a in actions
        ]
        self.x, self.x_test = np.split(matrix(self.contexts), [len(logs)])
        self.words = [context.get("words") for context in self.contexts]
        self.e = matrix(self.described)

    def pick(self, scores: np.ndarray) -> list[str]:
        return self.ids[scores.argmax(axis=1)].tolist()


def matrix(records: list[Record]) -> np.ndarray:
    if not any(records):
        return np.zeros((len(records), 0), np.float32)
    wide = DictVectorizer().fit_transform(records)
    if wide.shape[1] > 3 * MAX_COLUMNS:
        wide = wide @ sparse.diags(1 / abs(wide).max(axis=0).toarray().ravel().clip(1e-9))
        x = TruncatedSVD(MAX_COLUMNS, random_state=0).fit_transform(wide)
    else:
        x = wide.toarray()
    flag = np.isin(x, (0, 1)).all(axis=0)
    return np.where(flag, x, (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9)).astype(np.float32)


def popularity(t: Tables) -> Iterator[Trial]:
    """The one action with the best smoothed mean reward."""
    total, count = (np.bincount(t.a, w, len(t.ids)) for w in (t.r, None))
    for prior in (1, 10, 100):
        yield f"prior={prior}", [str(t.ids[((total + prior * t.r.mean()) / (count + prior)).argmax()])] * len(t.x_test)


def clicks_only(t: Tables) -> Iterator[Trial]:
    """The usual recommender: ignore propensities and failures, and let similar successes vote."""
    good = np.flatnonzero(t.r > (t.r.mean() + np.quantile(t.r, 0.999)) / 2)
    if t.words[0]:
        x = TfidfVectorizer(analyzer=list).fit_transform(t.words)
        known, asked, metric = x[good], x[len(t.a) :], "cosine"
    else:
        known, asked, metric = t.x[good], t.x_test, "euclidean"
    for k in (3, 10, 30, 100):
        voters = KNeighborsClassifier(min(k, len(good)), weights="distance", metric=metric)
        yield f"k={k}", t.ids[voters.fit(known, t.a[good]).predict(asked)].tolist()


def mabwiser(t: Tables) -> Iterator[Trial]:
    """MABWiser's LinGreedy without exploration: one ridge regression per action."""
    from mabwiser.mab import MAB, LearningPolicy

    with_ones = lambda x: np.c_[x, np.ones(len(x))]  # noqa: E731
    for l2 in (1, 30, 1000):
        bandit = MAB(list(range(len(t.ids))), LearningPolicy.LinGreedy(epsilon=0, l2_lambda=l2))
        bandit.fit(t.a, t.r, with_ones(t.x))
        yield f"l2={l2}", t.ids[bandit.predict(with_ones(t.x_test))].tolist()


def lightgbm(t: Tables) -> Iterator[Trial]:
    """Boosted trees on context, action features and action id, then the best of all actions."""
    import lightgbm as lgb

    def pairs(x: np.ndarray, a: np.ndarray) -> np.ndarray:
        return np.c_[a.astype(np.float32), x, t.e[a]]

    cut, every = int(0.9 * len(t.a)), np.arange(len(t.ids))
    objective = "binary" if np.isin(t.r, (0, 1)).all() else "l2"
    for by_id in (False, True):
        first = 0 if by_id else 1
        fit, check = (
            lgb.Dataset(pairs(t.x[s], t.a[s])[:, first:], t.r[s], categorical_feature=[0] if by_id else [])
            for s in (slice(cut), slice(cut, None))
        )
        model = lgb.train(
            {"objective": objective, "learning_rate": 0.1, "verbose": -1},
            fit,
            300,
            [check],
            callbacks=[lgb.early_stopping(20, verbose=False)],
        )
        scores = [model.predict(pairs(np.tile(x, (len(every), 1)), every)[:, first:]) for x in t.x_test[:FEW_CONTEXTS]]
        yield f"id={by_id}", t.pick(np.array(scores))


def vowpal_wabbit(t: Tables) -> Iterator[Trial]:
    """`--cb_adf` with context-action interactions, in its MTR and direct-method forms.

    Both forms update on the logged action alone, so each training example lists just that action.
    The model is bilinear, so dense contexts are scored as one matrix product; text goes in as words.
    """
    import vowpalwabbit as vw

    def line(prefix: str, row: np.ndarray) -> str:
        return " ".join(f"{prefix}{j}:{row[j]:.4g}" for j in np.flatnonzero(row))

    cost = -(t.r - t.r.mean()) / t.r.std()
    if t.words[0]:
        shared = ["shared |u " + " ".join(words) for words in t.words]
        shared, asked = shared[: len(t.a)], shared[len(t.a) :][:FEW_CONTEXTS]
    else:
        shared = [f"shared |u {line('x', x)}" for x in t.x]
        asked = ["shared |u "] + [f"shared |u x{j}:1" for j in range(t.x.shape[1])]
    for by_id in (True, False) if t.e.size else (True,):
        described = [f"|a {f'id{a}' if by_id else ''} {line('e', row)}" for a, row in enumerate(t.e)]
        for settings in (
            "mtr --clip_p 0.001 -l 0.05",
            "mtr --clip_p 0.001 -l 0.05 --adaptive --invariant",
            "dm -l 0.5",
            "dm -l 0.05",
            "dm -l 0.05 --adaptive --invariant",
            "dm -l 0.005 --adaptive --invariant",
        ):
            model = vw.Workspace(f"--cb_adf --cb_type {settings} -q ua -b 24 --quiet")
            for context, a, c, p in zip(shared, t.a, cost, t.p, strict=True):
                model.learn([context, f"0:{c:.5g}:{p:.6g} {described[a]}"])
            costs = np.array([model.predict([context, *described]) for context in asked])
            if not t.words[0]:
                costs = costs[0] + t.x_test @ (costs[1:] - costs[0])
            yield f"id={by_id} {settings}", t.pick(-costs)


PEERS = {peer.__name__: peer for peer in (popularity, clicks_only, mabwiser, lightgbm, vowpal_wabbit)}
