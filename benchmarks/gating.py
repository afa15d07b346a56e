"""Whether `potec train` states intervals that hold, and whether a model fitted on 200 rows can replace a good one.

python -m benchmarks.gating [SHOPS]
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.commands import potec, url_of, workspace, write_lines
from benchmarks.trials import trial
from potec.errors import CannotTrainError
from potec.settings import Settings
from potec.store.database import open_database
from potec.wording import interval, number
from potec_trainer import run
from potec_trainer.methods.options import Options
from potec_trainer.prediction import policy_of
from potec_trainer.simulation.shop import Shop

ACTIONS, ROWS, FEW_ROWS, VISITORS, TRIALS = 1000, 40_000, 200, 5000, 100
SETTINGS = Settings(promotion="gated", _env_file=None)


def true_value(db, model, shop):
    rng, policy = np.random.default_rng(1), policy_of(db, model, SETTINGS.exploration)[1]
    visitors = shop.visitors(VISITORS, rng)
    chosen = [shop.number(policy.consider(context).draw(rng).action) for context in visitors.contexts]
    return shop.click_rate(visitors, np.array(chosen)).mean()


def trained(db, shop, max_rows):
    summary = run.train(db, SETTINGS, Options(), max_rows)
    truth, estimate = true_value(db, summary["model"], shop), summary["estimate"]
    held = "holds" if estimate["low"] <= truth <= estimate["high"] else "MISSES"
    print(f"  {summary['rows']:,} rows: {interval(estimate)} {held} {number(truth)}; {summary['status']}", flush=True)
    return summary["status"], truth


def one_shop(folder: Path, seed):
    shop, rng, database = Shop(ACTIONS, seed), np.random.default_rng(seed), folder / f"{seed}.db"
    for kind, records in (("actions", shop.catalogue()), ("logs", shop.logs(ROWS, rng))):
        potec(database, "import", kind, write_lines(folder / "records.jsonl", records))
    with open_database(url_of(database)) as db:
        _, good = trained(db, shop, None)
        try:
            status, poor = trained(db, shop, FEW_ROWS)
        except CannotTrainError as error:
            print(f"  {error}")
            return
    if status == "trial":
        clicks = lambda rng, count, level: 1.0 * (rng.random(count) < good * level)  # noqa: E731
        wins = sum(trial(clicks, poor / good, rng)[0] == "promoted" for _ in range(TRIALS))
        print(f"  it wins {wins} of {TRIALS} simulated trials")


def main():
    with workspace(None) as folder:
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 8):
            print(f"shop {seed}")
            one_shop(folder, seed)


if __name__ == "__main__":
    main()
