"""Import, train, serve, and train again on what was served."""

import shlex
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import orjson

from potec.errors import PotecError
from potec_cli.demo.workspace import Workspace, wait_for_model
from potec_client import Client, ClientError
from potec_trainer import progress
from potec_trainer.simulation.files import action_record, log_record, write_lines
from potec_trainer.simulation.shop import Shop

_THREADS = 8
_TIMEOUT_SECONDS = 60
_RETRIES = 9  # A slow disk can earn a 503.

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class DemoConfig:
    products: int = 3000
    logs: int = 30_000
    rounds: int = 3
    visitors: int = 4000  # in each round


@dataclass(frozen=True)
class Round:
    model: str
    rows: int  # that the model was trained on
    served_value: float  # the true click rate of what the service showed, exploration included
    logging_value: float  # the same for the shop's own rule, with the same visitors


def run_rounds(workspace: Workspace, config: DemoConfig, seed: int) -> Iterator[Round]:
    shop = Shop(seed, config.products)
    write_lines(workspace.folder / "actions.jsonl", map(action_record, shop.catalogue))
    write_lines(workspace.folder / "logs.jsonl", map(log_record, shop.stream_logs(config.logs)))
    _run(workspace, "import", "actions", "actions.jsonl")
    _run(workspace, "import", "logs", "logs.jsonl")
    _say("$ potec serve")
    with workspace.serving() as url, Client(url, timeout=_TIMEOUT_SECONDS, retries=_RETRIES) as client:
        for number in range(1, config.rounds + 1):
            trained = orjson.loads(_run(workspace, "train", "--json", "--seed", str(seed)))
            wait_for_model(url, trained["model"])
            _say(f"Round {number}: {config.visitors:,} visitors call POST /v1/decisions, and their clicks /v1/rewards")
            served_value, logging_value = _serve_visitors(shop, client, number, config.visitors)
            yield Round(trained["model"], trained["rows"], served_value, logging_value)


def _serve_visitors(shop: Shop, client: Client, round_number: int, count: int) -> tuple[float, float]:
    """The true click rates of the service and of the shop's own rule."""
    visitors = shop.visitors(count)
    ids = [f"visit-{round_number}-{row}" for row in range(count)]
    decisions = _call_all("Deciding", lambda row: client.decide(visitors.contexts[row], decision_id=ids[row]), count)
    shown = shop.indices_of(decision.action for decision in decisions)
    click_rates = shop.click_rates(visitors, shown)
    clicked = [ids[row] for row in np.flatnonzero(shop.draw_rewards(click_rates, shown))]
    _call_all("Rewarding", lambda row: client.reward(clicked[row], 1, reward_id="click"), len(clicked))
    return float(click_rates.mean()), shop.logging_value(visitors)


def _call_all(name: str, call: Callable[[int], _Answer], count: int) -> list[_Answer]:
    """`call(0)` to `call(count - 1)`, several at a time. A failure or Ctrl-C cancels those that have not begun."""
    answers = []
    pool = ThreadPoolExecutor(_THREADS)
    try:
        with progress.shown(), progress.task(name, count) as advance:
            for answer in pool.map(call, range(count)):
                answers.append(answer)
                advance(1)
    except ClientError as error:
        raise PotecError(f"A call to the service failed ({error}). See service.log in the demo's folder.") from None
    finally:
        pool.shutdown(cancel_futures=True)
    return answers


def _run(workspace: Workspace, *arguments: str) -> bytes:
    _say(f"$ potec {shlex.join(arguments)}")
    with progress.shown(), progress.task("Running", None):
        return workspace.run(*arguments)


def _say(step: str) -> None:
    print(step, file=sys.stderr, flush=True)
