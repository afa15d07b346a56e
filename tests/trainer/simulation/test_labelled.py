import pytest

from potec_trainer.simulation.documents import Document
from potec_trainer.simulation.labelled import LabelledWorld


@pytest.mark.parametrize(
    "context_of",
    [
        lambda label, n: {label: 1, str(7 + n % 5): 0.5},
        lambda label, n: {"title": f"About {label} and w{n}"},
        lambda label, n: {"page": {"tags": [label, None], "vector": [n % 2, 0.5], "author": None}},
    ],
    ids=["numbers", "free text", "nested"],
)
def test_labels_become_rewards_and_the_logging_policy_has_learned_something(context_of):
    documents = [Document(context_of(f"topic{n % 7}", n), [f"topic{n % 7}"]) for n in range(200)]
    world = LabelledWorld(0, documents, classifier_documents=40, test_documents=20)
    logs = world.logs(world.logged_rows)
    truth = world.ground_truth(20)

    assert len(logs) == 140
    assert all(abs(log.reward - (log.action in str(log.context))) < 0.35 for log in logs)
    assert ((truth.expected_rewards >= 0.9).sum(axis=1) == 1).all()
    assert 2 * truth.expected_rewards.mean() < truth.logging_value < truth.best_value


def test_documents_without_features_still_make_logs():
    world = LabelledWorld(0, [Document({}, [str(n % 3)]) for n in range(200)], 40, 20)
    assert len(world.logs(world.logged_rows)) == 140
