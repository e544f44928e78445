"""Likelihoods that are right, and that vmap or float32 makes hard, against quadrature."""

import numpy as np
import pytest
import torch
from torch.distributions import Poisson

import mlmc_torch as mt
from mlmc_torch.bayes.model.batching.vectorise import vectorised

NOISE = torch.randn(3000, generator=torch.Generator().manual_seed(0))


def censored(centre, y):
    values = -0.5 * (y - centre) ** 2
    values[y > 1] = torch.special.log_ndtr(centre - y[y > 1])
    return values


def through_numpy(centre, y):
    return -(torch.from_numpy(np.arcsinh(y.numpy())) - centre).cosh()


def assert_matches_quadrature(likelihood, y, grid, **options):
    posterior = mt.Posterior(likelihood, lambda x: -(x**2) / 200, y, grid.mean().float())
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0, **options)
    logs = torch.stack([likelihood(x, y.double()).sum() - x**2 / 200 for x in grid])
    assert result.converged
    assert abs(result.value - logs.softmax(0) @ grid) < 4 * result.error
    return result


@pytest.mark.parametrize("likelihood", [censored, through_numpy])
def test_data_that_cannot_be_batched_gets_exact_gradients(likelihood):
    grid = torch.linspace(-0.3, 0.3, 200, dtype=torch.float64)
    assert assert_matches_quadrature(likelihood, NOISE, grid).settings["batch_size"] == len(NOISE)
    posterior = mt.Posterior(likelihood, lambda x: -(x**2), NOISE, 0.0)
    with pytest.raises(ValueError, match="cannot be vectorised"):
        mt.estimate(mt.PosteriorExpectation(posterior, sampler=mt.SGLD(batch_size=8)), seed=0)


def test_the_rounding_of_large_counts_is_not_taken_for_jumps():
    counts = (np.exp(9) + np.exp(4.5) * NOISE[:100]).round()
    grid = torch.linspace(8.99, 9.01, 200, dtype=torch.float64)
    assert_matches_quadrature(lambda x, y: Poisson(x.exp()).log_prob(y), counts, grid)


@pytest.mark.filterwarnings("error")
def test_log_ndtr_is_batched_with_its_own_derivatives(device):
    x = torch.linspace(-30, 8, 12, dtype=torch.float64, device=device).view(4, 3).requires_grad_()

    def batched(x):
        return vectorised(torch.special.log_ndtr, "probit", x)

    torch.testing.assert_close(batched(x), torch.special.log_ndtr(x))
    assert torch.autograd.gradcheck(batched, x)
    assert torch.autograd.gradgradcheck(batched, x)


def test_a_posterior_moved_in_inference_mode_can_be_differentiated(device):
    posterior = mt.Posterior(lambda x, y: -0.5 * (x * y) ** 2, lambda x: 0.0, NOISE[:50], 1.0)
    with torch.inference_mode():
        posterior.to(device, torch.float64)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)
    assert abs(result.value) < 4 * result.error
    assert float(result.sd * NOISE[:50].norm()) == pytest.approx(1, abs=0.1)
