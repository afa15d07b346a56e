"""Learning from events, through the command line and the service. docs/events.md has the figures.

    python -m benchmarks.events PART [--seed N]

loop   from retail's events alone, rounds of serving other people over HTTP and retraining on their clicks
short  the leave-one-out test, on the films' ratings cut into short histories
scale  ten million simulated events, of a million subjects and 100,000 actions; it needs about 3 GB of disk
"""

import argparse
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.arena.data import data_file, read_people
from benchmarks.arena.worlds.baskets import DAY, BasketWorld
from benchmarks.commands import import_records, potec, url_of, workspace
from potec.store.events import as_record
from potec_client import Client
from potec_trainer.simulation.files import action_record, write_lines
from tests.support.server import PATIENCE, serving

TOP = 10


def loop(database: Path, seed: int, rounds: int = 4, decisions: int = 20_000, share_in_events: float = 0.7) -> None:
    """The gain is the arena's, so 0 is the shop's logging policy. It includes exploration."""
    world = BasketWorld(seed, read_people(data_file("retail.json.xz")), horizon=1, repeats=True)
    import_records(database, "actions", map(action_record, world.catalogue))
    import_records(database, "events", map(as_record, world.split_off_events(share_in_events)))
    settings = {"reward_window_seconds": 0, "reload_seconds": 1, "promotion": "always"}
    with serving(url_of(database), **settings) as server, Client(server.url, timeout=PATIENCE) as client:
        for number in range(1, rounds + 1):
            training = potec(database, "train", "--json", **settings)
            time.sleep(3)  # for the service to load the model
            batches = range(decisions // world.batch_size)
            served, logging, best = np.mean([_serve_batch(world, client) for _ in batches], axis=0)
            estimate = json.loads(training.output)["estimate"]
            gain = (served - logging) / (best - logging)
            print(f"Round {number}: gain {gain:.3f}, value {served:.3f}, estimate {estimate}; {training}", flush=True)


def _serve_batch(world: BasketWorld, client: Client) -> list[float]:
    """The mean values of the served choices, of the logging policy's and of the best."""
    contexts, click_rates, logging_policy = world.draw(world.batch_size)
    with ThreadPoolExecutor(16) as pool:
        decisions = list(pool.map(client.decide, contexts))
        actions = world.indices_of(decision.action for decision in decisions)
        means = click_rates[np.arange(len(actions)), actions]
        clicked = np.flatnonzero(world.draw_rewards(means, actions))
        list(pool.map(lambda row: client.reward(decisions[row].decision_id, 1), clicked))
    return [means.mean(), (click_rates * logging_policy).sum(axis=1).mean(), click_rates.max(axis=1).mean()]


def short(database: Path, seed: int) -> None:
    """Each history has at least five films, and nine on average. Its last is held out, and ranked among all films."""
    rng = np.random.default_rng(seed)
    people = read_people(data_file("movies.json.xz"))
    histories = []
    for baskets in people.baskets:
        films = [people.catalogue[basket[0]].action for basket in baskets]
        while len(films) >= 5:
            length = 4 + rng.geometric(1 / 5)
            histories.append(films[:length])
            films = films[length:]
    events = (
        {"subject": subject, "action": film, "time": DAY * day}
        for subject, films in enumerate(histories)
        for day, film in enumerate(films[:-1], 1)
    )
    import_records(database, "events", events)
    training = potec(database, "train")
    asked = ({"subject": subject, "exclude_seen": True} for subject in range(len(histories)))
    predicting = potec(database, "predict", write_lines(database.with_name("asked"), asked), "--count", TOP, "--greedy")
    slates = [[each["action"] for each in json.loads(line)["decisions"]] for line in predicting.output.splitlines()]
    ranks = [slate.index(films[-1]) for slate, films in zip(slates, histories, strict=True) if films[-1] in slate]
    hit_rate, ndcg = len(ranks) / len(slates), (1 / np.log2(np.array(ranks) + 2)).sum() / len(slates)
    print(f"{training.output}Training: {training}\nPredicting: {predicting}")
    print(f"{len(slates):,} histories: hit rate {hit_rate:.4f} and NDCG {ndcg:.4f} at {TOP}")


def scale(database: Path, seed: int, subjects: int = 1_000_000, actions: int = 100_000, each: int = 10) -> None:
    """A subject mostly stays within one topic of 100 actions. Topics, and the actions in them, follow Zipf's law."""
    rng = np.random.default_rng(seed)

    def zipf(count: int) -> np.ndarray:
        weights = 1 / np.arange(5, count + 5)
        return rng.choice(count, subjects, p=weights / weights.sum())

    file = database.with_suffix(".csv")
    topic = zipf(actions // 100)
    with file.open("w") as out:
        out.write("user_id,item_id,timestamp\n")
        for day in range(each):
            topic = np.where(rng.random(subjects) < 0.2, zipf(actions // 100), topic)
            rows = zip(rng.permutation(subjects).tolist(), range(subjects), strict=True)
            taken = (100 * topic + zipf(100)).tolist()
            out.writelines(f"u{who},sku{taken[who]},{1_700_000_000 + DAY * day + order // 20}\n" for who, order in rows)
    print(f"Importing: {potec(database, 'import', 'events', file)}", flush=True)
    training = potec(database, "train")
    print(f"{training.output}Training: {training}")


def main() -> None:
    parts = {"loop": loop, "short": short, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with workspace(None) as folder:
        parts[args.part](folder / "potec.db", args.seed)


if __name__ == "__main__":
    main()
