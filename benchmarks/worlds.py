"""Small simulated worlds, each hard in its own way, on which the trainer is checked in process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.model import Model
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Eligibility, Json, Log
from potec_trainer.data.building import from_records
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options

Matrix = NDArray[np.float64]
BLOCK = 1000
ATTENTION = (0.0, -0.7, -1.4, -2.1)  # what each place of a slate adds to the logit of a click


@dataclass
class World:
    catalogue: list[Action]
    draw: Callable[[int], tuple[list[Json], Matrix, Matrix]]  # contexts, expected rewards, the logger's probabilities
    pay: Callable[[Matrix, NDArray[np.int64]], Matrix]  # rewards, from their means and actions
    rng: np.random.Generator
    logged_clusters: NDArray[np.int64] | None = None

    def logs(self, rows: int) -> list[Log]:
        logs = []
        for start in range(0, rows, BLOCK):
            contexts, expected, logger = self.draw(min(BLOCK, rows - start))
            every = np.arange(len(contexts))
            chosen = (logger.cumsum(axis=1) < self.rng.random((len(every), 1)) * 0.999999).sum(axis=1)
            for row, action, reward in zip(every, chosen, self.pay(expected[every, chosen], chosen), strict=True):
                log = Log(contexts[row], self.catalogue[action].action, float(reward), float(logger[row, action]))
                if self.logged_clusters is not None:
                    log.cluster = self.catalogue[action].cluster
                    log.cluster_propensity = logger[row, self.logged_clusters == self.logged_clusters[action]].sum()
                logs.append(log)
        return logs

    def train(self, logs: list[Log], seed: int = 0) -> tuple[Model, Json]:
        return fit_model(from_records(logs, self.catalogue), np.arange(len(logs)), Options(seed))

    def gain(self, model: Model, contexts: int = 2000) -> float:
        """Of the greedy policy on new contexts: 0 for the logger, 1 for the best action in each."""
        asked, expected, logger = self.draw(contexts)
        policy, column = ModelPolicy(Runtime(model), 0), {a.action: n for n, a in enumerate(self.catalogue)}
        value = expected[np.arange(contexts), [column[policy.consider(x).greedy().action] for x in asked]].mean()
        logged = (expected * logger).sum(axis=1).mean()
        return float((value - logged) / (expected.max(axis=1).mean() - logged))


def money(seed: int, actions: int = 600) -> World:
    """Nested contexts with a vector; the reward is revenue, mostly 0, and dear things sell less often."""
    rng = np.random.default_rng(seed)
    style, price, mixing = rng.normal(size=(actions, 3)), rng.lognormal(3, 0.6, actions), rng.normal(size=(3, 24))
    popular = _softmax(rng.normal(size=(1, actions)))

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        taste, rich = rng.normal(size=(count, 3)), rng.random(count) < 0.3
        seen = (taste @ mixing + rng.normal(size=(count, 24))).round(3).tolist()
        chance = _sigmoid(-3 + 0.5 * taste @ style.T - np.outer(1.6 - 1.4 * rich, np.log(price / 20)))
        contexts = [{"user": {"vector": v, "plan": {"paid": bool(r)}}} for v, r in zip(seen, rich, strict=True)]
        return contexts, chance * price, popular.repeat(count, axis=0)

    def pay(mean: Matrix, chosen: NDArray[np.int64]) -> Matrix:
        return (rng.random(len(mean)) < mean / price[chosen]) * price[chosen] * rng.gamma(8, 1 / 8, len(mean))

    catalogue = [Action(f"p{n}", {"price": price[n].item(), "look": style[n].tolist()}) for n in range(actions)]
    return World(catalogue, draw, pay, rng)


def visitors(seed: int, people: int = 20_000, actions: int = 800) -> World:
    """Nothing but a visitor's id tells their taste, and a few visitors make most of the visits."""
    rng = np.random.default_rng(seed)
    genre, taste, appeal = rng.integers(8, size=actions), rng.normal(size=(people, 3)), rng.normal(size=(3, 8))
    quality, visits = 0.3 * rng.normal(size=actions), 1 / (20 + np.arange(people))

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        who = rng.choice(people, count, p=visits / visits.sum())
        chance = _sigmoid(-2 + 0.8 * (taste[who] @ appeal)[:, genre] + quality)
        return [{"visitor": f"v{person}"} for person in who], chance, np.full((count, actions), 1 / actions)

    return World([Action(f"m{n}", {"genre": f"g{genre[n]}"}) for n in range(actions)], draw, _clicks(rng), rng)


def unshown(seed: int, actions: int = 4000) -> World:
    """Three quarters of the catalogue were never shown, the best actions among them, so features must carry over."""
    rng = np.random.default_rng(seed)
    traits, maker = rng.normal(size=(actions, 4)), rng.integers(30, size=actions)
    repute, shown = 0.5 * rng.normal(size=30), np.arange(actions) % 4 == 0

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        x = rng.normal(size=(count, 4))
        expected = np.tanh(x) @ traits.T + repute[maker] - 0.4 * (traits[:, 0] - x[:, [1]]) ** 2
        return (
            [dict(zip("abcd", row, strict=True)) for row in x.tolist()],
            expected,
            np.tile(shown / shown.sum(), (count, 1)),
        )

    described = [dict(zip("wxyz", row, strict=True)) for row in traits.tolist()]
    catalogue = [Action(f"u{n}", described[n] | {"maker": f"m{maker[n]}"}) for n in range(actions)]
    return World(catalogue, draw, lambda mean, _: rng.normal(mean, 2), rng)


