"""Time series, whose rows depend on each other, against quadrature."""

import numpy as np
import torch
from scipy import stats
from torch.distributions import Normal

import mlmc_torch as mt
from calibration.case import Case
from calibration.quadrature import on_grid


def moving_average():
    """y[t] = e[t] + θ e[t − 1], as a plain loop that recovers the shocks."""
    shocks = np.random.default_rng(0).normal(0, 1.5, 31)
    y = shocks[1:] + 0.5 * shocks[:-1]

    def recovered(theta, y):
        shocks = [y[0] + 0 * theta]
        for value in y[1:]:
            shocks.append(value - theta * shocks[-1])
        return shocks

    posterior = mt.Posterior(
        lambda p, y: Normal(0.0, p["sigma"]).log_prob(torch.stack(recovered(p["theta"], y))),
        lambda p: -p["sigma"],
        y,
        {"theta": 0.0, "sigma": 1.0},
        {"theta": mt.constraints.interval(-1, 1), "sigma": mt.constraints.positive},
    )

    def natural(x):
        return np.column_stack([np.tanh(x[:, 0]), np.exp(x[:, 1])])

    def log_density(x):
        theta, sigma = natural(x).T
        likelihood = stats.norm.logpdf(recovered(theta, y), scale=sigma).sum(0)
        return likelihood - sigma + np.log(sigma * (1 - theta**2))

    truth = on_grid(log_density, [np.linspace(-3, 9, 241), np.linspace(-1, 2, 61)], natural)
    return Case(mt.PosteriorExpectation(posterior), *truth, tolerances=(0.05, 0.02), seeds=40)


def local_level():
    """A latent random walk in centred form, with steps of unknown sd, seen through noise."""
    random, length = np.random.default_rng(1), 30
    y = random.normal(0, 0.8, length).cumsum() + random.normal(size=length)
    posterior = mt.Posterior(
        lambda p, y: Normal(p["level"], 1.0).log_prob(y),
        lambda p: Normal(0.0, p["sd"]).log_prob(p["level"].diff()).sum() - p["sd"] ** 2 / 2,
        y,
        {"sd": 1.0, "level": torch.zeros(length)},
        {"sd": mt.constraints.positive},
    )
    steps, sd = np.diff(np.eye(length), axis=0), np.exp(np.linspace(-6, 1.5, 151))
    precision = np.eye(length) + steps.T @ steps / sd[:, None, None] ** 2
    covariance = np.linalg.inv(precision)
    means = covariance @ y
    logs = (means @ y - np.linalg.slogdet(precision)[1] - sd**2) / 2 - (length - 2) * np.log(sd)
    variances = np.column_stack([0 * sd, np.diagonal(covariance, axis1=1, axis2=2)])
    problem = mt.PosteriorExpectation(posterior)
    return Case.of_mixture(problem, logs, np.column_stack([sd, means]), variances, seeds=30)


CASES = [moving_average, local_level]
