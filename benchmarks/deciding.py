"""One decision in process, from a JSON context to an action and its propensity, beside Vowpal Wabbit's.

python -m benchmarks.deciding [--actions N] [--folder KEPT]
python -m benchmarks.deciding --text-model Xenova/all-MiniLM-L6-v2    # what a text model adds to a decision
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import vowpalwabbit

import potec
from benchmarks import help_desk, vw
from benchmarks.commands import imported_shop, train, trained, url_of, workspace
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import DEFAULT_EXPLORATION, Json
from potec.store import models
from potec.store.database import open_database
from potec_trainer.simulation.files import action_record, log_record
from potec_trainer.simulation.shop import Shop

ROWS = 200_000
ROUNDS = 9


def seconds_each(work: Callable[[int], object], count: int) -> float:
    started = time.perf_counter()
    for index in range(count):
        work(index)
    return (time.perf_counter() - started) / count


def live_policy(database: Path) -> ModelPolicy:
    with open_database(url_of(database)) as db:
        policy = ModelPolicy(Runtime(models.load(db, models.resolve(db, "live"))), DEFAULT_EXPLORATION)
    policy.warm()
    return policy


def vw_decision(shop: Shop) -> Callable[[int], object]:
    """Its examples are parsed beforehand, and nothing is drawn from the probabilities that it gives."""
    learner = vowpalwabbit.Workspace(f"--cb_explore_adf --epsilon {DEFAULT_EXPLORATION} {vw.MODEL}")
    actions = vw.action_lines(map(action_record, shop.catalogue))
    for example in vw.examples(map(log_record, shop.logs(20_000)), actions):
        learner.learn(example)
    parsed = learner.parse([vw.context_line(shop.visitors(1).contexts[0]), *actions.values()])
    assert len(learner.predict(parsed)) == shop.products
    return lambda _: learner.predict(parsed)


def with_text_model(name: str) -> None:
    """Two models of one help desk, with and without the text model. Each round asks questions that are new to both."""
    rng = np.random.default_rng(0)
    logs = help_desk.logs(2000, rng)
    plain, reading = (potec.fit(logs, help_desk.articles(), text_model=each) for each in ("", name))

    def time_of(policy: potec.Policy, contexts: list[Json]) -> float:
        return seconds_each(lambda index: policy.decide(contexts[index], rng=rng), len(contexts))

    for words in (10, 40, 200):
        rounds = []
        for _ in range(ROUNDS):
            contexts = [help_desk.question(rng.choice(help_desk.SUBJECTS), words, rng) for _ in range(50)]
            rounds.append([time_of(policy, contexts) for policy in (plain, reading, reading)])
        without, new, repeated = np.median(rounds, axis=0) * 1e3
        print(f"{words} words: {without:.2f} ms without, {new:.2f} ms for a new text, {repeated:.2f} ms for a repeat")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--actions", type=int, default=31_000)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--text-model")
    options = parser.parse_args()
    if options.text_model:
        with_text_model(options.text_model)
        return
    with workspace(options.folder) as folder:
        database = imported_shop(folder, options.actions, ROWS)
        if not trained(database).exists():
            train(database, "The model")
        policy = live_policy(trained(database))
    shop = Shop(products=options.actions)
    contexts = shop.visitors(5000).contexts
    reference = vw_decision(shop)
    rng = np.random.default_rng(0)
    rounds = [
        (seconds_each(lambda index: policy.consider(contexts[index]).draw(rng), 5000), seconds_each(reference, 5))
        for _ in range(ROUNDS)
    ]
    ours, theirs = (statistics.median(column) for column in zip(*rounds, strict=True))
    ratios = sorted(other / one for one, other in rounds)
    print(
        f"One decision among {shop.products:,} actions: {ours * 1e6:.0f} µs against {theirs * 1e3:.0f} ms; "
        f"{statistics.median(ratios):,.0f} times faster ({ratios[0]:,.0f} to {ratios[-1]:,.0f})"
    )


if __name__ == "__main__":
    main()
