"""Other people's logs, through the command line. They are not part of the project, so these skip without them."""

import json
from pathlib import Path

import pytest

SAMPLES = Path(__file__).resolve().parents[5] / "shared" / "samples"
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the sample logs are absent")


@pytest.mark.parametrize(
    ("name", "rows", "rewards", "first"),
    [
        ("open-bandit/men-bts.csv.gz", 10_000, 69, {"action": "2", "propensity": 0.045525}),
        ("open-bandit/men-random.csv.gz", 10_000, 46, {"propensity": 1 / 34}),
        ("vowpal-wabbit/dsjson_cb.json", 23, 12, {"action": "Latte", "propensity": 0.05}),
        ("vowpal-wabbit/cb_simple_pdrop.json", 1, 1, {"propensity": 0.5, "weight": 10}),
        ("vowpal-wabbit/cb_load.dat", 113, 41, {"propensity": 1 / 7}),
        ("vowpal-wabbit/cb_test_medium.ldf", 10, -5, {"propensity": 0.5}),
    ],
)
def test_a_log_imports_with_its_count_and_its_sum(potec, name, rows, rewards, first):
    counts = json.loads(potec("import", "logs", SAMPLES / name, "--json").stdout)
    assert counts == {"imported": rows, "duplicates": 0, "rejected": 0}
    logs = list(map(json.loads, potec("export", "logs").stdout.splitlines()))
    assert (len(logs), sum(log["reward"] for log in logs)) == (rows, rewards)
    assert {field: logs[0][field] for field in first} == pytest.approx(first)


@pytest.mark.parametrize(
    ("name", "count"),
    [("open-bandit/men-items.csv", 34), ("vowpal-wabbit/dsjson_cb.json", 4), ("vowpal-wabbit/cb_load.dat", 7)],
)
def test_a_catalogue_imports_with_its_count(potec, name, count):
    assert json.loads(potec("import", "actions", SAMPLES / name, "--json").stdout)["imported"] == count


def test_movielens_imports_as_it_is(potec):
    for kind, name, rows in (("events", "ratings", 100_004), ("actions", "movies", 9_125)):
        counts = json.loads(potec("import", kind, SAMPLES / "movielens" / f"{name}.csv.gz", "--json").stdout)
        assert counts["imported"] + counts.get("updated", 0) == rows
    first = json.loads(potec("export", "events").stdout.partition("\n")[0])
    assert first == {
        "subject": "1",
        "action": "31",
        "type": "rating",
        "value": 2.5,
        "time": "2009-12-14T02:52:24.000000Z",
    }
