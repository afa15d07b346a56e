"""The loss that each trainer hands to the loop, on a log that lists every case with its probability as its weight."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from potec.records import Action, Eligibility, Log
from potec_trainer.configs.paper import PaperConfig, TrainingConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.methods.registry import FIRST_STAGES
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.layers import inputs
from potec_trainer.nn.scorer import Scorer
from potec_trainer.policies import policy_gradient
from potec_trainer.reward_models.network import RewardNetwork

CONFIG = PaperConfig()
CLUSTER = np.array([0, 0, 0, 1, 1, 2, 2])
# The last context's request leaves out a whole cluster.
ELIGIBLE = np.array([[1, 1, 1, 1, 1, 1, 1], [1, 0, 1, 1, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1]], bool)
REQUESTS = [None, Eligibility(exclude=("a1", "a5")), Eligibility(candidates=("a1", "a2", "a5", "a6"))]


class Enumerated:
    """The log, and a locally correct reward model for it."""

    def __init__(self):
        rng = np.random.default_rng(0)
        logger = rng.uniform(0.2, 1, (3, 7)) * ELIGIBLE
        logger /= logger.sum(1, keepdims=True)
        self.q = torch.tensor(rng.normal(size=(3, 7))).float()
        self.f = self.q + torch.tensor(3 * rng.normal(size=(3, 3))[:, CLUSTER]).float()
        self.x, self.a = np.nonzero(ELIGIBLE)
        logs = [
            Log({"x": x / 2}, f"a{a}", self.q[x, a].item(), p, weight=p, eligibility=REQUESTS[x])
            for x, a, p in zip(self.x.tolist(), self.a.tolist(), logger[ELIGIBLE].tolist(), strict=True)
        ]
        self.data = from_records(logs, [Action(f"a{a}", {"size": a / 3}) for a in range(7)])
        self.gradient = policy_gradient.PolicyGradient(self.data, np.arange(len(logs)), self, TrainingConfig(1), 0)
        of_cluster = (logger @ np.eye(3)[CLUSTER])[self.x, CLUSTER[self.a]]
        self.clusters, self.propensities = ClusterMap.numbered(CLUSTER), of_cluster
        self.contexts = inputs(self.data.contexts, np.searchsorted(self.x, range(3)))

    def target(self, data, rows):
        return self.q[self.x[rows], self.a[rows]]

    def residual(self, data, rows):
        return (self.q - self.f)[self.x[rows], self.a[rows]]

    def table(self, data, rows, eligibility):
        return self.f[self.x[rows]]


@pytest.fixture
def world():
    torch.manual_seed(0)
    return Enumerated()


@pytest.fixture
def assert_climbs(monkeypatch):
    def check(train, module, true_value):
        parameters, found = list(module.parameters()), []
        monkeypatch.setattr(
            policy_gradient, "minimise", lambda _name, _module, loss, rows, *_: found.append(-loss(rows))
        )
        train()
        truth = torch.autograd.grad(true_value, parameters)
        assert max(part.abs().max() for part in truth) > 1e-3
        assert_close(torch.autograd.grad(found[0], parameters), truth, atol=1e-5, rtol=1e-3)

    return check


@pytest.mark.parametrize("kept", [0, policy_gradient.MAX_CACHED_CELLS])
@pytest.mark.parametrize("method", FIRST_STAGES)
def test_a_first_stage_climbs_the_true_gradient(world, assert_climbs, method, kept, monkeypatch):
    monkeypatch.setattr(policy_gradient, "MAX_CACHED_CELLS", kept)
    untrained = RewardNetwork(world.data, world.gradient.rows, world.clusters, CONFIG, 0).f.requires_grad_(False)
    net = FIRST_STAGES[method](world.data, untrained, CONFIG.network)
    q = world.q.masked_fill(~torch.tensor(ELIGIBLE), -torch.inf)
    best = torch.stack([q[:, c == CLUSTER].amax(1) for c in range(3)], 1)
    value = (net(world.contexts).masked_fill(best.isinf(), -torch.inf).softmax(1) * best.nan_to_num(0, 0, 0)).sum() / 3
    assert_climbs(lambda: world.gradient.train_first_stage(net, world.clusters, world.propensities), net, value)


@pytest.mark.parametrize(
    "climb",
    [
        lambda scorer, world: world.gradient.train_one_stage(scorer, world.clusters, world.propensities),
        lambda scorer, world: world.gradient.train_by_action_weights(scorer, doubly_robust=True),
        lambda scorer, world: world.gradient.train_by_action_weights(scorer, doubly_robust=False),
    ],
    ids=["one-stage", "dr", "ips"],
)
def test_a_softmax_over_actions_climbs_the_true_gradient(world, assert_climbs, climb):
    scorer = Scorer.network(world.data, CONFIG.network)
    logits = (scorer.context(world.contexts) @ scorer.catalogue(world.data).T).masked_fill(
        ~torch.tensor(ELIGIBLE), -torch.inf
    )
    assert_climbs(lambda: climb(scorer, world), scorer, (logits.softmax(1) * world.q).sum() / 3)


def test_an_action_is_scored_by_the_features_that_its_request_gave():
    catalogue = [Action(name, {"size": size}) for name, size in (("a", 1.5), ("b", 2.5), ("c", 3.5))]
    inline = Eligibility((Action("a", {"size": 3.5}), Action("b", {"size": 1.5})))
    data = from_records([Log({}, "a", 1, 0.5, eligibility=inline), Log({}, "retired", 0, 0.5)], catalogue)
    scorer, rows = Scorer.network(data, CONFIG.network), np.arange(2)
    offer = BatchEligibility.of(data, rows)
    table = scorer.table(data, rows, offer)
    assert offer.excluded.tolist() == [[False, False, True, True], [False] * 4]
    assert_close(table[0, :2], table[1, [2, 0]])
    assert_close(scorer.logged(data, rows), table[[0, 1], [0, 3]])
