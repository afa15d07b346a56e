"""Small simulated worlds, each hard in its own way, on which the trainer is checked in process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from potec.model import Model
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Eligibility, Json, Log
from potec_trainer.data.building import from_records
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.simulation.synthetic import NOISE_STD, SyntheticWorld
from potec_trainer.simulation.world import Batch, Floats, Indices, World, clicks, sigmoid, softmax

POSITION_EFFECTS = (0.0, -0.7, -1.4, -2.1)  # what each position of a slate adds to the logit of a click
VOCABULARY = 1500


@dataclass
class SmallWorld(World):
    """A world made of functions, which can also train the default method and score it."""

    rng: np.random.Generator
    catalogue: list[Action]
    draw_batch: Callable[[int], Batch]
    reward: Callable[[Floats, Indices], Floats] | None = None  # None gives clicks
    logged_clusters: Indices | None = None
    batch_size = 1000

    def draw(self, count: int) -> Batch:
        return self.draw_batch(count)

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return self.reward(means, actions) if self.reward else clicks(means, self.rng)

    def draw_actions(self, policy: Floats) -> Indices:
        """The tests' floors and the table of ablations rest on these very draws, which stop just short of 1."""
        return super().draw_actions(policy / 0.999999)

    def train(self, logs: list[Log], seed: int = 0) -> tuple[Model, Json]:
        return fit_model(from_records(logs, self.catalogue), np.arange(len(logs)), Options(seed))

    def gain(self, model: Model, contexts: int = 2000) -> float:
        """Of the greedy policy, in new contexts."""
        truth = self.ground_truth(contexts)
        policy = ModelPolicy(Runtime(model), 0)
        actions = self.indices_of(policy.consider(context).greedy().action for context in truth.contexts)
        return truth.gain(truth.value(actions))


def paper(seed: int, actions: int = 600, clusters: int = 12) -> SmallWorld:
    """The paper's synthetic task, with its clusters hidden."""
    world = SyntheticWorld(seed, actions, clusters)
    return SmallWorld(world.rng, world.catalogue, world.draw, lambda means, _: world.rng.normal(means, NOISE_STD))


def money(seed: int, actions: int = 600) -> SmallWorld:
    """Nested contexts with a vector. The reward is revenue, mostly 0, and dear things sell less often."""
    rng = np.random.default_rng(seed)
    style = rng.normal(size=(actions, 3))
    price = rng.lognormal(3, 0.6, actions)
    mixing = rng.normal(size=(3, 24))
    logging_policy = softmax(rng.normal(size=(1, actions)))

    def draw(count: int) -> Batch:
        taste = rng.normal(size=(count, 3))
        is_rich = rng.random(count) < 0.3
        vectors = (taste @ mixing + rng.normal(size=(count, 24))).round(3).tolist()
        chance = sigmoid(-3 + 0.5 * taste @ style.T - np.outer(1.6 - 1.4 * is_rich, np.log(price / 20)))
        contexts = [{"user": {"vector": v, "plan": {"paid": bool(r)}}} for v, r in zip(vectors, is_rich, strict=True)]
        return Batch(contexts, chance * price, logging_policy.repeat(count, axis=0))

    def revenue(means: Floats, chosen: Indices) -> Floats:
        return clicks(means / price[chosen], rng) * price[chosen] * rng.gamma(8, 1 / 8, len(means))

    catalogue = [Action(f"p{n}", {"price": price[n].item(), "look": style[n].tolist()}) for n in range(actions)]
    return SmallWorld(rng, catalogue, draw, revenue)


def visitors(seed: int, people: int = 20_000, actions: int = 800) -> SmallWorld:
    """Nothing but a visitor's id tells their taste, and a few visitors make most of the visits."""
    rng = np.random.default_rng(seed)
    genre = rng.integers(8, size=actions)
    taste = rng.normal(size=(people, 3))
    appeal = rng.normal(size=(3, 8))
    quality = 0.3 * rng.normal(size=actions)
    visits = 1 / (20 + np.arange(people))

    def draw(count: int) -> Batch:
        who = rng.choice(people, count, p=visits / visits.sum())
        chance = sigmoid(-2 + 0.8 * (taste[who] @ appeal)[:, genre] + quality)
        return Batch([{"visitor": f"v{person}"} for person in who], chance, np.full((count, actions), 1 / actions))

    return SmallWorld(rng, [Action(f"m{n}", {"genre": f"g{genre[n]}"}) for n in range(actions)], draw)


def unshown(seed: int, actions: int = 4000) -> SmallWorld:
    """Three quarters of the catalogue were never shown, the best actions among them, so features must carry over."""
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(actions, 4))
    maker = rng.integers(30, size=actions)
    maker_quality = 0.5 * rng.normal(size=30)
    is_shown = np.arange(actions) % 4 == 0

    def draw(count: int) -> Batch:
        x = rng.normal(size=(count, 4))
        expected = np.tanh(x) @ traits.T + maker_quality[maker] - 0.4 * (traits[:, 0] - x[:, [1]]) ** 2
        contexts = [dict(zip("abcd", row, strict=True)) for row in x.tolist()]
        return Batch(contexts, expected, np.tile(is_shown / is_shown.sum(), (count, 1)))

    features = [dict(zip("wxyz", row, strict=True)) for row in traits.tolist()]
    catalogue = [Action(f"u{n}", features[n] | {"maker": f"m{maker[n]}"}) for n in range(actions)]
    return SmallWorld(rng, catalogue, draw, lambda means, _: rng.normal(means, 2))


