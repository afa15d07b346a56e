import numpy as np
import pytest

from potec.records import Log
from potec_trainer.configs.default import TargetConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.reward_models.training_set import cluster_weights


def test_a_cluster_of_one_action_is_weighted_by_that_actions_propensity():
    logs = [Log({}, "a", 0, 0.4), Log({}, "a", 0, 0.8), Log({}, "b", 0, 0.3), Log({}, "c", 0, 0.1)]
    weights = cluster_weights(
        from_records(logs), np.arange(4), ClusterMap.numbered(np.array([0, 1, 1])), TargetConfig()
    )
    assert weights == pytest.approx([0.5 / 0.4, 0.5 / 0.8, 1, 1])
