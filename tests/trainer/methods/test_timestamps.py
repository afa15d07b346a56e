from datetime import datetime, timedelta, timezone

import numpy as np

import potec
from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options


def test_evenings_and_weekends_are_learned_from_local_times_and_hold_in_later_weeks():
    rng = np.random.default_rng(0)

    def visit(first_day):
        zone = timezone(timedelta(hours=int(rng.choice([-8, 1, 9]))))
        moment = datetime(2026, 1, 1, tzinfo=zone) + timedelta(days=first_day + 56 * rng.random())
        wanted = "outing" if moment.weekday() >= 5 else "film" if moment.hour >= 18 else "news"
        return {"at": moment.isoformat(timespec="seconds")}, wanted

    logs = []
    for shown in rng.choice(["outing", "film", "news"], 4000).tolist():
        context, wanted = visit(0)
        logs.append(Log(context, shown, float(rng.random() < (0.5 if shown == wanted else 0.1)), 1 / 3))
    model, _ = fit_model(from_records(logs), np.arange(len(logs)), Options())
    policy = potec.Policy(model)
    later = [visit(100) for _ in range(500)]
    assert np.mean([policy.decide(context, greedy=True).action == wanted for context, wanted in later]) > 0.92
