"""Each part of the error bar against its closed form, on levels whose moments are known."""

import numpy as np
import pytest
import torch
from toys import Geometric

import mlmc_torch as mt

ATOL = 0.004


def variances(result, noise):
    """Return the true variance of each level's term."""
    levels = result.levels.index.to_numpy()
    return np.where(levels, 5 * noise**2 * 4.0**-levels, 1 + noise**2)


@pytest.mark.parametrize("extrapolates", [False, True])
def test_the_noise_is_that_of_the_samples_drawn(extrapolates):
    problem = Geometric(noise=2.0)
    if extrapolates:
        problem.weak_order, problem.extrapolated_order = 1.0, 2.0
    result = mt.estimate(problem, atol=0.02, seed=0)
    samples = result.levels["samples"].to_numpy()
    parts = variances(result, 2.0) / samples
    parts[-1] *= 4 if extrapolates else 1
    # The variance of n normal values has a relative variance of 2 / n.
    assert abs(result.std_error**2 - parts.sum()) < 4 * np.sqrt((2 * parts**2 / samples).sum())
    assert result.std_error < 1.08 * 0.02 / 2**0.5


def test_the_work_is_close_to_the_least_for_that_noise():
    result = mt.estimate(Geometric(noise=2.0), atol=0.01, seed=0)
    least = np.sqrt(variances(result, 2.0) * result.levels["cost"].to_numpy()).sum() ** 2
    assert result.cost * result.std_error**2 < 1.05 * least


@pytest.mark.parametrize("declared", [0.0, ATOL / 4])
def test_the_bias_is_what_the_finest_level_leaves(declared):
    class Declared(Geometric):
        weak_order = 1.0

        def extra_bias(self, level, sd):
            return torch.full_like(sd, declared)

    result = mt.estimate(Declared(noise=0.0), atol=ATOL, seed=0)
    truth = 0.5 * 2.0 ** -result.levels.index[-1] + declared
    assert 0.999 * truth <= result.bias < 1.3 * truth
    assert result.error == pytest.approx(np.hypot(float(result.std_error), float(result.bias)))
    assert result.error <= ATOL
