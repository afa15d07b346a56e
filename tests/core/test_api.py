import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import potec
from potec.model import unpack

CONTEXT = {"country": "fi", "age": 30.5}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    country, action = rng.choice(["fi", "de"], 200), rng.integers(4, size=200)
    age = pd.array(np.where(rng.random(200) < 0.1, np.nan, rng.uniform(18, 80, 200)), "Float64")
    reward = (action == np.where(country == "fi", 1, 2)).astype(float)
    return pd.DataFrame({"country": country, "age": age, "action": action, "reward": reward, "propensity": 0.25})


@pytest.fixture(scope="module")
def policy(frame):
    return potec.fit(frame, method="regression")


def test_a_data_frame_gives_a_policy_that_has_learned(policy):
    assert [policy.decide({"country": country}, greedy=True).action for country in ("fi", "de")] == ["1", "2"]
    assert policy.expected_reward(CONTEXT, np.int64(1)) > 0.7 > 0.3 > policy.expected_reward(CONTEXT, "2")


@pytest.mark.parametrize("form", ["flat", "nested", "arrow", "file", "renamed"])
def test_every_form_of_the_same_logs_gives_the_same_policy(policy, frame, form, tmp_path):
    flat, flags = [{k: v for k, v in row.items() if v is not None} for row in frame.to_dict("records")], {}
    if form == "nested":
        logs = ({"context": {key: row.pop(key) for key in CONTEXT if key in row}, **row} for row in flat)
    elif form == "arrow":
        logs = pa.Table.from_pandas(frame)
    elif form == "file":
        frame.to_parquet(logs := tmp_path / "logs.parquet")
    elif form == "renamed":
        logs, flags = (
            frame.rename(columns={"reward": "y"}).assign(leak=frame.reward),
            {"reward_column": "y", "ignore": "leak"},
        )
    else:
        logs = flat
    assert potec.fit(logs, method="regression", **flags).probabilities(CONTEXT) == policy.probabilities(CONTEXT)


def test_the_catalogue_says_what_is_served(frame):
    actions = pd.DataFrame({"action": [1, 2, 7], "cluster": ["a", "a", "b"], "price": [1.5, 2.5, 3.5]})
    with pytest.warns(UserWarning, match="do not match the catalogue"):
        fitted = potec.fit(frame, actions, method="potec-plain")
    assert sorted(fitted.probabilities(CONTEXT)) == ["1", "2", "7"]
    assert fitted.decide(CONTEXT, exclude=[1, 2]).cluster == "b"


def test_decisions_come_as_often_as_their_propensities(policy):
    rng, probabilities = np.random.default_rng(0), policy.probabilities(CONTEXT, exploration=0.6)
    counts = Counter(policy.decide(CONTEXT, exploration=0.6, rng=rng) for _ in range(2000))
    assert {decision.action: decision.propensity for decision in counts} == pytest.approx(probabilities)
    assert {decision.action: n / 2000 for decision, n in counts.items()} == pytest.approx(probabilities, abs=0.04)


def test_a_row_of_a_frame_is_a_context(policy, frame):
    row = frame[frame.age.isna()].iloc[0]
    assert policy.probabilities(row) == policy.probabilities({"country": row.country})
    assert list(policy.probabilities(row, candidates=np.array([0, 3]), exclude={0})) == ["3"]


def test_a_frame_gives_a_decision_for_each_row(policy):
    rows = pd.DataFrame({"country": ["de", "fi", "de"]})
    for contexts in (rows, pa.Table.from_pandas(rows), rows.to_dict("records")):
        decisions = policy.decide_many(contexts, greedy=True, exclude=iter([0]))
        assert decisions == [policy.decide({"country": each}, greedy=True, exclude=[0]) for each in rows.country]
    assert [policy.decide(rows[n : n + 1], greedy=True).action for n in range(3)] == ["2", "1", "2"]
    assert len(set(policy.decide_many([CONTEXT] * 50, exploration=1, rng=0))) > 1


def test_a_slate_has_the_propensities_of_drawing_without_replacement(policy):
    context = CONTEXT | {"history": [3]}
    (slate,) = policy.decide_many([context], count=9, exclude_seen=True, rng=np.random.default_rng(0))
    actions = [decision.action for decision in slate]
    assert sorted(actions) == ["0", "1", "2"]
    for position, decision in enumerate(slate):
        probabilities = policy.probabilities(context, exclude=["3", *actions[:position]])
        assert decision.propensity == pytest.approx(probabilities[decision.action])


def test_a_subject_without_a_history_gets_a_warning(policy):
    with pytest.warns(UserWarning, match="`subject` is ignored"):
        policy.decide({"subject": "u1"})


