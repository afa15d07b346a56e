"""The default method: clusters, h, g, and a first stage by the POTEC gradient. docs/method.md explains each step."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec.records import Json
from potec_trainer.clustering.names import requested_clusters
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.cluster_propensity import cluster_propensities
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Fitted, Options
from potec_trainer.learning.action_effect import ActionEffect
from potec_trainer.learning.blend import consolation
from potec_trainer.learning.cluster_choice import COARSE, FINE, explaining_clusters, similar_clusters
from potec_trainer.learning.cluster_effect import ClusterEffect, fit_cluster_effect, proven_cluster_effect
from potec_trainer.learning.daring import Daring
from potec_trainer.learning.factors import Factors
from potec_trainer.learning.first_stage import climb, gather_evidence
from potec_trainer.learning.leaders import choose_leaders
from potec_trainer.learning.lesson import Lesson, thinned
from potec_trainer.learning.matches import likely_matches
from potec_trainer.learning.pairs import NO_PARTNER, partners
from potec_trainer.learning.scorer import Scorer
from potec_trainer.learning.second_opinion import Opinion, second_opinion
from potec_trainer.networks.nets import Mapped

MOST_EVIDENCE = 50_000, 5_000_000  # rows for the first stage, and rows * clusters
SPREAD = 2.0  # exploration inside a cluster is this much warmer


class Grouping(NamedTuple):
    clusters: ClusterMap
    placing: Scorer | None = None  # only where the clusters explain more than the regression did


def fit(data: Dataset, rows: Indices, options: Options) -> Fitted:
    requested = requested_clusters(data, rows, options)
    lesson = Lesson.of(data, rows, requested, options.seed)
    held = lesson.held_out(rows)
    learn, check = rows[~held], rows[held]

    # A draft from most of the rows, so that the others can settle what kind of model suits these logs.
    factors = Factors(lesson, rows, likely_matches(lesson, rows))
    curves = {"reward model, draft": factors.fit(learn)}
    draft = ActionEffect.of(factors, None)
    opinion = second_opinion(lesson, learn, check, draft.offset(check), draft.h)
    draft = ActionEffect.of(factors, opinion)
    grouping = Grouping(requested) if requested else _learn_clusters(draft, learn, check, options)
    clusters = grouping.clusters

    # h and g, from all the rows.
    partner = partners(data, rows, clusters, options.seed)
    if grouping.placing is None:
        curves["reward model"] = factors.fit(rows, None, partner)
        opinion = opinion and opinion.refitted(lesson, rows)
    else:
        factors, opinion = Factors(lesson, rows, factors.matches), None
        curves["reward model"] = factors.fit(rows, _cluster_effect_alone(lesson, rows, clusters), partner)
    h = ActionEffect.of(factors, opinion, grouping.placing, consolation(lesson, rows))
    g = proven_cluster_effect(lesson, rows, held, clusters, h.level(rows))

    daring = Daring.of(factors, rows)
    fitted = _with_first_stage(daring.hopeful(h), g, rows, held, daring)
    fitted.notes["curves"] = (
        curves | ({"retrieval": opinion.retrieval.curve} if opinion else {}) | fitted.notes["curves"]
    )
    fitted.notes["steps"] |= _steps_taken(grouping, opinion, partner, g)
    return fitted


def _learn_clusters(draft: ActionEffect, learn: Indices, check: Indices, options: Options) -> Grouping:
    lesson = draft.lesson
    similar = partial(similar_clusters, lesson, learn, draft.score, options.clusters, options.previous)
    found = explaining_clusters(lesson, learn, check, similar(COARSE), draft.h, draft.level(check))
    return Grouping(*found) if found else Grouping(similar(FINE))


def _cluster_effect_alone(lesson: Lesson, rows: Indices, clusters: ClusterMap) -> Tensor:
    """g before h, for every row of the data."""
    g = fit_cluster_effect(lesson, rows, clusters, torch.full((len(rows),), lesson.likelihood.base))
    return torch.zeros(len(lesson.data)).index_copy(0, torch.as_tensor(rows), g.logged(lesson.data, rows))


def _with_first_stage(
    h: ActionEffect, g: ClusterEffect, rows: Indices, held: NDArray[np.bool_], daring: Daring
) -> Fitted:
    lesson, clusters = h.lesson, g.clusters
    basis, weight, likelihood = g.net.inner, g.net.weight.detach(), lesson.likelihood
    leader = choose_leaders(lesson.data, rows, clusters, h.score, Mapped(basis, h.trust * weight), h.proven)
    some = thinned(np.arange(len(rows)), min(MOST_EVIDENCE[0], MOST_EVIDENCE[1] // len(clusters)))
    pi0 = cluster_propensities(lesson.data, rows[some], clusters, lesson.seed)
    evidence = gather_evidence(rows[some], h, g, leader, pi0.values)
    correction = climb(evidence, held[some], lesson.seed)
    heat = daring.heat(h, evidence)
    constant, *rest = (h.trust * weight + correction.weight) / heat  # with no rest, a decision skips the basis
    return Fitted(
        clusters,
        cluster_logits=Mapped(basis, torch.stack([0 * constant, *rest]), constant),
        query=h.score.context,
        cluster_effect=Mapped(basis, weight, torch.full((len(clusters),), h.base)),
        reward_query=h.h.context,
        action=h.score.action,
        own=h.score.own,
        spread=SPREAD * heat,
        sharpness=1 / heat,
        leader=leader,
        link=likelihood.link,
        reward_offset=likelihood.offset,
        reward_scale=likelihood.scale,
        position_effects=h.positions.tolist(),
        notes={
            "curves": {"first stage": correction.curve},
            "cluster_propensity": pi0.sources,
            "steps": {"gradient_step": correction.step, "leaders": int(leader.sum()), "temperature": heat},
        },
    )


def _steps_taken(grouping: Grouping, opinion: Opinion | None, partner: Indices | None, g: ClusterEffect) -> Json:
    return {
        "regrouped": grouping.placing is not None,
        "retrieval": opinion is not None,
        "regression_share": opinion.share if opinion else 1.0,
        "paired_rows": 0 if partner is None else int((partner != NO_PARTNER).sum()),
        "cluster_effect": bool(g.net.weight.any()),
    }
