"""Import, train, serve, and train again on what was served."""

import shlex
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import orjson

from potec_cli.demo.traffic import post_all, wait_for_model
from potec_cli.demo.workspace import Workspace
from potec_trainer import progress
from potec_trainer.simulation.shop import Shop


@dataclass(frozen=True)
class Plan:
    products: int = 3000
    logs: int = 30_000
    rounds: int = 3
    visitors: int = 12_000  # in each round


@dataclass(frozen=True)
class Round:
    model: str
    rows: int  # that the model was trained on
    served: float  # the true click rate of what the service showed, exploration included
    logger: float  # the same for the shop's own rule, with the same visitors


def play(workspace: Workspace, plan: Plan, seed: int) -> Iterator[Round]:
    shop, rng = Shop(plan.products, seed), np.random.default_rng([seed, 1])
    workspace.write("actions.jsonl", shop.catalogue())
    workspace.write("logs.jsonl", shop.logs(plan.logs, rng))
    _run(workspace, "import", "actions", "actions.jsonl")
    _run(workspace, "import", "logs", "logs.jsonl")
    _say("$ potec serve")
    with workspace.serving() as port:
        for number in range(1, plan.rounds + 1):
            trained = orjson.loads(_run(workspace, "train", "--json", "--seed", str(seed)))
            wait_for_model(port, trained["model"])
            _say(f"Round {number}: {plan.visitors:,} visitors call POST /v1/decisions, and their clicks /v1/rewards")
            served, logger = _serve_visitors(shop, port, number, plan.visitors, rng)
            yield Round(trained["model"], trained["rows"], served, logger)


def _serve_visitors(shop: Shop, port: int, number: int, count: int, rng: np.random.Generator) -> tuple[float, float]:
    visitors = shop.visitors(count, rng)
    asked = [{"decision_id": f"visit-{number}-{n}", "context": context} for n, context in enumerate(visitors.contexts)]
    with progress.shown(), progress.task("Deciding", count) as advance:
        answers = post_all(port, "/v1/decisions", asked, advance)
    shown = np.array([shop.number(answer["action"]) for answer in answers])
    clicked = np.flatnonzero(shop.clicks(visitors, shown, rng))
    rewards = [{"decision_id": asked[n]["decision_id"], "reward": 1, "reward_id": "click"} for n in clicked]
    with progress.shown(), progress.task("Rewarding", len(rewards)) as advance:
        post_all(port, "/v1/rewards", rewards, advance)
    by_logger, _ = shop.logger(visitors, rng)
    return float(shop.click_rate(visitors, shown).mean()), float(shop.click_rate(visitors, by_logger).mean())


def _run(workspace: Workspace, *arguments: str) -> bytes:
    _say(f"$ potec {shlex.join(arguments)}")
    with progress.shown(), progress.task("Running", None):
        return workspace.run(*arguments)


def _say(step: str) -> None:
    print(step, file=sys.stderr, flush=True)