def test_a_saved_policy_decides_the_same_as_a_file_a_folder_or_a_pickle(policy, tmp_path):
    policy.save(tmp_path / "policy.zip")
    unpack(tmp_path / "policy.zip", tmp_path / "folder")
    for again in (
        potec.load(tmp_path / "policy.zip"),
        potec.load(tmp_path / "folder"),
        pickle.loads(pickle.dumps(policy)),
    ):
        assert again.probabilities(CONTEXT) == policy.probabilities(CONTEXT)


def test_importing_is_light_and_a_loaded_policy_needs_no_torch(policy, tmp_path):
    policy.save(tmp_path / "policy.zip")
    script = (
        "import sys, potec; assert 'numpy' not in sys.modules; potec.load('policy.zip').decide({});"
        "assert not {'torch', 'sqlalchemy', 'potec_trainer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame, _: potec.fit(frame.assign(propensity=0.0)), "logs, row 1: propensity: must be a probability"),
        (lambda frame, _: potec.fit([*frame.to_dict("records"), 5]), "logs, record 201: "),
        (lambda frame, _: potec.fit(frame.drop(columns="propensity")), "propensity"),
        (lambda frame, _: potec.fit(frame[:20]), "There are 20 rows"),
        (lambda frame, _: potec.fit([]), "There are 0 rows"),
        (lambda frame, _: potec.fit(frame, []), "actions: is empty"),
        (lambda frame, _: potec.fit(frame.to_dict()), "must be a data frame, a list of records or a path"),
        (lambda frame, _: potec.fit(frame, method="best"), "There is no method 'best'"),
        (lambda frame, _: potec.fit(frame, clusters=0), "clusters: must be a whole number"),
        (lambda _, policy: policy.decide("fi"), "context: must be a JSON object"),
        (lambda _, policy: policy.decide({"x": object()}), "cannot be read as JSON"),
        (lambda _, policy: policy.decide({}, exclude="12"), "exclude: must be a list"),
        (lambda _, policy: policy.decide({}, candidates=["none"]), "No action is eligible"),
        (lambda _, policy: policy.decide({}, exploration=5), "exploration: must be from 0 to 1"),
        (lambda frame, policy: policy.decide(frame[:3]), "frame of 3 rows. Give one row, or call `decide_many`"),
        (lambda frame, policy: policy.expected_reward(frame[:3], 1), "frame of 3 rows"),
        (lambda _, policy: policy.decide_many(CONTEXT), "must be a data frame or a list of contexts"),
        (lambda _, policy: policy.decide_many([{}, 5]), "contexts, row 2: context"),
        (lambda _, policy: policy.decide({}, count=0), "count: must be a whole number"),
        (lambda *_: potec.load(__file__), "damaged"),
    ],
)
def test_bad_input_is_explained(frame, policy, call, message):
    with pytest.raises(potec.PotecError, match=message):
        call(frame, policy)


def test_a_column_whose_role_was_guessed_is_named(frame):
    with pytest.warns(UserWarning, match="took 'click' as the reward"):
        potec.fit(frame.rename(columns={"reward": "click"}), method="regression")


def test_logs_that_do_not_match_the_catalogue_give_a_warning():
    logs = [{"context": {}, "action": f"sku-{n % 2}", "reward": n % 3, "propensity": 0.5} for n in range(100)]
    with pytest.warns(UserWarning, match="'sku-0' for 'SKU-0'"):
        potec.fit(logs, [{"action": "SKU-0"}, {"action": "SKU-1"}], method="regression")


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "python-api.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert names["policy"].decide({"country": "fi"}, greedy=True).action == "boots"


def test_a_filter_sees_the_features_that_fit_or_load_was_given(frame, tmp_path):
    actions = [{"action": str(n), "features": {"in_stock": n != 1}} for n in range(4)]
    fitted = potec.fit(frame, actions, method="regression")
    fitted.save(tmp_path / "policy.zip")
    for each in (fitted, potec.load(tmp_path / "policy.zip"), pickle.loads(pickle.dumps(fitted))):
        assert each.probabilities(CONTEXT, filter={"in_stock": True}).keys() == {"0", "2", "3"}
    with pytest.warns(UserWarning, match="Did you mean 'in_stock'"):
        fitted.decide(CONTEXT, filter={"instock": {"$ne": False}})

    unpack(tmp_path / "policy.zip", tmp_path / "exported")
    with pytest.raises(potec.PotecError, match="holds no features"):
        potec.load(tmp_path / "exported").decide(CONTEXT, filter={"in_stock": True})
    (tmp_path / "actions.jsonl").write_text('{"action": "1", "features": {"in_stock": true}}\n')
    restocked = potec.load(tmp_path / "exported", actions=tmp_path / "actions.jsonl")
    assert restocked.probabilities(CONTEXT, filter={"in_stock": True}) == {"1": 1}
