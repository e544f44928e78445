"""What few samples hide: rare events, heavy tails and corrections that shrink slowly."""

import math
import warnings

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats
from toys import Geometric

import mlmc_torch as mt


def held(results, truth):
    return sum(bool(low <= truth <= high) for low, high in (r.interval(0.95) for r in results))


class ThinAtFirst(Geometric):
    """Level 0 never strays as far as the others do."""

    def value(self, level, z, w):
        return self.quantity(z if level > 0 else z.clamp(-2, 2))


@pytest.mark.parametrize(
    "make",
    [
        slow(lambda device: Geometric(bias=0, quantity=lambda x: x > 4.4, device=device)),
        lambda device: ThinAtFirst(quantity=lambda x: x > 3.4, device=device),
    ],
    ids=["noisy levels", "thin tails on level 0"],
)
def test_rare_events_have_true_error_bars(make, device):
    results = [mt.estimate(make(device), atol=2e-4, seed=seed) for seed in range(30)]
    assert all(result.converged and result.error > 0 for result in results)
    assert held(results, stats.norm.sf(3.4)) >= stats.binom.ppf(0.001, 30, 0.95)


@pytest.mark.parametrize("sampler", [mt.HMC(), mt.KineticSGLD()], ids=["hmc", "levels"])
@pytest.mark.parametrize("usual", [2, 2.0, 0.0])
def test_the_error_allows_for_the_size_of_an_event_that_was_never_seen(usual, sampler):
    def fine(x):
        return {"rare": usual + 1000 * (x > 4.5), "never": usual + 5 + 1000 * (x > 30)}

    normal = mt.Posterior(lambda x, y: -((x - y) ** 2) / 16, lambda x: 0.0, torch.zeros(8), 0.0)
    result = mt.estimate(mt.PosteriorExpectation(normal, fine, sampler=sampler), atol=1, seed=0)
    assert result.converged
    assert abs(result.value["rare"] - usual - 1000 * stats.norm.sf(4.5)) < result.error["rare"]
    assert result.error["never"] < 1e-5


def test_a_state_that_stays_put_is_no_rare_event():
    moves = torch.tensor([1.0, 0.0])
    sde = mt.SDE(lambda t, x: -moves * x, lambda t, x: moves.expand_as(x))
    problem = mt.FiniteHorizon(sde, [0.0, 500.0], horizon=1.0)
    result = mt.estimate(problem, atol=0.05, seed=0)
    assert result.converged
    assert (result.value[1], result.error[1]) == (500, 0)


class Hump(mt.Problem):
    """Corrections that rise for two levels and then fall like 2^(−l / 4), to a sum of 0."""

    def sample_level(self, level, n, generator):
        z, w = torch.randn(2, n, generator=generator, dtype=torch.float64)
        if not level:
            return mt.LevelSample(0.5 * z - self.bias(0), None, 1.0)
        coarse = 0.5 * z - self.bias(level - 1)
        step = self.bias(level - 1) - self.bias(level)
        return mt.LevelSample(coarse + step * (0.5 + 0.5 * w * w), coarse, 2.0**level)

    def bias(self, level):
        return 1.7 * 2 ** (-(level - 1) / 4) if level else 1.75


def test_a_slow_rate_that_is_not_declared_meets_the_tolerance():
    results = [mt.estimate(Hump(), atol=0.7, seed=seed) for seed in range(60)]
    assert all(result.converged for result in results)
    assert np.sqrt(np.mean([float(result.value) ** 2 for result in results])) <= 0.7


@pytest.mark.parametrize("seeds", [4, slow(20)])
def test_outliers_do_not_loosen_sd_tol(seeds, device):
    problem = Geometric(bias=0, noise=0, quantity=lambda x: 1 / x, device=device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        assert not any(mt.estimate(problem, sd_tol=0.05, seed=s).converged for s in range(seeds))


def test_a_lognormal_converges_with_a_true_error_bar(device):
    problem = Geometric(bias=0, noise=0, quantity=lambda x: (1.5 * (x - 1)).exp(), device=device)
    results = [mt.estimate(problem, sd_tol=0.03, seed=seed) for seed in range(40)]
    assert all(result.converged for result in results)
    assert held(results, math.exp(1.5**2 / 2)) >= stats.binom.ppf(0.001, 40, 0.95)
