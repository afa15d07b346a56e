"""One seed of an experiment: a world, its log as a dataset, and its ground truth."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Indices
from potec_trainer.data.sampling import chunks
from potec_trainer.experiment.sweeps import ProblemConfig
from potec_trainer.simulation.documents import Document
from potec_trainer.simulation.labelled import LabelledWorld
from potec_trainer.simulation.synthetic import SyntheticWorld
from potec_trainer.simulation.world import Floats

SYNTHETIC_TEST_CONTEXTS = 1000
# Of multi-label data, the shares that train the logging policy and that test the methods. The rest is logged.
CLASSIFIER_SHARE = 0.2
TEST_SHARE = 0.1
CHUNK_ROWS = 250  # whose tables of all actions are held at once

Policy = Callable[[Indices], Tensor]  # gives pi(a|x) for rows of the dataset: [rows, actions]


class Problem:
    """The world and the dataset number their rows alike: first the logged `rows`, and then the test contexts."""

    def __init__(self, config: ProblemConfig, seed: int, documents: Sequence[Document] = ()) -> None:
        self.world: LabelledWorld | SyntheticWorld
        if config.labelled:
            classifier_documents = round(CLASSIFIER_SHARE * len(documents))
            test_contexts = round(TEST_SHARE * len(documents))
            self.world = LabelledWorld(seed, documents, classifier_documents, test_contexts, weak=config.weak_logging)
            logged_rows = self.world.logged_rows
        else:
            test_contexts = SYNTHETIC_TEST_CONTEXTS
            self.world = SyntheticWorld(
                seed, config.actions, config.clusters, beta=config.beta, unsupported=config.unsupported
            )
            logged_rows = config.rows
        self.logs = self.world.logs(logged_rows)
        self.truth = self.world.ground_truth(test_contexts)
        self.rows = np.arange(logged_rows)

        # The test contexts need encoding too, so they follow the log as rows that nothing is trained on.
        any_action = self.world.catalogue[0].action
        placeholders = [Log(context, any_action, 0.0, 1.0) for context in self.truth.contexts]
        self.data = from_records([*self.logs, *placeholders], self.world.catalogue)

    @torch.no_grad()
    def value(self, policy: Policy) -> float:
        """The exact mean reward of a policy in the test contexts."""
        q = self.truth.expected_rewards
        total = 0.0
        for chunk in chunks(np.arange(len(q)), CHUNK_ROWS):
            total += float(np.vdot(policy(len(self.rows) + chunk).numpy(), q[chunk]))
        return total / len(q)

    def cluster_propensities(self, clusters: ClusterMap) -> Floats:
        """[rows]: the exact pi0(c|x), since the paper takes the logging policy as known."""
        propensities = np.zeros(len(self.rows))
        for chunk in chunks(self.rows, CHUNK_ROWS):
            in_logged_cluster = clusters.of_action == clusters.of_action[self.data.action[chunk], None]
            propensities[chunk] = (self.world.logging_policy(chunk) * in_logged_cluster).sum(axis=1)
        return propensities.clip(max=1)
