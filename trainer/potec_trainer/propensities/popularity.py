"""What counts alone say about the logging policy: how much more often than by chance it chose an action or a cluster.

Counts are shrunk by empirical Bayes, in a gamma-Poisson model, so a policy that chose uniformly comes out uniform.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammaln
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import subsample
from potec_trainer.propensities.eligible_mass import EligibleMass, bounded_chunks

Values = NDArray[np.float64]

# The prior is the strongest of these whose log-likelihood, on a sample of the counts, is near enough to the best.
PSEUDO_COUNTS = np.logspace(-2, 6, 25)
TOLERANCE = 2.0
MAX_COUNTS = 20_000
# How often filters let each action through is taken from a sample of the rows, of so many rows times actions.
MAX_FILTER_CELLS = 4_000_000
MIN_FILTER_ROWS = 8


class Popularity(NamedTuple):
    mass: EligibleMass  # of the actions' popularity
    log_factors: Tensor  # [policies, clusters]: how much each logging policy departs from that


def popularity(data: Dataset, rows: Indices, clusters: ClusterMap, policy_of_setup: Indices) -> Popularity:
    in_catalogue = np.arange(len(data.actions.ids)) < data.actions.served
    in_catalogue[data.action] = True
    by_chance = _expected_by_chance(data, rows, in_catalogue)
    of_action = _shrunk_ratios(np.bincount(data.action[rows], minlength=len(by_chance)), by_chance)

    policy = policy_of_setup[data.provenance.setup[rows]]
    counts = np.zeros((policy_of_setup.max() + 1, len(clusters)))
    np.add.at(counts, (policy, clusters.of_action[data.action[rows]]), 1)
    overall = np.bincount(clusters.of_action, of_action * by_chance, len(clusters))
    expected = np.outer(counts.sum(axis=1), overall / (overall.sum() or 1))
    factors = _shrunk_ratios(counts.ravel(), expected.ravel()).reshape(counts.shape)
    mass = EligibleMass(data, clusters, of_action, np.flatnonzero(in_catalogue))
    return Popularity(mass, torch.as_tensor(np.log(factors)).float())


def _expected_by_chance(data: Dataset, rows: Indices, in_catalogue: NDArray[np.bool_]) -> Values:
    """[actions]: how often each would be drawn from what was eligible, by a uniform choice."""
    has_candidates = data.eligibilities.has_candidates(data.eligibility[rows])
    is_filtered = np.append(data.eligibilities.is_common_filter, False)[
        data.eligibilities.filter_of(data.eligibility[rows])
    ]
    expected: Values = in_catalogue * (~has_candidates & ~is_filtered).sum() / in_catalogue.sum()
    if is_filtered.any():
        sample = subsample(rows[is_filtered], max(MAX_FILTER_CELLS // len(in_catalogue), MIN_FILTER_ROWS))
        passing = data.eligibilities.passing(data.eligibility[sample], np.arange(len(in_catalogue))) & in_catalogue
        expected += is_filtered.sum() * (passing / passing.sum(axis=1, keepdims=True).clip(1)).mean(axis=0)
    eligibilities, repeats = np.unique(data.eligibility[rows[has_candidates]], return_counts=True)
    for part in bounded_chunks(data, np.arange(len(eligibilities)), 1):
        listed = data.eligibilities.gather(eligibilities[part])
        share = repeats[part][listed.row] / np.bincount(listed.row)[listed.row]
        np.add.at(expected, data.actions.owner[listed.feature_version], share)
    return expected


def _shrunk_ratios(counts: NDArray[np.number], expected: Values) -> Values:
    """The posterior means of r, where a count is Poisson(r * expected), and r has a gamma prior with a mean of 1."""
    sample = subsample(np.arange(len(counts)), MAX_COUNTS)
    # The negative binomial likelihood is worked out once for each distinct pair of a count and its expectation.
    pairs, repeats = np.unique(counts[sample] + 1j * expected[sample], return_counts=True)
    count, mean, prior = pairs.real, pairs.imag, PSEUDO_COUNTS[:, None]
    by_pair = gammaln(count + prior) - gammaln(prior) + prior * np.log(prior) - (count + prior) * np.log(mean + prior)
    log_likelihood = by_pair @ repeats
    pseudo_count = PSEUDO_COUNTS[log_likelihood >= log_likelihood.max() - TOLERANCE].max()
    ratios: Values = (counts + pseudo_count) / (expected + pseudo_count)
    return ratios
