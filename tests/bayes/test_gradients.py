"""Closed-form derivatives against autograd, and minibatch estimates against the full gradient."""

import numpy as np
import pytest
import torch

import mlmc_torch as mt
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace.mode import find_mode
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin.chains import ExponentialChain, KineticChain
from mlmc_torch.bayes.samplers.langevin.couplings import UnionCoupling
from mlmc_torch.bayes.samplers.langevin.gradients import ExactGradient
from mlmc_torch.bayes.samplers.langevin.pilot.batching import choose_gradient
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.stepping.coupled import advance_coupled

MODELS = {
    "logistic": lambda X, u, **k: mt.LogisticRegression(X, u > 0.7, **k),
    "poisson": lambda X, u, **k: mt.PoissonRegression(X, (4 * u).astype(int), **k),
    "multinomial": lambda X, u, **k: mt.MultinomialRegression(X, (3 * u).astype(int), **k),
    "linear": mt.LinearRegression,
    "known noise": lambda X, u, **k: mt.LinearRegression(X, u, noise_scale=0.3, **k),
}


@pytest.fixture(params=MODELS)
def build(request):
    return MODELS[request.param]


@pytest.fixture(params=[False, True], ids=["unweighted", "weighted"])
def posterior(request, build, device):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0, 2, 60) if request.param else None
    scales = [0.5, 1.0, 2.0]
    return build(rng.normal(size=(60, 3)), rng.random(60), prior_scale=scales, weights=weights).to(
        device
    )


def test_closed_forms_agree_with_autograd(posterior, device):
    analytic = log_density(posterior)
    automatic, generator = LogDensity(analytic.model), Streams(0).generator(device)
    reference = find_mode(analytic, analytic.model.start, generator).reference
    z = torch.randn(5, analytic.dimension, generator=generator, device=device).double()
    x, rows = reference(z), torch.randint(60, (5, 4), generator=generator, device=device)
    weights = 1 + rows.double()

    def everything(density):
        expansion = density.expand(reference.moved(z[0]))
        return [
            density.value(x).diff(),
            density.gradient(x),
            density.batch_gradient(x, rows, weights),
            density.remainder(reference)(reference.push(z), rows, weights),
            expansion.gradient,
            expansion.hessian,
        ]

    torch.testing.assert_close(everything(analytic), everything(automatic))


@pytest.mark.parametrize("dense", [True, False], ids=["controlled", "anchored"])
def test_minibatch_estimates_are_unbiased(posterior, dense, device):
    density, generator = log_density(posterior), Streams(0).generator(device)
    reference = find_mode(density, density.model.start, generator).reference
    if not dense:
        reference = LowRankReference.unit(reference.mean, reference.sd)
    z = 2 * torch.randn(1, density.dimension, generator=generator, device=device).double()
    gradient = choose_gradient(density, reference, None, z, 4, generator)
    sd, mean = torch.std_mean(gradient(z.expand(4000, -1), gradient.draw(4000, generator)), 0)
    exact = ExactGradient(density, reference)(z, None)[0]
    assert ((mean - exact).abs() < 4.5 * sd / 4000**0.5 + 1e-9).all()


def test_a_weight_counts_as_repeated_rows(build, device):
    rng = np.random.default_rng(0)
    X, u, weights = rng.normal(size=(30, 2)), rng.random(30), rng.integers(0, 4, 30)
    weighted = log_density(build(X, u, weights=weights).to(device))
    repeated = log_density(build(X.repeat(weights, 0), u.repeat(weights)).to(device))
    x = torch.tensor(rng.normal(size=(3, weighted.dimension)), device=device)
    torch.testing.assert_close(weighted.gradient(x), repeated.gradient(x))


@pytest.mark.parametrize("kinetic", [False, True])
def test_gaussian_chains_are_exact_at_any_step(kinetic, device):
    generator = Streams(0).generator(device)
    z = torch.randn(20_000, 2, generator=generator, device=device, dtype=torch.float64)
    extra, kind = ((1.8, z), KineticChain) if kinetic else ((), ExponentialChain)
    fine, coarse = (kind(None, UnionCoupling(), step, *extra) for step in (0.7, 1.4))
    start = fine.start(z, generator)
    x, y = advance_coupled(fine, coarse, (start, start), 4, generator)
    torch.testing.assert_close(x, y)
    assert (x.var((1, 2)) - 1).abs().max() < 4 * (2 / 40_000) ** 0.5
