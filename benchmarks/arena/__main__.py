"""Scores the product, or its peers, on problems whose true rewards are known. See docs/quality.md."""

import argparse
import json
import shlex
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.arena.files import score
from benchmarks.arena.peers.families import Family
from benchmarks.arena.problems import PROBLEMS, folder_of
from benchmarks.commands import import_records, potec, predict, url_of, workspace
from potec.records import Json
from potec_client import Client
from potec_trainer.simulation.files import action_record
from potec_trainer.simulation.shop import Shop
from potec_trainer.simulation.world import World
from tests.support.server import PATIENCE, serving


def score_product(folder: Path, train_args: list[str]) -> Json:
    """Imports, trains and predicts with the default settings, as a user would."""
    with workspace(None) as scratch:
        database = scratch / "potec.db"
        files = {kind: folder / f"{kind}.jsonl" for kind in ("actions", "events", "logs")}
        imports = [potec(database, "import", kind, file) for kind, file in files.items() if file.exists()]
        training = potec(database, "train", "--json", *train_args)
        greedy_actions, greedy_run = predict(database, folder / "contexts.jsonl", "--greedy")
        served_actions, served_run = predict(database, folder / "contexts.jsonl")
    served = score(folder, served_actions)
    return {
        "gain": score(folder, greedy_actions).gain,
        "served_gain": served.gain,
        "served_value": served.value,
        "estimate": json.loads(training.output).get("estimate"),
        "train_seconds": training.seconds,
        "peak_mb": max(run.peak_bytes for run in (*imports, training, greedy_run, served_run)) / 2**20,
    }


def score_peers(folder: Path, family: Family, only: list[str] | None) -> Json:
    """Each peer is credited with its best setting on the true rewards, an advantage that the product does not get."""
    warnings.simplefilter("ignore", UserWarning)  # scikit-learn warns of many classes, and of fits that are cut short
    data = family.read(folder)
    gains = {}
    for peer in family.peers:
        if only is None or peer.__name__ in only:
            gains[peer.__name__] = max(score(folder, chosen, partial=True).gain for chosen in peer(data))
    return gains


def serve_batch(world: World, client: Client, count: int) -> tuple[np.ndarray, set[str]]:
    """Sends visitors and their clicks. Gives the total values of served, random and best choice, and the models met."""
    contexts, q, _ = world.draw(count)
    with ThreadPoolExecutor(16) as pool:
        decisions = list(pool.map(client.decide, contexts))
        actions = world.indices_of(decision.action for decision in decisions)
        means = q[np.arange(count), actions]
        clicked = np.flatnonzero(world.draw_rewards(means, actions))
        list(pool.map(lambda row: client.reward(decisions[row].decision_id, 1), clicked))
    totals = np.array([means.sum(), q.mean(axis=1).sum(), q.max(axis=1).sum()])
    return totals, {str(decision.model) for decision in decisions}


def loop(world: World, rounds: int, decisions: int, gated: bool) -> None:
    """From a catalogue and no logs: serve, take rewards, retrain. Shows each round's gain over random choice."""
    settings = {"reward_window_seconds": 0, "reload_seconds": 1, "promotion": "gated" if gated else "always"}
    with workspace(None) as folder:
        database = folder / "potec.db"
        import_records(database, "actions", map(action_record, world.catalogue))
        with serving(url_of(database), **settings) as server, Client(server.url, timeout=PATIENCE) as client:
            for number in range(rounds):
                if number:
                    potec(database, "train", **settings)
                    time.sleep(3)  # for the service to load the model
                batches = []
                for start in range(0, decisions, world.batch_size):
                    batches.append(serve_batch(world, client, min(world.batch_size, decisions - start)))
                    if gated:
                        potec(database, "models", "review", **settings)
                totals, models = zip(*batches, strict=True)
                served, random, best = sum(totals)
                show(
                    {"round": number, "gain": (served - random) / (best - random), "models": sorted(set.union(*models))}
                )


def show(result: Json) -> None:
    rounded = json.loads(json.dumps(result), parse_float=lambda text: round(float(text), 4))
    print(json.dumps(rounded), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["make", "run", "peers", "loop"])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"of {', '.join(PROBLEMS)}; default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--train-args", default="", help="passed on, as in --train-args='--method dr-pg'")
    parser.add_argument("--only", nargs="+", metavar="PEER")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--decisions", type=int, default=40_000, help="in each round")
    parser.add_argument("--gated", action="store_true", help="leave promotion to the product's gate and trials")
    args = parser.parse_args()
    if unknown := set(args.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(unknown)}")
    problems = args.problems or list(PROBLEMS)
    peers = {peer.__name__ for name in problems for peer in PROBLEMS[name].family.peers}
    if unknown := set(args.only or ()) - peers:
        parser.error(f"no such peer: {', '.join(unknown)}. These problems have {', '.join(sorted(peers))}")
    if args.command == "loop":
        loop(Shop(args.seed), args.rounds, args.decisions, args.gated)
        return
    for name in problems:
        folder = folder_of(name, args.seed)
        if args.command == "make":
            print(folder)
        elif args.command == "run":
            show({"problem": name} | score_product(folder.resolve(), shlex.split(args.train_args)))
        else:
            show({"problem": name} | score_peers(folder, PROBLEMS[name].family, args.only))


if __name__ == "__main__":
    main()
