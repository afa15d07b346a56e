"""Scores the product, or its peers, on problems whose true rewards are known. See docs/quality.md."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.arena.labelled import documents, from_labels, neighbours
from benchmarks.arena.problem import Problem, Record, score, write_lines
from benchmarks.arena.product import Client, Product
from benchmarks.arena.simulated import BLOCK, Simulation, campaign, paper, shop

CACHE = Path(os.environ.get("ARENA_CACHE", Path.home() / ".cache" / "potec-arena"))
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "paper": lambda seed: paper(seed).log(4000),
    "paper-40k": lambda seed: paper(seed, given=False).log(40_000),
    "shop": lambda seed: shop(seed).log(200_000),
    "campaign": lambda seed: campaign(seed).log(100_000),
    "eurlex": lambda seed: from_labels(documents("eurlex"), seed, for_logger=3865, for_test=2400),
    "eurlex-pairs": lambda seed: from_labels(documents("eurlex"), seed, for_logger=3865, for_test=2400, visits=8),
    "library": lambda seed: from_labels(documents("library"), seed, 10_000, 3000, visits=3, logger=neighbours),
}


def make(name: str, seed: int) -> Path:
    folder = CACHE / f"{name}-{seed}"
    if not (folder / "truth.npz").exists():
        PROBLEMS[name](seed).write(folder)
    return folder


def run(folder: Path, train_args: list[str]) -> Record:
    """Import, train and predict with default settings, as a user would."""
    with tempfile.TemporaryDirectory() as scratch:
        product = Product(Path(scratch))
        product.run("import", "actions", folder / "actions.jsonl")
        product.run("import", "logs", folder / "logs.jsonl")
        start = time.monotonic()
        trained = product.train(*train_args)
        seconds = time.monotonic() - start
        greedy = score(folder, product.predict(folder / "contexts.jsonl", "--greedy"))
        served = score(folder, product.predict(folder / "contexts.jsonl"))
    return {
        "gain": greedy["gain"],
        "served_gain": served["gain"],
        "served_value": served["value"],
        "estimate": trained.get("estimate"),
        "train_seconds": seconds,
        "peak_mb": product.peak_mb,
    }


def run_peers(folder: Path, names: list[str] | None) -> Record:
    from benchmarks.arena.peers import PEERS, Tables

    warnings.simplefilter("ignore", UserWarning)  # scikit-learn takes many classes for a regression
    tables = Tables(folder)
    return {
        name: max(score(folder, chosen, partial=True)["gain"] for _, chosen in PEERS[name](tables))
        for name in names or PEERS
    }


def play(simulation: Simulation, client: Client, decisions: int, pause: Callable[[], object]) -> tuple[float, set[str]]:
    """Send traffic, reporting clicks alone. Returns the gain over random choice, and the models met."""
    column = {action["action"]: i for i, action in enumerate(simulation.actions)}
    totals, models = np.zeros(3), set()
    with ThreadPoolExecutor(16) as pool:
        for start in range(0, decisions, BLOCK):
            contexts, q, _ = simulation.world(min(BLOCK, decisions - start))
            answers = list(pool.map(lambda context: client.post("/v1/decisions", {"context": context}), contexts))
            expected = q[np.arange(len(q)), [column[answer["action"]] for answer in answers]]
            rewards = [
                {"decision_id": a["decision_id"], "reward": simulation.reward(e)}
                for a, e in zip(answers, expected, strict=True)
            ]
            list(pool.map(lambda reward: client.post("/v1/rewards", reward), [r for r in rewards if r["reward"]]))
            totals += expected.sum(), q.mean(axis=1).sum(), q.max(axis=1).sum()
            models |= {str(answer["model"]) for answer in answers}
            pause()
    value, random, best = totals
    return float((value - random) / (best - random)), models


def loop(simulation: Simulation, rounds: int, decisions: int, gated: bool = False) -> list[float]:
    """From a catalogue and no logs: serve, take rewards, retrain. Returns the gain of each round as served."""
    gains = []
    with tempfile.TemporaryDirectory() as scratch:
        product = Product(
            Path(scratch),
            POTEC_REWARD_WINDOW_SECONDS="0",
            POTEC_RELOAD_SECONDS="1",
            POTEC_PROMOTION="gated" if gated else "always",
        )
        write_lines(product.folder / "actions.jsonl", simulation.actions)
        product.run("import", "actions", "actions.jsonl")
        with product.serve() as client:
            for number in range(rounds):
                if number:
                    product.train()
                    time.sleep(3)
                gain, models = play(simulation, client, decisions, lambda: gated and product.run("models", "review"))
                show({"round": number, "gain": gain, "models": sorted(models)})
                gains.append(gain)
    return gains


def show(result: Record) -> None:
    print(json.dumps(json.loads(json.dumps(result), parse_float=lambda text: round(float(text), 4))), flush=True)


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
    if args.command == "loop":
        loop(shop(args.seed), args.rounds, args.decisions, args.gated)
        return
    for name in args.problems or PROBLEMS:
        folder = make(name, args.seed)
        if args.command == "make":
            print(folder)
        elif args.command == "run":
            show({"problem": name} | run(folder, shlex.split(args.train_args)))
        else:
            show({"problem": name} | run_peers(folder, args.only))


if __name__ == "__main__":
    main()
