import functools
import operator

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mlmc_torch.multilevel.planning.planner import allocate
from mlmc_torch.multilevel.stats.moments import Moments

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=50)


@seeded
@given(st.lists(st.integers(1, 50), min_size=3, max_size=8), st.sampled_from([0, 1e6]))
def test_merged_moments_are_those_of_the_whole(sizes, offset):
    values = offset + np.random.default_rng(sizes).exponential(size=(sum(sizes), 2))
    merged = functools.reduce(operator.add, map(Moments.of, torch.tensor(values).split(sizes)))
    np.testing.assert_allclose(merged.mean, values.mean(0))
    np.testing.assert_allclose(merged.variance, values.var(0, ddof=1), rtol=1e-7)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(values, fisher=False), rtol=1e-6)


@seeded
@given(st.integers(1, 8), st.integers(1, 4), st.integers(0, 1000))
def test_allocation_meets_the_budget_at_the_least_cost(levels, components, seed):
    rng = np.random.default_rng(seed)
    variances = 10 ** rng.uniform(3, 6, (levels, components))
    costs = 10 ** rng.uniform(0, 3, levels)
    totals = allocate(variances, costs, np.ones(levels))
    assert (variances / totals[:, None]).sum(0).max() <= 1
    assert totals @ costs <= 1.01 * np.sqrt(variances.max(1) * costs).sum() ** 2
    assert (allocate(variances, costs, totals) == totals).all()
