"""Quantiles, distribution functions, densities, reaction networks and users' own samplers."""

import math
from functools import partial

import numpy as np
import torch
from scipy import stats

import mlmc_torch as mt
from calibration.case import Case, flat
from examples.elliptic_pde import RandomRock
from examples.parametric_integration import gaussian_integral


def gamma_posterior():
    """Return the posterior of a Poisson rate under a Gamma(2, 1) prior, and its closed form."""
    counts = torch.tensor([2.0, 0, 3, 1, 4, 2, 1, 3], dtype=torch.float64)
    posterior = mt.Posterior(
        lambda rate, counts: counts * rate.log() - rate,
        lambda rate: rate.log() - rate,
        counts,
        counts.new_ones(()),
        torch.distributions.constraints.positive,
    )
    return mt.PosteriorExpectation(posterior), stats.gamma(18, scale=1 / 9)


def lognormal_path():
    """Return dX = 0.1 X dt + 0.5 X dW from 1 at time 1, and its law."""
    sde = mt.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x)
    problem = mt.FiniteHorizon(sde, [1.0], 1.0, lambda x: x[:, 0])
    return problem, stats.lognorm(0.5, scale=math.exp(0.1 - 0.5**2 / 2))


def posterior_quantiles():
    (problem, law), probabilities = gamma_posterior(), [0.05, 0.5, 0.95]
    estimator = partial(mt.estimate_quantiles, probabilities=probabilities)
    sd = np.full(3, law.std())
    return Case(problem, law.ppf(probabilities), sd, tolerances=(0.1, 0.05), estimator=estimator)


def sde_distribution_function():
    (problem, law), points = lognormal_path(), [0.4, 1.0, 2.0]
    estimator = partial(mt.estimate_cdf, points=points)
    return Case(
        problem, law.cdf(points), kind="atol", tolerances=(0.02, 0.006), estimator=estimator
    )


def sde_density():
    (problem, law), points = lognormal_path(), [0.4, 0.8, 2.0]
    estimator = partial(mt.estimate_density, points=points)
    return Case(problem, law.pdf(points), kind="atol", tolerances=(0.15, 0.07), estimator=estimator)


def birth_death():
    problem = mt.problems.birth_death()
    return Case(problem, flat(problem.true_value), kind="rtol", tolerances=(0.15, 0.05))


def dimerisation():
    problem = mt.problems.dimerisation()
    return Case(problem, flat(problem.true_value), kind="atol", tolerances=(0.6, 0.2))


def parametric_integration():
    problem = gaussian_integral(torch.linspace(0.03, 1, 11, dtype=torch.float64))
    return Case(problem, flat(problem.true_value), kind="atol", tolerances=(0.01, 0.001))


def elliptic_pde():
    return Case(RandomRock(), [0.0], kind="atol", tolerances=(0.04, 0.015))


CASES = [
    posterior_quantiles,
    sde_distribution_function,
    sde_density,
    birth_death,
    dimerisation,
    parametric_integration,
    elliptic_pde,
]
