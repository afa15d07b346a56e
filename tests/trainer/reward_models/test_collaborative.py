from functools import cache

import numpy as np
import pytest

from potec.history import FEATURES
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Log
from potec_trainer.configs.default import PotecConfig
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.splitting import units
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.reward_models.collaborative import CrossFittedHistory
from potec_trainer.reward_models.training_set import TrainingSet

ACTIONS, PEOPLE, VISITS = 300, 200, 12
CATALOGUE = [Action(f"sku-{n}") for n in range(ACTIONS)]


def sequel(action):
    return (action + 150) % ACTIONS


def logs(field=list):
    """People take an action and then its sequel. The logs show the sequel in a third of the visits."""
    rng = np.random.default_rng(0)
    for _ in range(PEOPLE):
        firsts = rng.choice(150, VISITS + 2, replace=False).tolist()
        taken = [action for first in firsts for action in (first, sequel(first))]
        for end in range(5, len(taken), 2):
            wanted = taken[end]
            shown = wanted if rng.random() < 1 / 3 else int(rng.integers(ACTIONS))
            context = {"user": {"watched": field([f"sku-{n}" for n in taken[:end][-8:]])}}
            reward = float(rng.random() < (0.3 if shown == wanted else 0.02))
            yield Log(context, f"sku-{shown}", reward, (shown == wanted) / 3 + 2 / 3 / ACTIONS)


@cache
def dataset():
    return from_records(logs(), CATALOGUE)


@pytest.mark.parametrize("field", [list, "|".join], ids=["list", "one cell"])
def test_a_field_of_ids_is_a_history_whatever_its_name(field):
    histories = from_records(logs(field), CATALOGUE).histories
    assert histories.path == "user.watched"
    assert histories.actions[0, :6].tolist() == [*dataset().histories.actions[0, :5], -1]
    assert sequel(histories.actions[0, 2]) == histories.actions[0, 1]


def test_other_lists_and_numbers_are_no_history():
    other = [Log({"tags": [f"t{n}", f"t{n + 1}"], "age": n % 60}, "1", n % 2, 0.5) for n in range(300)]
    assert from_records(other, [Action(str(n)) for n in range(100)]).histories is None


def test_one_persons_overlapping_histories_are_held_out_together():
    # A person's first history is too short to tell them from others by.
    unit = units(dataset()).reshape(PEOPLE, VISITS)[:, 1:]
    assert (unit == unit[:, :1]).all()
    assert len(np.unique(unit)) > 0.8 * PEOPLE


def test_training_works_out_the_terms_that_serving_does():
    data, rows = dataset(), np.arange(len(dataset()))
    weights = np.random.default_rng(1).normal(size=FEATURES).astype(np.float32)
    history = CrossFittedHistory.of(TrainingSet.of(data, rows, None, PotecConfig(), 0), data.histories, rows)
    history = history.with_weights(weights)
    trained = history.logged_features(data.histories, data.action, rows).numpy() @ weights
    served = []
    for row, actions in enumerate(data.histories.actions):
        scored, terms = history.fold_models[history.fold[row]].scores(actions[actions >= 0].tolist())
        served.append(terms[scored == data.action[row]].sum())
    assert np.count_nonzero(trained) > len(rows) / 3
    assert trained == pytest.approx(served, abs=1e-4)


def test_what_goes_together_is_learned_from_the_histories_where_clicks_are_too_few():
    assert dataset().reward.sum() < 2 * 150
    model, notes = fit_model(dataset(), np.arange(len(dataset())), Options())
    policy = ModelPolicy(Runtime(model), 0)
    chosen = [policy.consider({"user": {"watched": [f"sku-{n}"]}}).greedy().action for n in range(150)]
    assert notes["steps"]["history"]
    assert np.mean([action == f"sku-{sequel(n)}" for n, action in enumerate(chosen)]) > 0.9
