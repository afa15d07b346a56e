import numpy as np
import pytest

from potec.records import Action, Eligibility, Log
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.propensities.eligible_mass import EligibleMass

NAMES = tuple(f"a{n}" for n in range(60))


@pytest.mark.parametrize("count", [20, 60])
def test_a_sampled_table_is_exact_for_the_own_cluster_and_unbiased_for_the_others(count):
    eligibilities = [None, Eligibility(NAMES[:25]), Eligibility(NAMES[:3]), Eligibility(exclude=NAMES[10:40])]
    data = from_records([Log({}, "a1", 0, 1, eligibility=each) for each in eligibilities], map(Action, NAMES))
    rng, rows = np.random.default_rng(0), np.arange(4)
    mass = EligibleMass(data, ClusterMap.numbered(np.arange(60) % count), rng.uniform(1, 3, 60), np.arange(60))
    exact = mass.by_cluster(rows)
    total = np.zeros_like(exact)
    for _ in range(2000):
        compared, table = mass.sampled(rows, 10, 8, rng)
        total[:, compared] += table
    np.testing.assert_allclose(total[:, 1] / 2000, exact[:, 1], rtol=1e-5)
    np.testing.assert_allclose(total / 2000, exact, rtol=0.25, atol=1e-5)
