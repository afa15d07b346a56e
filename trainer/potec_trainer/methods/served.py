"""Puts a trained policy and its reward model in the form that is exported."""

from dataclasses import replace

import torch

from potec.records import Json
from potec_trainer.fitted import Fitted
from potec_trainer.methods.rewards import RewardModel, one_cluster
from potec_trainer.methods.scorer import DIMENSION, Scorer
from potec_trainer.networks.nets import Joined, Linear, Mapped, Net

SPREAD = 0.3  # of the rewards' deviation: how far below the best an action may score and still be explored often
SOFTMAX_SPREAD = 3.0  # exploration divides a softmax policy's logits by this


def two_stages(first_stage: Net, rewards: RewardModel, notes: Json) -> Fitted:
    """A cluster from the first stage, then its best action by h."""
    h = rewards.h
    return Fitted(
        rewards.clusters,
        cluster_logits=first_stage,
        query=h.query,
        cluster_effect=rewards.g,
        reward_query=h.query,
        action=h.action,
        own=h.own,
        spread=SPREAD,
        reward_offset=rewards.offset,
        reward_scale=rewards.scale,
        position_effects=rewards.position_effects().tolist(),
        notes=notes | {"curves": rewards.curves | notes.get("curves", {})},
    )


def softmax_of_rewards(rewards: RewardModel, temperature: float) -> Fitted:
    """For a reward model with one cluster."""
    greedy = two_stages(Linear.constant(rewards.data.context_encoder, torch.zeros(1)), rewards, {})
    query = Mapped(rewards.h.query, torch.full((DIMENSION,), 1 / temperature))
    return replace(greedy, query=query, second_stage="softmax", spread=max(SOFTMAX_SPREAD, SPREAD / temperature))


def softmax_of_policy(policy: Scorer, rewards: RewardModel, notes: Json) -> Fitted:
    """One cluster. An action's vector has three parts: for the policy, for h, and for its own cluster's g."""
    data, g = rewards.data, rewards.g
    effects = torch.cat([g.weight, g.bias[None]]).T
    effects = (effects - effects.mean(dim=0))[torch.as_tensor(rewards.clusters.of_action).long()]
    width = effects.shape[1] if len(rewards.clusters) > 1 else 0

    def zeros(count: int) -> Net:
        return Linear.constant(data.context_encoder, torch.zeros(count))

    for_g = [g.inner, Linear.constant(data.context_encoder, torch.ones(1))] if width else []
    no_features = [Linear.constant(data.action_encoder, torch.zeros(width))] if width else []
    return replace(
        two_stages(zeros(1), rewards, notes),
        clusters=one_cluster(data),
        query=Joined(policy.query, zeros(DIMENSION + width)),
        cluster_effect=Mapped(g.inner, g.weight.mean(dim=1, keepdim=True), g.bias.mean(dim=0, keepdim=True)),
        reward_query=Joined(zeros(DIMENSION), rewards.h.query, *for_g),
        action=Joined(policy.action, rewards.h.action, *no_features),
        own=torch.cat([policy.own.detach(), rewards.h.own, effects[:, :width]], dim=1),
        second_stage="softmax",
        spread=SOFTMAX_SPREAD,
    )
