"""Posteriors with mass where chains from the mode seldom go."""

import warnings

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats
from torch.distributions import constraints

import mlmc_torch as mt


def saturating_curve(prior_scale, device, free_height=False, sigma=0.1):
    x = torch.arange(1.0, 9.0, device=device)

    def log_likelihood(p, x, y):
        height = p["height"] if free_height else 1
        return -0.5 * ((y + height * torch.expm1(-p["log_rate"].exp() * x)) / sigma) ** 2

    def log_prior(p):
        return -0.5 * (p["log_rate"] / prior_scale) ** 2 - 0.5 * (p["height"] - 1) ** 2

    init = {"height": x.new_ones(()), "log_rate": x.new_zeros(())}
    posterior = mt.Posterior(log_likelihood, log_prior, (x, -torch.expm1(-x)), init)
    return mt.PosteriorExpectation(posterior, lambda p: p["log_rate"])


@pytest.mark.parametrize(("free_height", "sigma"), [(False, 0.1), (True, 0.08)])
def test_a_far_shelf_is_reported(free_height, sigma, device):
    with pytest.warns(mt.ConvergenceWarning, match="log_rate has a low, wide shelf"):
        result = mt.estimate(saturating_curve(10, device, free_height, sigma), seed=0)
    assert not result.converged


def test_a_near_shelf_is_reported(device):
    """Six noisy readings of a saturating curve hardly bound its rate from above."""
    days, readings = [1.0, 2, 3, 4, 5, 7], [8.0, 11, 18.5, 16, 16, 19.5]
    posterior = mt.Posterior(
        lambda p, t, y: -0.5 * ((y + p[0].exp() * torch.expm1(-p[1].exp() * t)) / 2.5) ** 2,
        lambda p: -p.square().sum() / 32,
        (np.array(days), np.array(readings)),
        torch.tensor([2.0, 0.0], device=device),
    )
    with pytest.warns(mt.ConvergenceWarning, match="shelf"):
        assert not mt.estimate(mt.PosteriorExpectation(posterior), seed=0).converged


@pytest.mark.parametrize("freedom", [3, 4])
def test_a_power_tail_is_no_shelf(freedom, device):
    posterior = mt.Posterior(
        lambda x, y: -(freedom + 1) / 2 * torch.log1p((y - x) ** 2 / freedom),
        lambda x: 0.0,
        np.ones(1),
        torch.zeros((), device=device),
    )
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0)
    assert result.converged
    assert abs(result.value - 1) < 4 * result.error


def test_a_prior_that_rules_the_shelf_out_is_served(device):
    x, log_rate = np.arange(1, 9), np.linspace(-6, 6, 4001)
    misfit = np.exp(-np.exp(log_rate)[:, None] * x) - np.exp(-x)
    weights = np.exp(-50 * (misfit**2).sum(1) - 0.5 * log_rate**2)
    result = mt.estimate(saturating_curve(1, device), sd_tol=0.03, seed=0)
    assert result.converged
    assert abs(result.value - np.average(log_rate, weights=weights)) < 4 * result.error


@pytest.mark.parametrize("seeds", [2, slow(6)])
def test_a_rugged_posterior_is_right_or_not_converged(seeds, device):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 20, 60)
    y = np.sin(3 * x) + 0.5 * rng.normal(size=60)
    grid = np.linspace(0.01, 30, 60001)
    heights = -2 * ((y - np.sin(grid[:, None] * x)) ** 2).sum(1) + stats.lognorm(1).logpdf(grid)
    truth = np.average(grid, weights=np.exp(heights - heights.max()))
    posterior = mt.Posterior(
        lambda w, x, y: -2 * (y - torch.sin(w * x)) ** 2,
        lambda w: -0.5 * w.log() ** 2 - w.log(),
        (x, y),
        torch.ones((), device=device),
        constraints.positive,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        problem = mt.PosteriorExpectation(posterior)
        results = [mt.estimate(problem, sd_tol=0.05, seed=seed) for seed in range(seeds)]
    converged = [result for result in results if result.converged]
    assert converged
    assert all(abs(result.value - truth) < 4 * result.error for result in converged)


def test_a_tail_that_the_gaussian_lacks_is_covered(device):
    """With an unknown scale, the mean of 12 normal rows is Student's t."""
    y = np.random.default_rng(0).normal(size=12)
    posterior = mt.Posterior(
        lambda p, y: -0.5 * ((y - p[0]) / p[1].exp()) ** 2 - p[1],
        lambda p: 0.0,
        (y - y.mean()) / y.std(ddof=1),
        torch.zeros(2, device=device),
    )
    problem = mt.PosteriorExpectation(posterior, lambda p: p[0].abs() > 4.5 / 12**0.5)
    result = mt.estimate(problem, atol=6e-4, seed=0)
    assert result.converged
    assert abs(result.value - 2 * stats.t(11).sf(4.5)) < 3 * result.error
