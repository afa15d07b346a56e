"""Valid models with random weights, made without training."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from potec.age import AgeModel
from potec.history import FEATURES, HistoryModel
from potec.records import Action, Log
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.nn.layers import MLP, Affine, Linear
from potec_trainer.nn.scorer import Scorer
from potec_trainer.policies.export import export
from potec_trainer.policies.fitted import FittedPolicy
from potec_trainer.reward_models.likelihood import Likelihood
from potec_trainer.reward_models.model import ClusterEffect, PositionEffects, RewardModel

DAY = 86_400.0
NOW = 1_767_225_600.0  # 2026-01-01


def small_catalogue(count=40):
    return [Action(f"a{n}", {"kind": f"k{n % 5}", "price": 1.5 * (n % 17)}) for n in range(count)]


def small_model(catalogue=None, *, clusters=4, seed=0, catalogue_version=1, dimension=8, leaders=1024, **fields):
    """It reads the context keys "x" (a number) and "country" ("fi", "de" or "jp"). `fields` go to its manifest."""
    catalogue = small_catalogue() if catalogue is None else catalogue
    contexts = [{"x": n / 7 - 2, "country": ("fi", "de", "jp")[n % 3]} for n in range(30)]
    data = from_records([Log(x, catalogue[0].action, 0, 1) for x in contexts], catalogue, catalogue_version)
    every = np.arange(len(catalogue))
    cluster_map = ClusterMap.numbered(every % clusters)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        query = MLP(data.context_encoder, [16, dimension])
        logits = Linear.random(data.context_encoder, len(cluster_map))
        action = Linear.random(data.action_encoder, dimension)
        own = torch.randn(len(catalogue), dimension)
    h = Scorer(query, action, own)
    g = ClusterEffect(cluster_map, Affine(logits, torch.eye(len(cluster_map))))
    f = RewardModel(Likelihood("identity", 0, 1), 0, PositionEffects(data, 0), g, h)
    policy = FittedPolicy(f, logits, h, exploration_temperature=0.5, leader_weight=2.0, is_leader=every < leaders)
    model = export(policy, data, np.arange(30), "potec")
    return replace(model, manifest=replace(model.manifest, **fields))


@cache
def model_with_terms(history_weight=1.0, age_weight=1.0, now=NOW):
    """Few actions are leaders. The neighbour of a{n} is a{n + 1}, and a{n} was published n days before now."""
    plain = small_model(leaders=4)
    numbers = np.array([int(name[1:]) for name in plain.actions])
    neighbours = np.array([plain.actions.row(f"a{(n + 1) % 40}") for n in numbers], np.int32)
    weights = np.zeros(FEATURES, np.float32)
    weights[[2, 4]] = history_weight, -history_weight  # for a neighbour's similarity, and for any repeat
    history = HistoryModel("seen", weights, np.arange(41), neighbours, np.full(40, 9, "f4"), np.ones((40, 2), "f4"))
    age = AgeModel("published", np.array([0, 3 * DAY]), np.array([age_weight, 0], "f4"), now - numbers * DAY)
    return replace(plain, history=history, age=age, half_life=DAY)
