"""Whether `potec train` states intervals that hold, and whether a model fitted on 200 rows can replace a good one.

python -m benchmarks.gating [SHOPS]
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.commands import imported_shop, url_of, workspace
from benchmarks.trials import trial
from benchmarks.visits import RewardKind
from potec.errors import CannotTrainError
from potec.settings import Settings
from potec.store.database import Database, open_database
from potec.wording import interval, number
from potec_trainer import run
from potec_trainer.methods.options import Options
from potec_trainer.prediction import policy_of
from potec_trainer.simulation.shop import Shop
from potec_trainer.simulation.world import clicks

ACTIONS = 1000
ROWS = 40_000
FEW_ROWS = 200
VISITORS = 5000
TRIALS = 100
SETTINGS = Settings(promotion="gated", _env_file=None)


def true_value(db: Database, model: str, shop: Shop) -> float:
    shop.rng = rng = np.random.default_rng([1, 1])  # Every model meets the same visitors, and not those of the logs.
    _, policy = policy_of(db, model, SETTINGS.exploration)
    visitors = shop.visitors(VISITORS)
    chosen = shop.indices_of(policy.consider(context).draw(rng).action for context in visitors.contexts)
    return shop.click_rates(visitors, chosen).mean()


def train(db: Database, shop: Shop, max_rows: int | None) -> tuple[str, float]:
    """The new model's status, and its true value."""
    stored = run.train(db, SETTINGS, Options(), max_rows)
    truth = true_value(db, stored.model, shop)
    estimate = stored.summary.estimate
    held = "holds" if estimate.low <= truth <= estimate.high else "MISSES"
    print(f"  {stored.summary.rows:,} rows: {interval(estimate)} {held} {number(truth)}; {stored.status}", flush=True)
    return stored.status, truth


def one_shop(folder: Path, seed: int) -> None:
    shop = Shop(seed, ACTIONS)
    with open_database(url_of(imported_shop(folder, ACTIONS, ROWS, seed))) as db:
        _, good = train(db, shop, None)
        try:
            status, poor = train(db, shop, FEW_ROWS)
        except CannotTrainError as error:
            print(f"  {error}")
            return

    rewards = RewardKind(lambda rng, level: clicks(good * level, rng), usual_mean=good)
    if status == "trial":
        outcomes = [trial(rewards, poor / good, shop.rng)[0] for _ in range(TRIALS)]
        print(f"  it wins {outcomes.count('promoted')} of {TRIALS} simulated trials")


def main() -> None:
    with workspace(None) as folder:
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 8):
            print(f"shop {seed}")
            one_shop(folder, seed)


if __name__ == "__main__":
    main()