def questions(seed: int, actions: int = 300) -> World:
    """Free text, answered by one article of many. The logger had a fair idea which; the articles have no features."""
    rng = np.random.default_rng(seed)
    keywords, asked = rng.integers(1500, size=(actions, 8)), 1 / (5 + np.arange(actions))

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        right = rng.choice(actions, count, p=asked / asked.sum())
        own = np.take_along_axis(keywords[right], rng.integers(8, size=(count, 3)), axis=1)
        words = np.hstack([own, rng.zipf(1.3, (count, 6)) % 1500])
        fits = np.eye(actions)[right]
        texts = [{"question": " ".join(f"w{word}" for word in row) + "?"} for row in words]
        return texts, 0.02 + 0.7 * fits, _softmax(4.5 * fits + rng.normal(size=fits.shape))

    return World([Action(f"faq{n}") for n in range(actions)], draw, _clicks(rng), rng)


def searches(seed: int, actions: int = 500) -> World:
    """Words tell the topic and numbers the taste. The logger knew the topic, and rarely showed the best action."""
    rng = np.random.default_rng(seed)
    topic, keywords = rng.integers(25, size=actions), rng.integers(1500, size=(25, 30))
    style, fame, quality = rng.normal(size=(actions, 3)), rng.normal(size=actions), 0.5 * rng.normal(size=actions)

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        wanted, taste = rng.integers(25, size=count), rng.normal(size=(count, 3))
        own = np.take_along_axis(keywords[wanted], rng.integers(30, size=(count, 3)), axis=1)
        words, fits = np.hstack([own, rng.zipf(1.3, (count, 6)) % 1500]), wanted[:, None] == topic
        contexts = [
            {"query": " ".join(f"w{word}" for word in row), "taste": numbers}
            for row, numbers in zip(words, taste.round(3).tolist(), strict=True)
        ]
        return contexts, _sigmoid(-3.5 + 3 * fits + 0.5 * taste @ style.T + quality), _softmax(fame + 3 * fits)

    seen = (style + 0.3 * rng.normal(size=style.shape)).round(2).tolist()
    catalogue = [Action(f"page{n}", {"style": seen[n], "topic": f"t{topic[n]}"}) for n in range(actions)]
    return World(catalogue, draw, _clicks(rng), rng)


def triage(seed: int, actions: int = 120) -> World:
    """Staff gave the best treatments to the hardest cases, and the log does not say which cases were hard."""
    rng = np.random.default_rng(seed)
    ward, suits = np.arange(actions) % 6, 0.25 * rng.normal(size=(3, 6))
    strong, skill = ward < 2, 0.1 * rng.normal(size=actions)

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        kind, hard = rng.integers(3, size=count), rng.random((count, 1)) < 0.4
        expected = suits[kind][:, ward] + 0.7 * strong + skill - 3 * hard
        return [{"kind": f"k{k}"} for k in kind], expected, _softmax(np.where(hard, 1.2, -1.2) * strong)

    catalogue = [Action(f"t{n}", cluster=f"ward-{ward[n]}") for n in range(actions)]
    return World(catalogue, draw, lambda mean, _: rng.normal(mean, 1), rng, ward)


def slates(seed: int, actions: int = 40) -> World:
    """The logger ranks by fame, and people are a little tired of what is famous. Its logs are those of `slate_logs`."""
    rng = np.random.default_rng(seed)
    appeal = -1 + 0.5 * rng.normal(size=(2, actions)) + 0.15 * _usual_place(actions)
    first = _placing(actions, 0)[None]

    def draw(count: int) -> tuple[list[Json], Matrix, Matrix]:
        side = rng.integers(2, size=count)
        return [{"side": f"s{s}"} for s in side], _sigmoid(appeal[side]), first.repeat(count, axis=0)

    return World([Action(f"s{n}") for n in range(actions)], draw, _clicks(rng), rng)


def slate_logs(world: World, count: int) -> list[Log]:
    """The famous actions take the first places, where anything is clicked more."""
    logs = []
    for context, chance, _ in zip(*world.draw(count), strict=True):
        free, earlier = np.ones(len(chance)), ()
        for place, attention in enumerate(ATTENTION):
            left = free * _placing(len(free), place)
            action = world.rng.choice(len(left), p=left / left.sum())
            clicked = world.rng.random() < _sigmoid(np.log(chance[action] / (1 - chance[action])) + attention)
            name, rest = world.catalogue[action].action, Eligibility(exclude=earlier) if earlier else None
            logs.append(
                Log(context, name, float(clicked), left[action] / left.sum(), position=place + 1, eligibility=rest)
            )
            free[action], earlier = 0, (*earlier, name)
    return logs


def _usual_place(actions: int) -> NDArray[np.int64]:
    return np.arange(actions) * len(ATTENTION) // actions


def _placing(actions: int, place: int) -> Matrix:
    return _softmax(3.0 * (_usual_place(actions)[None] == place))[0]


def _clicks(rng: np.random.Generator) -> Callable[[Matrix, NDArray[np.int64]], Matrix]:
    return lambda mean, _: (rng.random(len(mean)) < mean).astype(float)


def _sigmoid(logits: Matrix) -> Matrix:
    return (1 + np.tanh(logits / 2)) / 2


def _softmax(logits: Matrix) -> Matrix:
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