def questions(seed: int, actions: int = 300) -> SmallWorld:
    """Free text, answered by one of many articles without features. The logging policy had a fair idea which."""
    rng = np.random.default_rng(seed)
    keywords = rng.integers(VOCABULARY, size=(actions, 8))
    frequency = 1 / (5 + np.arange(actions))

    def draw(count: int) -> Batch:
        answer = rng.choice(actions, count, p=frequency / frequency.sum())
        contexts = [{"question": f"{text}?"} for text in _texts(keywords[answer], rng)]
        fits = np.eye(actions)[answer]
        return Batch(contexts, 0.02 + 0.7 * fits, softmax(4.5 * fits + rng.normal(size=fits.shape)))

    return SmallWorld(rng, [Action(f"faq{n}") for n in range(actions)], draw)


def searches(seed: int, actions: int = 500) -> SmallWorld:
    """Words tell the topic and numbers the taste. The logging policy knew the topic, but rarely the best action."""
    rng = np.random.default_rng(seed)
    topic = rng.integers(25, size=actions)
    keywords = rng.integers(VOCABULARY, size=(25, 30))
    style = rng.normal(size=(actions, 3))
    popularity = rng.normal(size=actions)
    quality = 0.5 * rng.normal(size=actions)

    def draw(count: int) -> Batch:
        wanted = rng.integers(25, size=count)
        taste = rng.normal(size=(count, 3))
        queries = _texts(keywords[wanted], rng)
        contexts = [{"query": query, "taste": row} for query, row in zip(queries, taste.round(3).tolist(), strict=True)]
        fits = wanted[:, None] == topic
        return Batch(
            contexts, sigmoid(-3.5 + 3 * fits + 0.5 * taste @ style.T + quality), softmax(popularity + 3 * fits)
        )

    noisy_style = (style + 0.3 * rng.normal(size=style.shape)).round(2).tolist()
    catalogue = [Action(f"page{n}", {"style": noisy_style[n], "topic": f"t{topic[n]}"}) for n in range(actions)]
    return SmallWorld(rng, catalogue, draw)


def triage(seed: int, actions: int = 120) -> SmallWorld:
    """Staff gave the best treatments to the hardest cases, and the log does not say which cases were hard."""
    rng = np.random.default_rng(seed)
    ward = np.arange(actions) % 6
    is_strong = ward < 2
    suitability = 0.25 * rng.normal(size=(3, 6))
    quality = 0.1 * rng.normal(size=actions)

    def draw(count: int) -> Batch:
        kind = rng.integers(3, size=count)
        is_hard = rng.random((count, 1)) < 0.4
        expected = suitability[kind][:, ward] + 0.7 * is_strong + quality - 3 * is_hard
        return Batch([{"kind": f"k{k}"} for k in kind], expected, softmax(np.where(is_hard, 1.2, -1.2) * is_strong))

    catalogue = [Action(f"t{n}", cluster=f"ward-{ward[n]}") for n in range(actions)]
    return SmallWorld(rng, catalogue, draw, lambda means, _: rng.normal(means, 1), logged_clusters=ward)


def slates(seed: int, actions: int = 40) -> SmallWorld:
    """The logging policy ranks by fame, of which people are a little tired. `slate_logs` makes this world's logs."""
    rng = np.random.default_rng(seed)
    appeal = -1 + 0.5 * rng.normal(size=(2, actions)) + 0.15 * _usual_position(actions)

    def draw(count: int) -> Batch:
        side = rng.integers(2, size=count)
        logging_policy = np.tile(_policy_at(0, actions), (count, 1))
        return Batch([{"side": f"s{s}"} for s in side], sigmoid(appeal[side]), logging_policy)

    return SmallWorld(rng, [Action(f"s{n}") for n in range(actions)], draw)


def slate_logs(world: World, count: int) -> list[Log]:
    """The famous actions take the first positions, where anything is clicked more."""
    logs = []
    for context, chances, _ in zip(*world.draw(count), strict=True):
        logits = np.log(chances / (1 - chances))
        shown: list[int] = []
        for index, effect in enumerate(POSITION_EFFECTS):
            policy = _policy_at(index, len(logits))
            policy[shown] = 0
            policy /= policy.sum()
            action = world.rng.choice(len(policy), p=policy)
            reward = float(world.rng.random() < sigmoid(logits[action] + effect))
            excluded = tuple(world.catalogue[earlier].action for earlier in shown)
            eligibility = Eligibility(exclude=excluded) if shown else None
            name = world.catalogue[action].action
            logs.append(Log(context, name, reward, policy[action], position=index + 1, eligibility=eligibility))
            shown.append(action)
    return logs


def _usual_position(actions: int) -> Indices:
    return np.arange(actions) * len(POSITION_EFFECTS) // actions


def _policy_at(position: int, actions: int) -> Floats:
    return softmax(3.0 * (_usual_position(actions)[None] == position))[0]


def _texts(keywords: Indices, rng: np.random.Generator) -> list[str]:
    """For each row of `keywords` [rows, keywords], three of them and six common words."""
    rows, choices = keywords.shape
    own = np.take_along_axis(keywords, rng.integers(choices, size=(rows, 3)), axis=1)
    words = np.hstack([own, rng.zipf(1.3, (rows, 6)) % VOCABULARY])
    return [" ".join(f"w{word}" for word in row) for row in words]
