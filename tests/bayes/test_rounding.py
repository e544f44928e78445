"""Rounding, and curvature that torch gets wrong, are not blamed on the model."""

import numpy as np
import pytest
import torch
from scipy.stats import nbinom
from torch.distributions import Binomial, NegativeBinomial, Poisson

import mlmc_torch as mt
from mlmc_torch.bayes.density.checks import gradient_blind_spots
from mlmc_torch.bayes.density.rounding import precise_enough, rounding_noise
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams

NOISE = torch.randn(100, generator=torch.Generator().manual_seed(0))
COUNTS = (1e6 + 1e3 * NOISE).round()


def test_counts_in_the_millions_converge_in_float32(device, tmp_path):
    y = np.random.default_rng(0).negative_binomial(50, 50 / (50 + 1e6), 50) * 1.0
    m, k = np.meshgrid(np.log(y.mean()) + np.linspace(-0.1, 0.1, 30), np.linspace(10, 130, 60))
    logs = sum(nbinom.logpmf(count, k, k / (k + np.exp(m))) for count in y) - k / 100
    posterior = mt.Posterior(
        lambda p, y: NegativeBinomial(p["k"], logits=p["m"] - p["k"].log()).log_prob(y),
        lambda p: -p["k"] / 100,
        y,
        {"m": 0.0, "k": 1.0},
        {"k": mt.constraints.positive},
    ).to(device)
    problem = mt.PosteriorExpectation(posterior, lambda p: p["k"], sampler=mt.KineticSGLD())
    result, resumed = (
        mt.estimate(problem, sd_tol=0.05, seed=0, checkpoint=tmp_path / "run") for _ in range(2)
    )
    assert (result.converged, result.value.dtype) == (True, torch.float32)
    assert abs(result.value - np.average(k, weights=np.exp(logs - logs.max()))) < 4 * result.error
    assert "computed in float64" in result.notes[0]
    assert resumed.value == result.value


@pytest.mark.parametrize(
    "build",
    [
        lambda: mt.PoissonRegression(torch.ones(100, 1), COUNTS, 100.0),
        lambda: mt.Posterior(lambda x, y: Poisson(x.exp()).log_prob(y), torch.sin, COUNTS, 0.0),
    ],
    ids=["built in", "own"],
)
def test_the_noise_is_measured_and_float64_removes_it(build, device):
    density, exact = (log_density(build().to(device, t)) for t in (torch.float32, torch.float64))
    x = (COUNTS.mean().log() + 1e-4 * NOISE[:, None]).to(device)
    with numerical_mode():
        truth = exact.value(x.double())
        assert 1 / 3 < rounding_noise(density, x) / (density.value(x) - truth).std() < 3
        # The built-in kernel is written so that large counts do not cancel.
        assert (precise_enough(density, x) is density) == density.concave
        wide = density.in_float64()
        assert rounding_noise(exact, x.double()) < 1e-5
        value, slope = wide.value_and_gradient(x)
        assert gradient_blind_spots(density, x, Streams(0).generator(device)) == []
    assert (value - truth).abs().max() < 1e-5
    assert slope.dtype == torch.float32


def test_an_ordinary_density_stays_in_float32(device):
    density = log_density(mt.Posterior.from_density(lambda x: -x.abs(), 0.0).to(device))
    assert precise_enough(density, NOISE[:, None].to(device)) is density


def test_a_large_constant_does_not_hide_a_second_mode(device):
    posterior = mt.Posterior.from_density(lambda x: 1e8 - (x * x - 16) ** 2 / 4, 3.0).to(device)
    with pytest.warns(mt.ConvergenceWarning, match="several modes"):
        mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)


def test_a_binomial_from_one_half_where_torch_sees_no_curvature(device):
    posterior = mt.Posterior(
        lambda p, trials, successes: Binomial(trials, p).log_prob(successes),
        lambda p: 0.0,
        ([3e6], [900.0]),
        torch.tensor(0.5, dtype=torch.float64),
        mt.constraints.unit_interval,
    ).to(device)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0)
    assert result.converged
    assert abs(result.value - 901 / 3_000_002) < 4 * result.error
